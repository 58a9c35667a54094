"""Find columns in the user's data."""

from __future__ import annotations

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from panelmpl._arrays import Integers, Mask
from panelmpl._errors import listing
from panelmpl._input.columns.plain import as_array, as_values, plain


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    library = type(data).__module__.split(".")[0]
    if library == "polars":
        # No model reads a column of lists or records.
        table = data.lazy()
        flat = [name for name, dtype in table.collect_schema().items() if not dtype.is_nested()]
        data = table.select(flat).collect().to_dict()
    elif library == "pyarrow":
        return data.to_pandas(integer_object_nulls=True)
    elif hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        return pd.DataFrame({name: as_values(values) for name, values in data.items()})
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise TypeError(
        "data must be a pandas or polars DataFrame or a dict of columns, not "
        f"{type(data).__name__}."
    )


def is_table(given: Any) -> bool:
    """Say whether this is a frame of a library other than pandas."""
    library = type(given).__module__.split(".")[0]
    return library in ("polars", "pyarrow") and type(given).__name__.endswith(
        ("Frame", "Table", "Batch")
    )


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a copy that the user's later edits do not reach. From pandas 3 on it costs nothing."""
    return frame.copy(deep=int(pd.__version__.split(".")[0]) < 3)


def has_index(data: Any) -> bool:
    """Say whether the user's rows have labels, by which a Series can be matched to them."""
    if isinstance(data, Mapping):
        return any(isinstance(values, pd.Series) for values in data.values())
    return isinstance(data, pd.Series | pd.DataFrame)


class Columns:
    """Some rows of the user's data, with each column made plain once."""

    def __init__(
        self, frame: pd.DataFrame, rows: Integers | None = None, by_position: bool = False
    ) -> None:
        self.frame, self.rows, self.by_position = frame, rows, by_position
        self.index = frame.index if rows is None else frame.index[rows]
        self._plain: dict[object, pd.Series] = {}

    def __contains__(self, name: object) -> bool:
        is_level = name is not None and name in self.frame.index.names
        return name in self._plain or name in self.frame.columns or is_level

    def __getitem__(self, name: object) -> pd.Series:
        if name not in self._plain:
            self._plain[name] = self._select(self._named(name))
        return self._plain[name]

    def add(self, name: str, given: Any) -> None:
        self._plain[name] = self.resolve(given, name)

    def put(self, name: str, values: Any) -> None:
        """Add a plain column that has a value for these rows alone."""
        self._plain[name] = pd.Series(values, self.index, name=name, dtype=values.dtype)

    def resolve(self, given: Any, role: str) -> pd.Series:
        """Return the column that `given` names or holds."""
        if self.are_names(given) and len(given) == 1:
            given = given[0]
        if isinstance(given, str) or (np.isscalar(given) and given in self.frame.columns):
            return self[given].copy(deep=False)
        return self._select(lined_up(given, self.frame.index, role, self.by_position))

    def resolve_labels(self, given: Any, role: str) -> pd.Series:
        """Like `resolve`, but each combination of several columns is one label, a tuple."""
        if isinstance(given, pd.MultiIndex):
            given = given.to_frame(index=False).set_axis(self.frame.index[: len(given)])
        if self.are_names(given):
            parts = [self[name] for name in given]
        elif is_table(given):
            parts = [self.resolve(column, role) for column in unlabelled_columns(given)]
        elif isinstance(given, pd.DataFrame):
            parts = [self.resolve(column, role) for _, column in given.items()]
        else:
            return self.resolve(given, role)
        return parts[0] if len(parts) == 1 else _combined(parts)

    def are_names(self, given: Any) -> bool:
        if not isinstance(given, list | tuple) or len(given) in (0, len(self.frame)):
            return False
        return all(isinstance(name, str) for name in given) and any(name in self for name in given)

    def no_such_column(self, name: object) -> str:
        names = [str(column) for column in self.frame.columns]
        if close := get_close_matches(str(name), names, n=1):
            return f"The data have no column {name!r}. Did you mean {close[0]!r}?"
        hint = " Was the file read with the right separator?" if len(names) == 1 else ""
        known = f" Their columns are {listing(names, 12)}." if names else " Pass its values."
        return f"The data have no column {name!r}.{known}{hint}"

    def _named(self, name: object) -> pd.Series:
        frame = self.frame
        if name not in self:
            raise ValueError(self.no_such_column(name))
        if name not in frame.columns:
            return pd.Series(frame.index.get_level_values(name), frame.index, name=name)
        if isinstance(column := frame[name], pd.DataFrame):
            raise ValueError(f"The data have several columns called {name!r}. Rename or drop one.")
        return column

    def _select(self, column: pd.Series) -> pd.Series:
        return plain(column if self.rows is None else column.iloc[self.rows])

    def subset(self, subset: Any) -> Columns:
        """Return the rows that a boolean mask or a list of index labels selects."""
        index = self.frame.index
        values = subset if isinstance(subset, pd.Series) else pd.Series(list(np.atleast_1d(subset)))
        if types.infer_dtype(values, skipna=True) == "boolean":
            chosen = self.resolve(subset, "subset").eq(True).fillna(False).astype(bool)
            return Columns(self.frame, np.flatnonzero(chosen), self.by_position)
        # Zeros and ones are more likely a mask than labels, and must not pass for them.
        is_repeated = index.is_unique and not values.is_unique
        if isinstance(subset, str) or is_repeated or not values.isin(index).all():
            raise ValueError(
                "subset must be a boolean mask, as in data.year > 1982, or distinct index labels."
            )
        return Columns(self.frame, np.flatnonzero(index.isin(values)), self.by_position)


