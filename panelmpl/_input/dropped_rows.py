"""Checks of the rows that are left once some are dropped, as missing or outside the subset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._errors import listing, warn
from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import Columns, count_and_rows
from panelmpl._input.formulas.factors import is_missing
from panelmpl._input.sample import Specification
from panelmpl._input.time.periods import Clock
from panelmpl._input.time.timeline import Timeline

_LARGE_SHARE, _OVER_CHANCE = 0.1, 2.0


def warn_of_lost_clusters(
    spec: Specification, values: Mapping[str, Array], groups: Integers
) -> None:
    """A date of treatment, for one, is missing for the very clusters that serve as controls."""
    placed = groups >= 0
    for code, factor in spec.factors.items():
        gaps = is_missing(values[code])[placed]
        if not gaps.any() or gaps.all() or spec.shifts.keys() & set(factor.expression.columns):
            continue
        sizes = np.bincount(groups[placed])
        lost = int(np.sum((np.bincount(groups[placed], gaps) == sizes) & (sizes > 1)))
        by_chance = np.sum(gaps.mean() ** sizes[sizes > 1])
        if lost > max(_LARGE_SHARE * len(sizes), _OVER_CHANCE * by_chance + 1):
            warn(
                f"{code!r} is missing in every row of {lost} of the {len(sizes)} clusters, which "
                f"are dropped whole. If a gap in {listing(factor.expression.columns)} has a "
                "meaning, such as never treated, fill it in, as in I(t >= first.fillna(np.inf)). "
                "Otherwise leave those clusters out with subset=.",
                ValueWarning,
                about=("dropped whole", code),
            )


def warn_of_hidden_missingness(
    spec: Specification, y: Array, groups: Integers, lacking: Mapping[str, Mask], index: pd.Index
) -> None:
    unseen = np.isnan(y) & (groups >= 0)
    reasons = {reason: rows & unseen for reason, rows in lacking.items() if (rows & unseen).any()}
    if reasons:
        hidden = np.any(list(reasons.values()), axis=0)
        warn(
            f"In {count_and_rows(index, hidden)} the response {spec.response!r} is missing and so "
            f"is a covariate ({', '.join(reasons)}). Dropping these rows hides missingness from "
            "the model and can bias it. Fill the covariate in, or use covariates that are known "
            "when the response is not.",
            ValueWarning,
            about=("hidden", *reasons),
        )


def reject_longer_lags(
    spec: Specification, data: Columns, given: Mapping[str, Any], timeline: Timeline
) -> None:
    """`timeline` has the subset's rows. The other rows may be unfit to place in time."""
    assert data.rows is not None
    assert spec.clock is not None
    whole = Columns(data.frame, by_position=data.by_position)
    try:
        groups = coding.labels(whole.resolve_labels(given.get("groups"), "groups"))[0]
        groups = np.where(np.isin(groups, groups[data.rows]), groups, -1)
        time = _times(spec, whole, given["time"])
        clock = Clock.learn(time, groups)
        periods = clock.periods(time)[data.rows]
    except (ValueError, TypeError):
        return
    before = timeline.rows_before(timeline, 1)
    reach = (periods - periods[before])[before >= 0]
    if len(reach) and np.median(reach) > 1.5:
        raise ValueError(
            f"With this subset a lag reaches back {spec.clock.period}, where in all the data a "
            f"period is {clock.period}. For lags of that period, compute them as columns before "
            "taking the subset. If the longer lag is meant, pass data[subset] as the data."
        )


def _times(spec: Specification, whole: Columns, given: Any) -> pd.Series:
    if (expression := spec.computed.get("time")) is None:
        return whole.resolve(given, "time")
    return expression.evaluate(whole).columns[0].rename(expression.code)
