"""`event(first)` in a formula: a factor whose levels are the periods since a treatment began."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Mask
from panelmpl._errors import listing
from panelmpl._input.columns.frames import Columns
from panelmpl._input.formulas.expressions import Expression
from panelmpl._input.time.periods import Clock
from panelmpl._input.time.timeline import Timeline

_ARGUMENTS = ("first", "ref", "window")
# A date further before the data than this many times their span is likely a code.
_FAR = 10


@dataclass
class Event:
    """The `references` and the never treated share a level. A `window` pools what lies beyond.

    A cluster whose treatment begins after the `last` period of the data counts as never treated.
    """

    first: Expression
    references: list[int]
    window: list[int] | None
    last: float = np.inf

    @classmethod
    def parse(
        cls, call: ast.Call, parse: Callable[[str], Expression], scope: Mapping[str, Any]
    ) -> Event:
        given = dict(zip(_ARGUMENTS, call.args, strict=False)) | {
            k.arg or "": k.value for k in call.keywords
        }
        usage = f"Cannot read {ast.unparse(call)!r}. Write event(first, ref=-1, window=(-4, 4))"
        if "first" not in given or given.keys() - {*_ARGUMENTS} or len(call.args) > len(_ARGUMENTS):
            raise ValueError(f"{usage}.")
        first = parse(ast.unparse(given.pop("first")))
        try:
            settings = {name: eval(ast.unparse(own), {}, scope) for name, own in given.items()}
        except NameError as error:
            raise ValueError(f"{usage}: {error}.") from None
        references, window = np.ravel(settings.get("ref", -1)), settings.get("window")
        ends = np.ravel([0, 0] if window is None else window)
        if not (references.dtype.kind == ends.dtype.kind == "i" and len(ends) == 2):
            raise ValueError(f"{usage}, with whole numbers of periods.")
        if window is None:
            return cls(first, references.tolist(), None)
        if ends[0] >= ends[1] or (references != references.clip(*ends)).any():
            raise ValueError(f"{usage}, with a window from low to high that holds ref.")
        return cls(first, references.tolist(), ends.tolist())

    def program(self, name: str) -> str:
        return f"C(Q({name!r}), Treatment({self.references[0]}))"

    def starts(self, data: Columns, clock: Clock, learning: bool = False) -> Array:
        """Return the period in which each row's treatment begins; NaN if it never does."""
        first = (self.first.learn if learning else self.first.evaluate)(data).columns[0]
        first = first.rename(self.first.code).mask(
            first == np.inf if first.dtype.kind == "f" else first.isna()
        )
        if first.isna().all():
            return np.full(len(first), np.nan)
        if isinstance(first.dtype, pd.PeriodDtype) and clock.unit == "unit" and not clock.example:
            raise TypeError(f"{first.name!r} holds periods, but {clock.name!r} holds numbers.")
        starts = clock.periods(first)
        if len(unplaced := first[np.isnan(starts) & first.notna()].unique()):
            raise ValueError(
                f"{first.name!r} has the value {listing(unplaced)}, which is not one of "
                f"{clock.name!r}. Give the first treated period, or NaN for the never treated."
            )
        return starts

    def is_control(self, starts: Array, periods: Array) -> Mask:
        return np.asarray(~(starts <= np.maximum(periods, self.last)) & ~np.isnan(periods))

    def since(self, starts: Array, periods: Array) -> Array:
        """A treatment that begins between two waves counts from the later one."""
        since = np.where(self.is_control(starts, periods), np.nan, np.floor(periods - starts))
        return np.asarray(
            since if self.window is None else np.clip(since, self.window[0], self.window[1])
        )

    def levels(self, starts: Array, periods: Array) -> pd.Categorical:
        since = self.since(starts, periods)
        is_reference = np.isin(since, self.references) | self.is_control(starts, periods)
        codes, levels = pd.factorize(np.where(is_reference, self.references[0], since), sort=True)
        return pd.Categorical.from_codes(codes, levels.astype(np.int64))


def add_events(
    events: Mapping[str, Event], data: Columns, timeline: Timeline, clock: Clock
) -> list[str]:
    """Give the rows to fit their periods since each event, and return notes for the summary."""
    notes: list[str] = []
    for name, event in events.items():
        starts = event.starts(data, clock, learning=True)
        event.last = float(np.nanmax(timeline.periods))
        _check(event, starts, timeline, clock)
        data.put(name, event.levels(starts, timeline.periods))
        notes += _notes(name, event, starts[starts <= event.last], clock)
    return notes


def _check(event: Event, starts: Array, timeline: Timeline, clock: Clock) -> None:
    name, periods, rows = event.first.code, timeline.periods, timeline.order
    by_cluster = pd.Series(np.nan_to_num(starts[rows], nan=np.inf)).groupby(timeline.groups[rows])
    if not timeline.has_repeats and (count := int((by_cluster.min() < by_cluster.max()).sum())):
        raise ValueError(
            f"{name!r} changes within {count} clusters. It must hold the first treated period in "
            "all of a cluster's rows, the earlier ones too, and NaN if it is never treated."
        )
    low = np.nanmin(periods)
    is_code = starts < low - _FAR * (event.last - low + 1)
    if clock.unit == "unit" and clock.example is None:
        # Beside NaN, a zero in the first period can only be a date.
        is_early = starts < low if np.isnan(starts).any() else starts <= low
        is_code |= is_early & (starts <= clock.periods(pd.Series([0])))
    if is_code.any():
        raise ValueError(
            f"{name!r} is zero, negative or far before {clock.name!r} in {is_code.sum()} rows, "
            "which may be a date or a code. For the never treated, set it to NaN. Clusters that "
            "were treated from the start have no period before it, so leave them out."
        )


def _notes(name: str, event: Event, starts: Array, clock: Clock) -> Iterator[str]:
    pooled = " Each end of the window takes all the periods beyond it." * bool(event.window)
    yield (
        f"{name} counts periods from the first treated one, a period being {clock.period}. Effects "
        f"are against period {' and '.join(map(str, event.references))}.{pooled}"
    )
    if (count := len(np.unique(starts))) > 1:
        yield (
            f"Treatment begins in {count} different periods, and one path of effects is assumed "
            "for all these cohorts. If theirs differ, the estimates mix them, and even earlier "
            "periods can show an effect. To check, interact the term with a split of the cohorts."
        )
