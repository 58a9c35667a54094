"""Read each kind of response, and check the columns that go with it."""

import re
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._errors import listing
from panelmpl._input.arguments import MAX_CATEGORIES
from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import Columns, count_and_rows
from panelmpl._input.sample import ResponseKind, Specification

_SHORTEST_SCALE, _MOST_NOMINAL = 3, 20
_ROUNDING = 1e-7
_MARKS_CENSORING = re.compile(r"\w*(cnsr|(?<!un)(?<!not)(?<!not_)(?<!non_)censor)\w*", re.I)


def read_response(kind: ResponseKind, column: pd.Series, name: str, spec: Specification) -> Array:
    """Return numbers, and note in `spec` what they stand for."""
    if kind == "binary":
        values, spec.ones[name] = coding.binary(column, name)
        return values
    if kind == "ordered":
        return _ordered(column, name, spec)
    if kind == "nominal":
        return _nominal(column, name, spec)
    values = coding.numbers(column, name)
    if "limits" in spec.settings:
        return _within_limits(values, spec.settings["limits"], column.index, name)
    if kind == "count":
        _require_not_negative(values, column.index, repr(name))
    return values


def _nominal(column: pd.Series, name: str, spec: Specification) -> Array:
    coding.reject_near_duplicates(column, name)
    if column.dtype.kind == "f":
        coding.numbers(column, name)  # An infinite value is no category.
    codes, labels = coding.labels(column)
    if len(labels) > _MOST_NOMINAL:
        raise ValueError(
            f"{name!r} may have up to {_MOST_NOMINAL} categories, but has {len(labels):,}, "
            f"such as {listing(labels[:3])}. Merge the rare ones."
        )
    spec.response_levels = [
        int(own) if isinstance(own, float) and own % 1 == 0 else own for own in labels.tolist()
    ]
    return np.where(codes < 0, np.nan, codes)


