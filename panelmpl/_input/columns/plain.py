"""Give any column a NumPy or categorical type, with NaN for all that is missing."""

from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from panelmpl._arrays import Array

# What pandas.read_sas makes of a zero in a transport file.
_SAS_ZERO = 16.0**-65
_EXACT_IN_FLOATS = 2**53


def as_values(given: Any) -> Any:
    """Return what pandas can take without passing whole numbers through floats."""
    library = type(given).__module__.split(".")[0]
    if library == "pyarrow":
        return pd.array(given, dtype=pd.ArrowDtype(given.type))
    if library == "polars":
        return _from_polars(given)
    if isinstance(given, list | tuple) and types.infer_dtype(given, skipna=False) in (
        "mixed-integer",
        "integer-na",
    ):
        return np.fromiter(given, object, len(given))
    return given


def as_array(values: Any) -> Array:
    return values if np.ma.isMaskedArray(values) else np.asarray(values)


def _from_polars(column: Any) -> Any:
    # This way polars needs no pyarrow.
    if str(column.dtype).startswith("Enum"):
        return pd.Categorical(column.to_list(), list(column.dtype.categories), ordered=True)
    if column.dtype.is_integer() and (column.null_count() or "128" in str(column.dtype)):
        return np.array(column.to_list(), dtype=object)
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    return column.to_numpy()


def plain(column: pd.Series) -> pd.Series:
    """If some are missing, flags take pandas' own type, and huge integers stay Python's."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return plain(column.sparse.to_dense())
    if getattr(getattr(dtype, "pyarrow_dtype", None), "ordered", False):
        categories = column.array.__arrow_array__().to_pandas().array
        return plain(pd.Series(categories, column.index, name=column.name))
    if isinstance(dtype, pd.CategoricalDtype):
        column = column.cat.remove_categories([c for c in dtype.categories if _is_blank(c)])
        return (
            column.cat.rename_categories({_SAS_ZERO: 0.0})
            if _SAS_ZERO in dtype.categories
            else column
        )
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        is_zero = dtype == np.float64 and column.to_numpy() == _SAS_ZERO
        return column.mask(is_zero, 0.0) if np.any(is_zero) else column
    if isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype):
        return column
    if dtype.kind == "b":
        return column.astype("boolean" if column.hasnans else bool)
    if dtype.kind in "fiu" and not (column.hasnans and _has_large_integers(column)):
        kind = float if dtype.kind != "f" and column.hasnans else dtype.numpy_dtype
        blank = {"na_value": np.nan} if column.hasnans else {}
        return plain(pd.Series(column.to_numpy(kind, **blank), column.index, name=column.name))
    return _from_objects(column.astype(object))


def _has_large_integers(column: pd.Series) -> bool:
    known = column.dropna()
    return column.dtype.kind != "f" and bool(
        ((known >= _EXACT_IN_FLOATS) | (known <= -_EXACT_IN_FLOATS)).any()
    )


def _from_objects(column: pd.Series) -> pd.Series:
    if types.infer_dtype(column, skipna=True).startswith("mixed"):
        column = column.mask([isinstance(value, StataMissingValue) for value in column])
    codes, distinct = pd.factorize(column)
    cleaned = [_cleaned(value) for value in distinct]
    values = np.fromiter([*cleaned, np.nan], object, len(cleaned) + 1)[codes]
    column = pd.Series(values, column.index, dtype=object, name=column.name)
    is_large = (
        isinstance(v, int | np.integer) and abs(int(v)) >= _EXACT_IN_FLOATS for v in cleaned
    )
    if any(isinstance(value, str) for value in cleaned) or (any(is_large) and column.hasnans):
        return column
    if types.infer_dtype(column, skipna=True) == "boolean":
        return plain(column.astype("boolean"))
    inferred = column.infer_objects()
    return plain(inferred) if inferred.dtype.kind == "f" else inferred


def _cleaned(value: Any) -> Any:
    if isinstance(value, Decimal):
        is_large = value.is_finite() and abs(value) >= _EXACT_IN_FLOATS
        return int(value) if is_large and value == value.to_integral_value() else float(value)
    return np.nan if _is_blank(value) else value


def _is_blank(value: object) -> bool:
    return isinstance(value, str | bytes) and not value.strip()
