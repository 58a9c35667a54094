"""Find columns in the user's data, and give them plain NumPy types."""

from collections.abc import Mapping
from decimal import Decimal
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from panelmpl._arrays import Integers, Mask
from panelmpl._errors import listing


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars"):
        data = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: _from_polars(column) for column in data})
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise TypeError(
        "data must be a pandas or polars DataFrame or a dict of columns, not "
        f"{type(data).__name__}."
    )


def _from_polars(column: Any) -> Any:
    # This way polars needs no pyarrow.
    levels = (
        getattr(column.dtype, "categories", None) if str(column.dtype).startswith("Enum") else None
    )
    return column.to_numpy() if levels is None else pd.Categorical(column.to_list(), list(levels))


def has_column(frame: pd.DataFrame, name: object) -> bool:
    return name in frame.columns or (name is not None and name in frame.index.names)


def no_such_column(frame: pd.DataFrame, name: object) -> str:
    names = [str(column) for column in frame.columns]
    close = get_close_matches(str(name), names, n=1)
    if close:
        return f"The data have no column {name!r}. Did you mean {close[0]!r}?"
    hint = " Was the file read with the right separator?" if len(names) == 1 else ""
    return f"The data have no column {name!r}. Their columns are {listing(names, 12)}.{hint}"


def named_column(frame: pd.DataFrame, name: object) -> pd.Series:
    """Return a column or an index level."""
    if name in frame.columns:
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            raise ValueError(f"The data have several columns called {name!r}. Rename or drop one.")
        return column
    if has_column(frame, name):
        return pd.Series(frame.index.get_level_values(name), frame.index, name=name)
    raise ValueError(no_such_column(frame, name))


def column_or_values(frame: pd.DataFrame, given: Any, role: str) -> pd.Series:
    """Return the column that `given` names, or `given` itself lined up with the rows."""
    if isinstance(given, str) or (np.isscalar(given) and given in frame.columns):
        return named_column(frame, given)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, pd.Series):
        return _aligned(given, frame.index, role).rename(
            given.name if given.name is not None else role
        )
    values = (
        given
        if isinstance(given, pd.Index | pd.api.extensions.ExtensionArray | list)
        else np.asarray(given)
    )
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asarray(values)[:, 0]
    if np.shape(values) != (len(frame),):
        raise ValueError(
            f"{role} must be one column name, or one value for each of the {len(frame)} rows; "
            f"it has shape {np.shape(values)}."
        )
    return pd.Series(values, frame.index, name=getattr(given, "name", None) or role)


def _aligned(values: pd.Series, index: pd.Index, role: str) -> pd.Series:
    if values.index.equals(index):
        return values
    if (
        values.index.is_unique
        and values.index.nlevels == index.nlevels
        and index.isin(values.index).all()
    ):
        return values.reindex(index)
    raise ValueError(
        f"The index of {role} does not match the index of the data. Take both from one "
        f"frame, or pass {role} as a NumPy array to match rows by position."
    )


def subset_rows(frame: pd.DataFrame, subset: Any) -> Integers:
    """Return the positions that a boolean mask or a list of index labels selects."""
    values = subset if isinstance(subset, pd.Series) else pd.Series(list(np.atleast_1d(subset)))
    if types.infer_dtype(values, skipna=True) == "boolean":
        return np.flatnonzero(plain(column_or_values(frame, subset, "subset")).eq(True))
    # Zeros and ones are more likely a mask than labels, and must not pass for them.
    is_repeated = frame.index.is_unique and not values.is_unique
    if isinstance(subset, str) or is_repeated or not values.isin(frame.index).all():
        raise ValueError(
            "subset must be a boolean mask, as in data.year > 1982, or distinct index labels."
        )
    return np.flatnonzero(frame.index.isin(values))


def plain(column: pd.Series) -> pd.Series:
    """Return the column with a NumPy or categorical type, and NaN wherever it is blank."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.cat.remove_categories([c for c in dtype.categories if _is_blank(c)])
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return column
    if isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype):
        return column
    if types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype):
        is_whole = types.is_integer_dtype(dtype) and not column.hasnans
        numbers = column.to_numpy(np.int64) if is_whole else column.to_numpy(float, na_value=np.nan)
        return pd.Series(numbers, column.index, name=column.name)
    codes, distinct = pd.factorize(column.astype(object))
    cleaned = [
        np.nan if _is_blank(v) else float(v) if isinstance(v, Decimal) else v for v in distinct
    ]
    values = pd.Series([*cleaned, np.nan], dtype=object).to_numpy()[codes]
    column = pd.Series(values, column.index, dtype=object, name=column.name)
    return column if any(isinstance(value, str) for value in cleaned) else column.infer_objects()


def _is_blank(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


def count_and_rows(index: pd.Index, offending: Mask) -> str:
    """Say how many rows offend, and which come first."""
    count = int(offending.sum())
    first = listing(index[np.flatnonzero(offending)[:5]])
    return f"{count} row{'s' * (count > 1)} (first at index {first})"
