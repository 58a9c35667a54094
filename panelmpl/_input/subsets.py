"""A subset that keeps every other period makes a lag reach twice as far."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import Columns
from panelmpl._input.sample import Specification
from panelmpl._input.time.periods import Clock
from panelmpl._input.time.timeline import Timeline


def reject_longer_lags(
    spec: Specification, data: Columns, given: Mapping[str, Any], timeline: Timeline
) -> None:
    """`timeline` has the subset's rows. The other rows may be unfit to place in time."""
    assert data.rows is not None
    assert spec.clock is not None
    whole = Columns(data.frame, by_position=data.by_position)
    try:
        groups = coding.labels(whole.resolve_labels(given["groups"], "groups"))[0]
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
