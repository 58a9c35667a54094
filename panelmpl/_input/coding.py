"""Read a plain column as numbers, as a binary outcome, or as labels."""

import re
from collections import defaultdict
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl._arrays import Array, Integers
from panelmpl._errors import listing, warn
from panelmpl._input.frames import count_and_rows

_TRUTH = {
    **dict.fromkeys(["1", "1.0", "true", "t", "yes", "y"], 1.0),
    **dict.fromkeys(["0", "0.0", "false", "f", "no", "n"], 0.0),
}
_NUMBER_AS_TEXT = re.compile(r"[-+−($€£\s]*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[%)$€£\s]*")


def is_numeric(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu"


def reject_numbers_as_text(column: pd.Series, name: object) -> None:
    if column.dtype != object:
        return
    counts = column.value_counts()
    looks_numeric = np.array([bool(_NUMBER_AS_TEXT.fullmatch(str(v))) for v in counts.index], bool)
    if counts[looks_numeric].sum() <= counts.sum() / 2:
        return
    unreadable = counts.index[pd.isna(pd.to_numeric(counts.index, errors="coerce"))]
    examples = listing((unreadable if len(unreadable) else counts.index)[:3])
    raise ValueError(
        f"{name!r} looks numeric but holds text, such as {examples}. Read the file with the "
        "matching decimal=, thousands= and na_values=, or convert it with pandas.to_numeric. "
        f"If it is a categorical covariate, write C({name})."
    )


def numbers(column: pd.Series, name: object) -> Array:
    """Return floats, with NaN for what is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        raise TypeError(
            f"{name!r} holds dates or durations. Convert it to a number, for example with "
            "(end - start) / pandas.Timedelta(days=1)."
        )
    if column.dtype.kind not in "fiub":
        reject_numbers_as_text(column, name)
        others = [v for v in column.dropna().unique() if not isinstance(v, Real | np.bool_)]
        if others:
            raise TypeError(
                f"{name!r} must be numeric, but holds {listing(others[:3])}. Recode it."
            )
    values: Array = column.to_numpy(float, copy=True)
    if np.isinf(values).any():
        raise ValueError(
            f"{name!r} is infinite in {count_and_rows(column.index, np.isinf(values))}. "
            "Correct those values, or set them to NaN to have the rows dropped."
        )
    return values


def positive_times(column: pd.Series, name: object) -> Array:
    values = numbers(column, name)
    if (values <= 0).any():
        raise ValueError(
            f"Survival times must be positive, but {name!r} is zero or negative in "
            f"{count_and_rows(column.index, values <= 0)}. Correct or drop those rows; "
            "a time rounded down to zero can be set to half the unit."
        )
    return values


def binary(column: pd.Series, name: object) -> tuple[Array, str]:
    """Return zeros, ones and NaN, and how a one was written."""
    if is_numeric(column):
        values = column.to_numpy(float, copy=True)
        if ((values == 0) | (values == 1) | np.isnan(values)).all():
            return values, "1"
        numbers(column, name)
    codes, distinct = pd.factorize(column)
    words = [str(value).strip() for value in distinct]
    truths = [_TRUTH.get(word.lower()) for word in words]
    if None in truths:
        seen = _in_order(list(distinct))
        example = listing([seen[-1]])
        raise ValueError(
            f"{name!r} must be binary (0/1, True/False or yes/no), but holds {listing(seen)}. "
            f"Say which value means 1, as in data[{name!r}].eq({example}).where(data[{name!r}]"
            f".notna()) or, in a formula, I({name} == {example}). Codes for a missing value "
            "must become NaN."
        )
    ones = [word for word, truth in zip(words, truths, strict=True) if truth]
    return np.array([*truths, np.nan], dtype=float)[codes], min(ones, default="1")


def _in_order(values: list[Any]) -> list[Any]:
    try:
        return sorted(values)
    except TypeError:
        return sorted(values, key=str)


def labels(column: pd.Series) -> tuple[Integers, pd.Index]:
    """Return codes, -1 where missing, and the labels that occur, in their natural order."""
    try:
        codes, distinct = pd.factorize(column, sort=True)
    except TypeError:
        codes, distinct = pd.factorize(column)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    # Missing values turn a column of integers into floats; its labels should not change.
    if distinct.dtype.kind == "f" and (codes < 0).any() and np.all(np.abs(distinct) < 2**53):
        distinct = distinct.astype(np.int64) if np.all(distinct % 1 == 0) else distinct
    return codes, distinct.rename(column.name)


def warn_of_near_duplicates(column: pd.Series, name: object) -> None:
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.PeriodDtype):
        return
    spellings = defaultdict(list)
    for label in column.dropna().unique():
        spellings[str(label).strip().casefold()].append(label)
    clashes = [" and ".join(map(repr, same)) for same in spellings.values() if len(same) > 1]
    if clashes:
        warn(
            f"{name!r} has labels that differ only by case or outer spaces: "
            f"{'; '.join(clashes[:5])}. They are treated as different. If they are the same, "
            "clean them with .str.strip().str.lower().",
            ValueWarning,
        )
