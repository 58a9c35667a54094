"""An event's effects need a base among the rows that are modelled: a reference, and controls."""

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Mask
from panelmpl._errors import listing
from panelmpl._input.columns.frames import Columns
from panelmpl._input.sample import Sample


def require_identified_events(sample: Sample, data: Columns, time: pd.Series | None) -> None:
    spec = sample.specification
    for event in spec.events.values():
        assert spec.clock is not None and time is not None
        rows = sample.modelled & ~np.isnan(sample.response)
        starts, periods = event.starts(data, spec.clock)[rows], spec.clock.periods(time)[rows]
        name, since = event.first.code, event.since(starts, periods)
        if spec.clock.jumps_at_new_year(time):
            raise ValueError(
                f"{time.name!r} seems to spell a year and a part of it, so its differences count "
                f"no periods. Give it and {name!r} as dates, or number the periods 1, 2, 3, ..."
            )
        if absent := [k for k in event.references if not (since == k).any()]:
            raise ValueError(
                f"No treated cluster is seen at the reference, {listing(absent)} periods from "
                f"{name!r}, with a response and all its covariates and lags. A period is "
                f"{spec.clock.period}. Check that both are in one unit, or choose another ref."
            )
        has_base = event.is_control(starts, periods).any() or len(event.references) > 1
        if not has_base and _has_effects_of_time(sample, time.name, periods, rows):
            raise ValueError(
                f"Every cluster is treated at some time, so a trend in the effects of {name!r} "
                f"cannot be told from the effects of {time.name!r}. Name two periods without an "
                "effect, as in ref=[-1, -5], or drop the periods from the last cohort's start on, "
                "which makes it a control."
            )


def _has_effects_of_time(sample: Sample, name: object, periods: Array, rows: Mask) -> bool:
    """They may come under another name, as with `time="date"` and `absorb="year"`."""
    factors = sample.specification.factors
    named = {own for factor in factors.values() for own in factor.expression.columns}
    events = sample.specification.events.keys()
    others = (code for code, own in factors.items() if not events & own.expression.columns)
    sets = [*sample.absorbed, *(sample.values[c] for c in others if factors[c].levels is not None)]
    count = len(np.unique(periods))
    return name in named.union(*(own.names for own in sample.absorbed_labels)) or any(
        len(np.unique(own[rows])) == count == len(np.unique(own[rows] + 1j * periods))
        for own in sets
    )
