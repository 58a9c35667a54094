"""Read a plain column as numbers, as a binary outcome, or as labels."""

import re
import unicodedata
from collections import defaultdict
from numbers import Real

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers
from panelmpl._errors import listing
from panelmpl._input.columns.frames import count_and_rows

_TRUTH = {
    **dict.fromkeys(["1", "1.0", "true", "t", "yes", "y"], 1.0),
    **dict.fromkeys(["0", "0.0", "false", "f", "no", "n"], 0.0),
}
_GAPS_AS_TEXT = {"nan", "NaN", "<NA>", "None", "NaT"}
_NUMBER_AS_TEXT = re.compile(r"[-+−($€£\s]*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[-%)$€£\s]*")


def is_numeric(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column) in ("integer", "integer-na", "mixed-integer-float")
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu"


def reject_numbers_as_text(column: pd.Series, name: object) -> None:
    """Numbers beside text are what `read_stata` makes of a count with a labelled value."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_categorical and (column.dtype != object or is_numeric(column)):
        return
    counts = column.value_counts()
    counts = counts[counts > 0].set_axis(counts.index[counts > 0].astype(object))
    is_mixed = all(any(isinstance(v, kind) for v in counts.index) for kind in (str, Real))
    looks_numeric = np.array([bool(_NUMBER_AS_TEXT.fullmatch(str(v))) for v in counts.index], bool)
    if not is_mixed and (is_categorical or counts[looks_numeric].sum() <= counts.sum() / 2):
        return
    unreadable = counts.index[pd.isna(pd.to_numeric(counts.index, errors="coerce"))]
    examples = listing((unreadable if len(unreadable) else counts.index)[:3])
    raise ValueError(
        f"{name!r} looks numeric but holds text, such as {examples}. Read the file with the "
        "matching decimal=, thousands= and na_values= (convert_categoricals=False for Stata), or "
        "convert it with pandas.to_numeric. "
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
    values: Array = column.to_numpy(float, copy=True, na_value=np.nan)
    if np.isinf(values).any():
        raise ValueError(
            f"{name!r} is infinite in {count_and_rows(column.index, np.isinf(values))}. "
            "Correct those values, or set them to NaN to have the rows dropped."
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
    words = [(v.decode("latin-1") if isinstance(v, bytes) else str(v)).strip() for v in distinct]
    truths = [_TRUTH.get(word.lower()) for word in words]
    if None in truths:
        raise ValueError(_how_to_recode(column, name))
    ones = [word for word, truth in zip(words, truths, strict=True) if truth]
    return np.array([*truths, np.nan], dtype=float)[codes], min(ones, default="1")


def _how_to_recode(column: pd.Series, name: object) -> str:
    counts, seen = column.value_counts(), labels(column)[1].tolist()
    if is_numeric(column) and 0 <= seen[0] <= seen[-1] <= 1:
        return (
            f"{name!r} must be binary, but holds proportions, such as {listing(seen[:3])}. In "
            "PanelLogit or PanelProbit, give the number of successes as the response, and what "
            "they are out of as trials=. If that is not known, fit PanelNormal."
        )
    is_count = is_numeric(column) and len(seen) > 3 and seen[0] >= 0
    grouped = " If it counts successes, pass trials= to PanelLogit or PanelProbit." * is_count
    commonest = [0, 1] if {0, 1} <= set(seen) else [v for v in seen if v in counts.index[:2]]
    example, others = listing(commonest[-1:]), [v for v in seen if v not in commonest]
    codes = f" If {listing(others)} stands for a missing value, replace it by NaN first."
    return (
        f"{name!r} must be binary (0/1, True/False or yes/no), but holds {listing(seen)}."
        f"{codes * bool(others)} Say which value means 1, as in data[{name!r}].eq({example})"
        f".where(data[{name!r}].notna()) or, in a formula, I({name} == {example}).{grouped}"
    )


def labels(column: pd.Series) -> tuple[Integers, pd.Index]:
    """Return codes, -1 where missing, and the labels that occur, in their natural order."""
    try:
        codes, distinct = pd.factorize(column, sort=True)
    except TypeError:
        codes, distinct = pd.factorize(column)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    if isinstance(column.name, tuple) and len(distinct) and isinstance(distinct[0], tuple):
        return codes, pd.MultiIndex.from_tuples(distinct, names=column.name)
    if distinct.dtype.kind == "f":
        exact = np.abs(distinct) <= 2.0 ** (np.finfo(distinct.dtype).nmant + 1)
        if not exact.all():
            raise ValueError(
                f"{column.name!r} holds floats too large to tell whole numbers apart, so distinct "
                "labels may have merged. Read the column as text or as integers (dtype='Int64')."
            )
        # Missing values turn a column of integers into floats; its labels should not change.
        if (codes < 0).any() and np.all(distinct % 1 == 0):
            distinct = distinct.astype(np.int64)
    return codes, distinct.rename(column.name)


def reject_near_duplicates(column: pd.Series, name: object, is_label: bool = False) -> None:
    """In cluster labels, rounding and a missing value that was turned into text count too."""
    kinds = "Of" if is_label else "O"
    if column.dtype.kind not in kinds or isinstance(column.dtype, pd.PeriodDtype):
        return
    distinct, spellings = column.dropna().unique(), defaultdict(list)
    if column.dtype.kind == "f":
        distinct = distinct.tolist() if (distinct % 1).any() else []
    for label in distinct:
        text = f"{label:.14g}" if column.dtype.kind == "f" else str(label)
        text = unicodedata.normalize("NFC", text).strip().casefold()
        spellings[text.lstrip("0") if is_label and text.isdigit() else text].append(label)
    clashes = [" and ".join(map(repr, same)) for same in spellings.values() if len(same) > 1]
    if clashes:
        remedy = f"number them, as with pd.factorize(data[{name!r}])[0]"
        raise ValueError(
            f"{name!r} has labels that differ only by case or outer spaces, or by how they are "
            f"stored: {'; '.join(clashes[:5])}. If they are the same, clean them, for example with "
            ".str.strip().str.lower(). If they differ, "
            f"{remedy if is_label else f'rename them, or list them as in C({name}, levels=[...])'}."
        )
    if is_label and (blanks := [label for label in distinct if label in _GAPS_AS_TEXT]):
        raise ValueError(
            f"{name!r} has the text {listing(blanks)}, whose rows would be taken as one cluster. "
            "If it stands for a missing label, replace it by NaN. Otherwise rename it."
        )