def read_limits(given: Any) -> list[float]:
    """None is no limit."""
    message = f"limits must be a lower and an upper limit, such as (0, None), not {given!r}."
    try:
        low, high = (
            end if own is None else float(own)
            for own, end in zip(given, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(message) from None
    if isinstance(given, str) or not low < high:
        raise ValueError(message)
    if np.isinf([low, high]).all():
        raise ValueError(
            "limits has no limit. For a response that is not censored, use PanelNormal."
        )
    return [low, high]


def _within_limits(values: Array, limits: list[float], index: pd.Index, name: str) -> Array:
    """A limit that was stored in single precision is still that limit."""
    for limit in (own for own in limits if np.isfinite(own)):
        values = np.where(np.abs(values - limit) <= _ROUNDING * abs(limit), limit, values)
    if (outside := (values < limits[0]) | (values > limits[1])).any():
        raise ValueError(
            f"{name!r} is outside its limits, {limits[0]:g} and {limits[1]:g}, in "
            f"{count_and_rows(index, outside)}. Pass the right limits, or give a value that is "
            "censored as the limit itself. Set a code for missing to NaN."
        )
    return values


def read_upper_bound(
    lower: Array, column: pd.Series, spec: Specification
) -> tuple[Array, Array, Array]:
    """Return when each row was last seen, whether it had failed, and any earlier bound on that."""
    upper = coding.numbers(column.mask(column.isin([np.inf])), column.name)
    if (unknown := np.isnan(lower) & ~np.isnan(upper)).any():
        spec.notes.append(
            f"{unknown.sum()} rows with only an upper bound are censored on the left."
        )
    lower, event = np.where(unknown, 0.0, lower), ~np.isnan(upper)
    is_exact = np.abs(upper - lower) <= _ROUNDING * lower
    if (offending := (lower < 0) | ((upper < lower) & ~is_exact)).any():
        raise ValueError(
            f"{spec.response!r} must lie between zero and upper_bound, but does not in "
            f"{count_and_rows(column.index, offending)}. The response is the last time without "
            f"the event, and {column.name!r} the first with it, or NaN if there was none."
        )
    return np.where(event, upper, lower), 1.0 * event, np.where(event & ~is_exact, lower, np.nan)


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
    if spec.response_levels is None and (
        codes := _stray_codes(np.unique(values[~np.isnan(values)]))
    ):
        raise ValueError(
            f"{name!r} has the value {listing(codes)}, far outside the run of the others. If it "
            "is a code for no answer, set it to NaN. If it is a category, give the response as an "
            "ordered categorical."
        )
    return values


def _stray_codes(distinct: Array) -> list[int]:
    """Return the values beside a scale's run of whole numbers that look like a survey's codes."""
    runs = np.split(distinct, np.flatnonzero(np.diff(distinct) > 1) + 1)
    scale = max(runs, key=lambda run: (len(run), -abs(run - 1).min(initial=np.inf)))
    if len(scale) < _SHORTEST_SCALE or len(distinct) > 2 * len(scale):
        return []
    gaps = np.maximum(scale[0] - distinct, distinct - scale[-1])
    is_negative = (distinct < 0) & (scale[0] >= 0) & (gaps > 1)
    is_usual_code = np.isin(distinct, [8, 9]) & (gaps > 2)
    return [int(code) for code in distinct[is_negative | is_usual_code | (gaps > len(scale))]]


def read_status(column: pd.Series, data: Columns, spec: Specification) -> Array:
    """A Series keeps its name through `1 - flag`, so only the column as it stands is suspect."""
    name = re.sub(r"^[IQ]\(['\"]?(\w+)['\"]?\)$", r"\1", str(column.name))
    is_as_stored = column.equals(data[name]) if name in data else column.dtype != bool
    if _MARKS_CENSORING.fullmatch(name) and is_as_stored:
        raise ValueError(
            f"status is 1 for an event, but a column called {name!r} is usually 1 for censoring. "
            f"Write status='I({name} == 0)' if 0 marks an event, as in CDISC data, or "
            f"status='I({name} == 1)' if 1 does."
        )
    return read_response("binary", column, str(column.name), spec)


def read_trials(column: pd.Series) -> Array:
    values = coding.numbers(column, column.name)
    _require_not_negative(values, column.index, f"The number of trials {column.name!r}")
    if (values % 1 > 0).any():
        raise ValueError(
            f"trials must be whole numbers, but {column.name!r} is not in "
            f"{count_and_rows(column.index, values % 1 > 0)}. For a survey's weights, use weights=."
        )
    return values


def successes(values: Array, trials: Array, index: pd.Index, name: str) -> Array:
    """A share times its trials may miss a whole number by rounding."""
    whole = np.rint(values)
    if (offending := np.abs(values - whole) > _ROUNDING * (1 + whole)).any():
        raise ValueError(
            f"With trials, {name!r} counts the successes, but it is not whole in "
            f"{count_and_rows(index, offending)}. Multiply a proportion by its trials, as in "
            f"np.round({name} * trials)."
        )
    if (offending := whole > trials).any():
        raise ValueError(
            f"{name!r} has more successes than trials in {count_and_rows(index, offending)}. "
            "trials is the successes plus the failures; correct it, or drop those rows."
        )
    return whole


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
            "half the unit if it ends in an event. If your dates count both ends, so that a row "
            "of one day has start = stop, subtract one day from every start: entry='I(start - 1)'."
        )


def require_no_overlap(subjects: Integers, entry: Array, times: Array, index: pd.Index) -> None:
    order, offending = np.lexsort((entry, subjects)), np.zeros(len(times), dtype=bool)
    offending[order[1:]] = (np.diff(subjects[order]) == 0) & (entry[order[1:]] < times[order[:-1]])
    if offending.any():
        raise ValueError(
            f"A subject's rows overlap in {count_and_rows(index, offending)}. With subjects=, each "
            "row needs an entry= at or after the end of the last. If the clock starts again at "
            "each event, leave subjects out."
        )
