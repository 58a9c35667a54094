"""Settle who the controls of each `event()` or `att()` are, and list its cells."""

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Mask
from panelmpl._errors import listing
from panelmpl._input.columns.frames import Columns
from panelmpl._input.formulas.factors import Factor
from panelmpl._input.sample import Sample
from panelmpl._input.time.events import Cells, cell_key


class Cohorts:
    """The term `name`, on the `rows` that lack nothing. `lacking` has those that it leaves out."""

    def __init__(
        self, name: str, sample: Sample, data: Columns, time: pd.Series, rows: Mask
    ) -> None:
        spec = sample.specification
        assert spec.clock is not None
        self._name, self._sample, self._data, self._time = name, sample, data, time
        self._event, self._clock = spec.events[name], spec.clock
        self._starts, self._periods = self._event.starts(data, spec.clock), spec.clock.periods(time)
        self._rows = rows & ~np.isnan(sample.response)
        self.lacking: dict[str, Mask] = {}

    def settle(self) -> None:
        event, time = self._event, self._time
        if self._clock.jumps_at_new_year(time):
            raise ValueError(
                f"{time.name!r} seems to spell a year and a part of it, so its differences count "
                f"no periods. Give it and {event.first.code!r} as dates, or number the periods 1, "
                "2, 3, ..."
            )
        event.against_controls = self._has_effects_of_time()
        if not event.pooled:
            self._leave_out("treated from the start", self._starts <= np.nanmin(self._periods))
        has_control = event.is_control(self._starts, self._periods)[self._rows].any()
        if event.against_controls and not has_control:
            self._find_controls()
        self._require_references()
        if not event.pooled:
            event.cells = self._cells()
            self._sample.values[cell_key(self._name)] = event.cell_codes(
                self._starts, self._periods
            )

    def _leave_out(self, reason: str, rows: Mask) -> None:
        self.lacking[reason], self._rows = rows, self._rows & ~rows

    def _find_controls(self) -> None:
        """With nobody untreated, the last cohort serves until its own start."""
        event, sample = self._event, self._sample
        cohorts = np.unique(np.ceil(self._starts[self._rows]))
        if event.pooled or len(cohorts) < 2:
            if event.pooled and len(event.references) > 1:
                return
            remedy = "Leave out pooled=True, and the last cohort is the control."
            raise ValueError(
                f"Every cluster is treated at some time, so the effects of {event.first.code!r} "
                f"cannot be told from those of {self._time.name!r}. "
                + (remedy if len(cohorts) > 1 else "Add clusters that are treated later, or never.")
            )
        event.last, is_late = cohorts[-1] - 1, self._periods >= cohorts[-1]
        lost = self._time[is_late & self._rows].iloc[
            np.argsort(self._periods[is_late & self._rows])
        ]
        sample.specification.notes.append(
            "Nobody stays untreated, so the last cohort is the control until its own start. That "
            f"costs the periods {listing(lost.unique())} of {self._time.name!r}."
        )
        self._leave_out("no cluster left untreated", is_late)
        self._data.put(self._name, event.column(self._starts, self._periods))
        factors = sample.specification.factors
        for code in [c for c, own in factors.items() if self._name in own.expression.columns]:
            factors[code], sample.values[code] = Factor.learn(factors[code].expression, self._data)
        if self._name in sample.variables:
            sample.variables[self._name] = self._data[self._name].array.copy()

    def _require_references(self) -> None:
        event, name = self._event, self._event.first.code
        since = event.since(self._starts, self._periods)[self._rows]
        advice = f"A period is {self._clock.period}. Check that both are in one unit"
        if absent := [k for k in event.references if not (since == k).any()]:
            raise ValueError(
                f"No treated cluster is seen at the reference, {listing(absent)} periods from "
                f"{name!r}, with a response and all its covariates and lags. {advice}, or choose "
                "another ref."
            )
        if not event.has_effect(self._starts, self._periods)[self._rows].any():
            raise ValueError(
                f"No cluster is seen both before and after {name!r}, in {self._time.name!r}. "
                f"{advice}."
            )

    def _cells(self) -> Cells:
        """The strata and the weights are left to the layout, which knows the cells that count."""
        event, starts, periods = self._event, self._starts, self._periods
        rows = np.flatnonzero(event.has_effect(starts, periods) & self._rows)
        are_staggered = np.ptp(np.ceil(starts[rows])) > 0
        keys = event.cell_keys(starts[rows], periods[rows], are_staggered)
        keys = np.unique(keys)
        # A cohort's dates may differ within its period, and its earliest names it.
        by_start = rows[np.argsort(starts[rows], kind="stable")]
        earliest = by_start[np.searchsorted(np.ceil(starts[by_start]), keys.real)]
        labels = event.first.evaluate(self._data).columns[0].iloc[np.append(earliest[0], earliest)]
        return Cells(
            np.append(np.nan, keys.real),
            pd.Index(labels, name="cohort"),
            np.append(np.nan, keys.imag),
            np.full(len(keys) + 1, -1),
            np.zeros(len(keys) + 1),
        )

    def _has_effects_of_time(self) -> bool:
        """They may come under another name, as with `time="date"` and `absorb="year"`."""
        sample, rows = self._sample, self._rows
        factors, events = sample.specification.factors, sample.specification.events.keys()
        others = {c: own for c, own in factors.items() if not events & own.expression.columns}
        named = {name for own in others.values() for name in own.expression.columns}
        if self._time.name in named.union(*(own.names for own in sample.absorbed_labels)):
            return True
        levels = (sample.values[code] for code, own in others.items() if own.levels is not None)
        return any(
            _are_alike(own[rows], self._periods[rows]) for own in [*sample.absorbed, *levels]
        )


def _are_alike(codes: Array, periods: Array) -> bool:
    count = len(pd.unique(periods))
    return len(pd.unique(codes)) == count == len(pd.unique(codes + 1j * periods))
