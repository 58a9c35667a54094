"""Read each kind of response, and check the columns that go with it."""

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Mask
from panelmpl._errors import listing
from panelmpl._input.arguments import MAX_CATEGORIES
from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import count_and_rows
from panelmpl._input.sample import ResponseKind, Specification


def read_response(kind: ResponseKind, column: pd.Series, name: str, spec: Specification) -> Array:
    """Return numbers, and note in `spec` what they stand for."""
    if kind == "binary":
        values, spec.ones[name] = coding.binary(column, name)
        return values
    if kind == "ordered":
        return _ordered(column, name, spec)
    values = coding.numbers(column, name)
    if kind == "count":
        _require_not_negative(values, column.index, repr(name))
    return values


def _ordered(column: pd.Series, name: str, spec: Specification) -> Array:
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        spec.response_levels = column.cat.categories.tolist()
        values = np.where(column.isna(), np.nan, column.cat.codes)
    elif text := [value for value in column.dropna().unique() if isinstance(value, str | bytes)]:
        raise ValueError(
            f"{name!r} holds text, such as {listing(text[:3])}, whose order is not known. Give "
            "whole numbers, or pandas.Categorical(values, [lowest, ..., highest], ordered=True)."
        )
    else:
        values = coding.numbers(column, name)
    count = len(pd.unique(values[~np.isnan(values)]))
    if (values % 1 > 0).any() or count > MAX_CATEGORIES:
        raise ValueError(
            f"{name!r} must hold whole numbers or ordered categories, at most {MAX_CATEGORIES} "
            f"different ones. It has {count} values, such as {listing(values[:3].tolist())}. Group "
            "them, as with pandas.cut."
        )
    return values


def log_exposure(column: pd.Series) -> Array:
    values = coding.numbers(column, column.name)
    _require_not_negative(values, column.index, f"The exposure {column.name!r}")
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(values))


def require_exposure(unexposed: Mask, counts: Array, index: pd.Index, name: object) -> None:
    if (offending := unexposed & (counts > 0)).any():
        raise ValueError(
            f"The exposure is zero in {count_and_rows(index, offending)}, where {name!r} is not. "
            "Correct or drop those rows."
        )


def _require_not_negative(values: Array, index: pd.Index, subject: str) -> None:
    if (values < 0).any():
        raise ValueError(
            f"{subject} is negative in {count_and_rows(index, values < 0)}. Correct those values, "
            "or set them to NaN if they mean missing."
        )


def require_positive_times(times: Array, exempt: Mask, index: pd.Index, name: object) -> None:
    if (offending := (times <= 0) & ~exempt).any():
        raise ValueError(
            f"Survival times must be positive, but {name!r} is zero or negative in "
            f"{count_and_rows(index, offending)}. Correct or drop those rows; "
            "a time rounded down to zero can be set to half the unit."
        )


def require_entry_before(entry: Array, times: Array, index: pd.Index, name: object) -> None:
    if (entry < 0).any():
        raise ValueError(
            f"entry is negative in {count_and_rows(index, entry < 0)}. Measure it from the same "
            f"origin as {name!r}, with 0 for a row that is followed from the origin."
        )
    if (offending := (entry >= times) & (entry > 0)).any():
        raise ValueError(
            f"entry must come before {name!r}, but is at or after it in "
            f"{count_and_rows(index, offending)}. Both count from the same origin, so {name!r} is "
            "the end of the row, not its length. Drop a row that spans no time, or lengthen it by "
            "half the unit if it ends in an event."
        )
