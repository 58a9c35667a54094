"""Make a subject's survival rows join exactly, where the file has them join only nearly.

The correction follows a subject from one row to the next, which it finds by the time at which
they meet. A rule for the near misses is believed if it joins far more rows than it does when it
is aimed a little to either side.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._errors import warn

_SINGLE_PRECISION = 3e-7
# As shares of the median length of a row.
_SLIGHT, _NEAR, _WIDEST_GAP = 0.01, 0.1, 0.25
_SIGNIFICANT, _LEAST_SHARE, _NEARLY_ALL = 3.5, 0.1, 0.9
_PROBED_ROWS = 20_000


@dataclass(frozen=True)
class _Rule:
    """A row enters `gap` after the last one ends, to within `tolerance`."""

    gap: float
    tolerance: float


_EXACT = _Rule(0.0, 0.0)


class Joins:
    """Rows (`entry`, `stop`], of which only those of one `owner` can join."""

    def __init__(self, owners: Integers, entry: Array, stop: Array, is_event: Mask) -> None:
        self._owners, self._entry, self._stop, self._is_event = owners, entry, stop, is_event
        self._late = np.flatnonzero(entry > 0)
        self._length = float(np.median(np.abs(stop - entry)))
        # Complex numbers sort by their real part first.
        self._ends, self._n_ending = np.unique(owners + 1j * stop, return_counts=True)
        times = pd.factorize(self._ends.imag)[0]
        self._commonness = np.bincount(times, self._n_ending)[times]

    @cached_property
    def _exact(self) -> Array:
        return self.ends_by(_EXACT)

    def ends_by(self, rule: _Rule, aside: float = 0.0) -> Array:
        """Return the end that each late row would continue, or NaN. No row is continued twice.

        Of several, it is the time at which most rows end, and then the nearest.
        """
        owners, entry = self._owners[self._late], self._entry[self._late]
        aim = entry - rule.gap + aside
        near = np.searchsorted(self._ends, owners + 1j * aim) + np.arange(-2, 2)[:, None]
        ends = self._ends[near := near.clip(0, len(self._ends) - 1)]
        misses = np.abs(ends.imag - aim) / (rule.tolerance + _SINGLE_PRECISION * entry)
        fits = (ends.real == owners) & (misses <= 1) & (ends.imag < self._stop[self._late])
        merit = np.where(misses == 0, np.inf, self._commonness[near] - misses / 2)
        best = np.take_along_axis(near, np.where(fits, merit, -1.0).argmax(axis=0)[None], 0)[0]
        best[~fits.any(axis=0)] = -1
        earlier = pd.Series(best).groupby(best).cumcount().to_numpy()
        return np.where(
            (best >= 0) & (earlier < self._n_ending[best]), self._ends[best].imag, np.nan
        )

    def gain(self, rule: _Rule) -> int:
        """Return how many more rows the rule joins than chance does, if that is plain."""
        step, least = max(rule.gap, 2.5 * rule.tolerance), _LEAST_SHARE * len(self._late)
        counted = np.isnan(self._exact) | bool(rule.gap)
        joins = np.isfinite(self.ends_by(rule)) & counted
        if joins.sum() <= least:
            return 0
        asides = (-step, -2 * step) if rule.gap else (-step, step)
        by_chance = max((np.isfinite(self.ends_by(rule, a)) & counted for a in asides), key=np.sum)
        gain, noise = int(joins.sum() - by_chance.sum()), np.sqrt(np.sum(joins != by_chance))
        return gain * bool(gain > max(_SIGNIFICANT * noise, least, by_chance.sum()))

    def rules(self) -> Iterator[_Rule]:
        """Yield those that may be applied, the strictest first."""
        if (gap := self.commonest_gap()) and self._is_only_counting(gap):
            yield _Rule(gap, 1e-3 * gap)
        yield from (_Rule(0.0, _SLIGHT * self._length / 10**k) for k in (3, 2, 1, 0))
        for times in (self._entry[self._late], self._stop):
            units = (10.0**-k for k in range(7) if _are_multiples(times, 10.0**-k))
            unit = next(units, np.inf)
            if unit <= _NEAR * self._length:
                yield from (_Rule(0.0, share * unit) for share in (0.501, 0.999))

    def loose_rules(self) -> list[_Rule]:
        gap = self.commonest_gap()
        near = [_Rule(0.0, share * self._length) for share in (_NEAR / 3, _NEAR)]
        return near + [_Rule(gap, 1e-3 * gap)] * bool(gap)

    def commonest_gap(self) -> float:
        owners, entry = self._owners[self._late], self._entry[self._late]
        before = np.searchsorted(self._ends, owners + 1j * entry * (1 - _SINGLE_PRECISION)) - 1
        gaps = (entry - self._ends[before].imag)[
            (self._ends[before].real == owners) & (before >= 0)
        ]
        gaps = gaps[gaps <= _WIDEST_GAP * self._length]
        if not len(gaps):
            return 0.0
        bins = np.rint(100 * np.log(gaps))
        distinct, counts = np.unique(bins, return_counts=True)
        return float(np.median(gaps[bins == distinct[counts.argmax()]]))

    def _is_only_counting(self, gap: float) -> bool:
        """A gap of one day comes of counting both ends. A longer one after events is a washout."""
        if np.isclose(gap, 1, 1e-3) or gap <= _SLIGHT * self._length:
            return True
        ends = self.ends_by(_Rule(gap, 1e-3 * gap))
        after_events = np.isin(
            self._owners[self._late] + 1j * ends, (self._owners + 1j * self._stop)[self._is_event]
        )
        return bool(after_events.sum() < _NEARLY_ALL * np.isfinite(ends).sum())

    def entries_by(self, rule: _Rule) -> Array:
        entry, ends = self._entry.copy(), self.ends_by(rule)
        if rule.gap:
            # A row of no length is left for the user to recode.
            ends[entry[self._late] >= self._stop[self._late]] = np.nan
            if np.isfinite(self._exact).sum() > np.isfinite(ends).sum():
                ends = np.where(np.isnan(self._exact), ends, self._exact)
            if len(self._late) == len(entry):
                ends[np.isclose(entry, rule.gap, 1e-3) & (entry < self._stop)] = 0.0
        entry[self._late] = np.where(np.isnan(ends), entry[self._late], ends)
        return entry


def _are_multiples(times: Array, unit: float) -> bool:
    counts = times / unit
    return bool((np.abs(counts - np.rint(counts)) <= 1e-6 + _SINGLE_PRECISION * counts).all())


def joined(
    owners: Integers, entry: Array, stop: Array, is_event: Mask, are_subjects: bool
) -> tuple[Array, list[str]]:
    """Return the entries with the near misses closed, and a note of that.

    Unless the owners `are_subjects`, also warn of many rows that look as if they should join.
    """
    probed = (owners - owners[0]) % (1 + len(owners) // _PROBED_ROWS) == 0

    def probe(entries: Array) -> Joins:
        return Joins(owners[probed], entries[probed], stop[probed], is_event[probed])

    some, notes = probe(entry), []
    gains = {rule: some.gain(rule) for rule in some.rules()}
    most = max(gains.values())
    rule = next((r for r, gain in gains.items() if gain > 0.99 * most), _EXACT)
    if most or (some.entries_by(rule) != entry[probed]).any():
        new = Joins(owners, entry, stop, is_event).entries_by(rule)
        if most:
            why = f"entered {rule.gap:.3g} later" if rule.gap else "differed from it by rounding"
            moved = np.sum(new != entry)
            notes.append(f"{moved} rows were made to start where the last one ended; they {why}.")
        entry, some = new, probe(new)
    left = 0 if are_subjects else max(map(some.gain, some.loose_rules()))
    if left > _LEAST_SHARE * probed.sum():
        notes.append(
            f"About {left / probed.sum():.0%} of the rows enter close to where another of their "
            "cluster ends, but not at it, so each is taken as a new subject. If they continue a "
            "subject's history, that loses the correction. Name the subjects with subjects=."
        )
        warn(notes[-1], ValueWarning)
    return entry, notes