def _combined(parts: list[pd.Series]) -> pd.Series:
    """Only the distinct combinations are made into tuples, which are slow to hash and to sort."""
    codes, known = np.zeros(len(parts[0]), np.intp), np.ones(len(parts[0]), bool)
    for part in parts:
        own, distinct = pd.factorize(part)
        codes, known = pd.factorize(codes * (len(distinct) + 1) + own)[0], known & (own >= 0)
    examples = np.empty(codes.max(initial=-1) + 1, np.intp)
    examples[codes] = np.arange(len(codes))
    tuples = pd.MultiIndex.from_arrays([part.iloc[examples] for part in parts]).to_numpy()
    tuples = pd.Series(tuples).where(known[examples])
    try:
        places, labels = pd.factorize(tuples, sort=True)
    except TypeError:
        places, labels = pd.factorize(tuples)
    values = pd.Categorical.from_codes(places[codes], labels.to_flat_index())
    return pd.Series(values, parts[0].index, name=tuple(part.name for part in parts))


def unlabelled_columns(table: Any) -> list[pd.Index]:
    """Return a table's columns with their names, in a form that is matched to rows by position."""
    return [pd.Index(column.array, name=name) for name, column in as_frame(table).items()]


def lined_up(given: Any, index: pd.Index, role: str, by_position: bool = False) -> pd.Series:
    """Return `given` as one value for each row."""
    if is_table(given):
        given, by_position = as_frame(given), True
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    name = getattr(given, "name", None)
    name = role if name is None or name == "" else name
    if isinstance(given, pd.Series) and not by_position:
        return _aligned(given, index, role).rename(name)
    values = given.array if isinstance(given, pd.Series) else as_values(given)
    if not isinstance(values, pd.Index | pd.api.extensions.ExtensionArray | list):
        values = as_array(values)
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = as_array(values)[:, 0]
    if np.shape(values) != (len(index),):
        raise ValueError(
            f"{role} must be one column name, or one value for each of the {len(index)} rows; "
            f"it has shape {np.shape(values)}."
        )
    return pd.Series(values, index, name=name)


def _aligned(values: pd.Series, index: pd.Index, role: str) -> pd.Series:
    if values.index.equals(index):
        return values
    own = values.index
    if own.is_unique and own.nlevels == index.nlevels and index.isin(own).all():
        return values.reindex(index)
    raise ValueError(
        f"The index of {role} does not match the index of the data. Take both from one "
        f"frame, or pass {role} as a NumPy array to match rows by position."
    )


def count_and_rows(index: pd.Index, offending: Mask) -> str:
    """Say how many rows offend, and which come first."""
    count = int(offending.sum())
    first = listing(index[np.flatnonzero(offending)[:5]])
    return f"{count} row{'s' * (count > 1)} (first at index {first})"


def reject_missing(lacking: Mapping[str, Mask], index: pd.Index) -> None:
    for reason, rows in lacking.items():
        if rows.any():
            raise ValueError(
                f"The data have {reason} in {count_and_rows(index, rows)}. "
                "Fill it in, or pass missing='drop' to leave those rows out."
            )
