"""Lags for new rows: from a column of that name, from those rows, or from the fitted ones."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from panelmpl._arrays import Array, Integers
from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import Columns
from panelmpl._input.sample import Sample, Specification
from panelmpl._input.time.events import Event
from panelmpl._input.time.lags import shifted
from panelmpl._input.time.timeline import Timeline


@dataclass
class NewLags:
    """`time` reads the new rows' time column, which is needed only if a lag is."""

    spec: Specification
    sample: Sample | None
    data: Columns
    groups: Integers
    time: Callable[[], pd.Series]

    def supply(self, names: Iterable[str]) -> None:
        """Add to the data those of `names` that are lags, or periods since an event."""
        spec, sample = self.spec, self.sample
        for name in (name for name in names if name not in self.data):
            if name in spec.lags:
                fitted = None if sample is None else pd.Series(sample.response)
                self._add(name, spec.lags.index(name) + 1, self._response(), fitted)
            elif shift := spec.shifts.get(name):
                self.supply(shift.expression.columns)
                is_given = all(column in self.data for column in shift.expression.columns)
                fitted = None if sample is None else pd.Series(sample.unshifted[name])
                self._add(name, shift.k, shift.source(self.data) if is_given else None, fitted)
            elif event := spec.events.get(name):
                self.data.put(name, event.column(*self._dates(event)))

    def cells(self, name: str) -> Integers:
        return self.spec.events[name].cell_codes(*self._dates(self.spec.events[name]))

    def _dates(self, event: Event) -> tuple[Array, Array]:
        clock = self.spec.clock
        assert clock is not None
        return event.starts(self.data, clock), clock.periods(self.time())

    def _add(self, name: str, k: int, own: pd.Series | None, fitted: pd.Series | None) -> None:
        try:
            rows = self._timeline
        except (TypeError, ValueError) as error:
            raise ValueError(f"{error} Or give them a column {name!r}.") from None
        histories = [] if own is None else [(rows, own)]
        histories += [] if fitted is None else [(self._fitted_timeline, fitted)]
        if not histories:
            raise ValueError(f"New rows need a column {name!r}, or the columns to build it from.")
        self.data.put(name, shifted(histories, rows, k))

    def _response(self) -> pd.Series | None:
        name = self.spec.response
        if name not in self.data:
            return None
        if name in self.spec.ones:
            return pd.Series(coding.binary(self.data[name], name)[0])
        return pd.Series(coding.numbers(self.data[name], name))

    @cached_property
    def _timeline(self) -> Timeline:
        clock = self.spec.clock
        assert clock is not None
        return Timeline(self.groups, clock.periods(self.time()), self.data.index, clock)

    @cached_property
    def _fitted_timeline(self) -> Timeline:
        sample, clock = self.sample, self.spec.clock
        assert sample is not None and sample.periods is not None and clock is not None
        return Timeline(sample.groups, sample.periods, sample.index[sample.rows], clock)
