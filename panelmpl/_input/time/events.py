"""`event(first)` and `att(first)` in a formula: the effects of a treatment, from when it began.

The rows that begin in one period are a cohort, and a cohort's rows in one period are a cell.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._errors import listing
from panelmpl._input.arguments import flag
from panelmpl._input.columns.frames import Columns
from panelmpl._input.formulas.expressions import Expression
from panelmpl._input.time.periods import Clock
from panelmpl._input.time.timeline import Timeline

_USAGES = {
    "event": (("first", "ref", "window", "pooled"), "event(first, ref=-1, window=(-4, 4))"),
    "att": (("first",), "att(first)"),
}
FUNCTIONS = tuple(_USAGES)
# A date further before the data than this many times their span is likely a code.
_FAR = 10


@dataclass
class Cells:
    """Each cell's cohort, by its first period in `starts` and by the user's value in `labels`.

    Cell 0 stands for all the rows that have no effect. A parameter is the mean over the cells of
    one of the `strata`, with these `weights`. A cell that is left out has the stratum -1.
    """

    starts: Array
    labels: pd.Index
    since: Array
    strata: Integers
    weights: Array

    @property
    def shares(self) -> Array:
        """A line for each stratum, with its shares of the cells after the first."""
        weights = (self.strata[1:] == np.arange(self.strata.max() + 1)[:, None]) * self.weights[1:]
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    @property
    def are_staggered(self) -> bool:
        return len(np.unique(self.starts[1:])) > 1


@dataclass
class Event:
    """The `references` and the never treated share a level. A `window` pools what lies beyond.

    `att` has no references, and is one for a treated row. Each of the `cells` has an effect of its
    own, unless they are `pooled`. A cluster whose treatment begins after the `last` period that is
    fitted counts as never treated. The treated are set `against_controls` by effects of time.
    """

    first: Expression
    references: list[int]
    window: list[int] | None
    last: float = np.inf
    pooled: bool = False
    against_controls: bool = False
    cells: Cells | None = None

    @classmethod
    def parse(
        cls, call: ast.Call, parse: Callable[[str], Expression], scope: Mapping[str, Any]
    ) -> Event:
        arguments, example = _USAGES[function := ast.unparse(call.func)]
        given = dict(zip(arguments, call.args, strict=False)) | {
            k.arg or "": k.value for k in call.keywords
        }
        usage = f"Cannot read {ast.unparse(call)!r}. Write {example}"
        if "first" not in given or given.keys() - {*arguments} or len(call.args) > len(arguments):
            raise ValueError(f"{usage}.")
        first = parse(ast.unparse(given.pop("first")))
        if function == "att":
            return cls(first, [], None)
        try:
            settings = {name: eval(ast.unparse(own), {}, scope) for name, own in given.items()}
        except NameError as error:
            raise ValueError(f"{usage}: {error}.") from None
        references, window = np.ravel(settings.get("ref", -1)), settings.get("window")
        ends = np.ravel([0, 0] if window is None else window)
        if not (references.dtype.kind == ends.dtype.kind == "i" and len(ends) == 2):
            raise ValueError(f"{usage}, with whole numbers of periods.")
        pooled = flag("pooled", settings.get("pooled", False))
        if window is None:
            return cls(first, references.tolist(), None, pooled=pooled)
        if ends[0] >= ends[1] or (references != references.clip(*ends)).any():
            raise ValueError(f"{usage}, with a window from low to high that holds ref.")
        return cls(first, references.tolist(), ends.tolist(), pooled=pooled)

    @property
    def is_att(self) -> bool:
        return not self.references

    def program(self, name: str) -> str:
        column = f"Q({name!r})"
        return column if self.is_att else f"C({column}, Treatment({self.references[0]}))"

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

    def has_effect(self, starts: Array, periods: Array) -> Mask:
        since = self.since(starts, periods)
        return np.asarray(since >= 0 if self.is_att else ~np.isin(since, self.references)) & (
            ~np.isnan(since)
        )

    def column(self, starts: Array, periods: Array) -> pd.Categorical | Array:
        """Return what the term reads: the period since the start, or for `att` a dummy."""
        since, has_effect = self.since(starts, periods), self.has_effect(starts, periods)
        if self.is_att:
            return np.where(np.isnan(periods), np.nan, 1.0 * has_effect)
        is_reference = ~has_effect & ~np.isnan(periods)
        codes, levels = pd.factorize(np.where(is_reference, self.references[0], since), sort=True)
        return pd.Categorical.from_codes(codes, levels.astype(np.int64))

    def cell_keys(self, starts: Array, periods: Array, are_staggered: bool) -> Array:
        """Return each row's cohort plus i times its period since.

        A window's end would let the earlier cohorts serve as controls, so it joins no cells.
        """
        since = np.floor(periods - starts) if are_staggered else self.since(starts, periods)
        return np.asarray(np.ceil(starts) + 1j * since)

    def cell_codes(self, starts: Array, periods: Array) -> Integers:
        """Return each row's cell, or -1 if it is not known."""
        cells = self.cells
        assert cells is not None
        codes, rows = np.where(np.isnan(periods), -1, 0), self.has_effect(starts, periods)
        known = (cells.starts + 1j * cells.since)[1:]
        keys = self.cell_keys(starts[rows], periods[rows], cells.are_staggered)
        places = np.searchsorted(known, keys).clip(max=len(known) - 1)
        codes[rows] = np.where(known[places] == keys, places + 1, -1)
        return codes


def cell_key(name: str) -> str:
    """Return the key of a term's cells among the values of factors. No formula can spell it."""
    return f"<cells of {name}>"


def add_events(
    events: Mapping[str, Event], data: Columns, timeline: Timeline, clock: Clock
) -> list[str]:
    """Give the rows to fit their periods since each event, and return notes for the summary."""
    notes: list[str] = []
    for name, event in events.items():
        starts = event.starts(data, clock, learning=True)
        event.last = float(np.nanmax(timeline.periods))
        _check(event, starts, timeline, clock)
        data.put(name, event.column(starts, timeline.periods))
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
            "which may be a date or a code. For the never treated, set it to NaN. For those "
            "treated before the data begin, give the period before the first."
        )


def _notes(name: str, event: Event, starts: Array, clock: Clock) -> Iterator[str]:
    are_staggered = (count := len(np.unique(np.ceil(starts)))) > 1
    if event.is_att:
        yield (
            f"{name} is the mean effect over the treated rows. Each cohort has its own in each "
            "period, and the rows not yet treated are the controls."
        )
        return
    ends = " Each end of the window takes all the periods beyond it." * bool(event.window)
    means = " Each is a mean over the cohorts, by their rows." * (are_staggered > event.pooled)
    yield (
        f"{name} counts periods from the first treated one, a period being {clock.period}. Effects "
        f"are against period {' and '.join(map(str, event.references))}.{means}{ends}"
    )
    if are_staggered and event.pooled:
        yield (
            f"Treatment begins in {count} different periods, and one path of effects is assumed "
            "for all these cohorts. If theirs differ, the estimates mix them, and even earlier "
            "periods can show an effect. Without pooled=True each has its own."
        )
