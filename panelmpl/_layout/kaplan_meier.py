"""The Kaplan-Meier curve of some rows, against which fitted curves are drawn and checked."""

from collections.abc import Callable

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelmpl._arrays import Array, Mask
from panelmpl._errors import warn
from panelmpl._layout.layout import Layout
from panelmpl._layout.rows import observations

_FEWEST_AT_RISK = 10
# In Greenwood's errors, which overstate the noise in a gap from a curve fitted to the same rows.
_BEYOND_CHANCE = 3.0
_NOTICEABLE, _CHECKPOINTS = 0.02, 12


class KaplanMeier:
    """`times` are those at which a row ends, and `survival` is the curve just after each.

    It `is_valid` unless failures are only known to lie in intervals.
    """

    def __init__(self, layout: Layout, chosen: Mask, is_weighted: bool = True) -> None:
        rows, self.is_valid = np.flatnonzero(chosen), layout.sample.lower is None
        seen, self._clusters = observations(layout.sample, rows), layout.sample.groups[rows]
        self.times, self._last = np.unique(seen.response, return_inverse=True)
        entry = np.zeros(len(rows)) if seen.entry is None else seen.entry
        self._first, self._events = np.searchsorted(self.times, entry, "right"), seen.status
        self._weights = np.ones(len(rows))
        if is_weighted or layout.as_repeats:
            self._weights = layout.weights_by_row[rows]
        self._repeats = self._weights if layout.as_repeats else np.ones(len(rows))
        self._total = np.maximum(self._at_risk(self._weights), 1e-300)
        ended = np.bincount(self._last, self._weights * self._events)
        self._hazard = np.minimum(ended / self._total, 1.0)
        self.survival = np.cumprod(1 - self._hazard)

    def _at_risk(self, weights: Array) -> Array:
        count = len(self.times) + 1
        moves = np.bincount(self._first, weights, count)
        return np.cumsum(moves - np.bincount(self._last + 1, weights, count))[:-1]

    @property
    def steps(self) -> Array:
        return np.array([np.append(0.0, self.times), np.append(1.0, self.survival)])

    def before(self, times: Array) -> Array:
        return np.asarray(self.steps[1, np.searchsorted(self.times, times)])

    def relative_errors(self, times: Array, over_clusters: bool) -> Array:
        """Return the cumulative hazard's error, over clusters or rows, as a share of that hazard.

        Before the first event the share is one, as it is just after it.
        """
        expected = np.append(0.0, np.cumsum(self._hazard / self._total))
        observed, errors = self._events / self._total[self._last], []
        ends = np.searchsorted(self.times, times, "right")
        units = self._clusters if over_clusters else np.arange(len(self._clusters))
        for end in ends:
            exposed = expected[np.minimum(self._last + 1, end)]
            exposed -= expected[np.minimum(self._first, end)]
            pulls = (observed * (self._last < end) - exposed) * self._weights
            errors.append(np.linalg.norm(np.bincount(units, pulls / self._repeats**0.5)))
        hazards = np.append(0.0, np.cumsum(self._hazard))[ends]
        return np.asarray(np.divide(errors, hazards, np.ones(len(ends)), where=hazards > 0))

    def checkpoints(self, count: int) -> Array:
        """Return a time at which enough rows are at risk, and then `count` later ones."""
        is_firm = self._at_risk(self._repeats) >= _FEWEST_AT_RISK
        if not len(events := self.times[is_firm & (self._hazard > 0)]):
            return np.empty(0)
        later = np.quantile(events, np.linspace(0, 1, count + 1)[1:], method="higher")
        return np.append(np.nextafter(events[0], 0) * (self._first.max() > 0), later)

    def clear_gaps(self, checkpoints: Array, curve: Array) -> Array:
        """Return a curve less this one at the later checkpoints; zero where that may be chance.

        Both are taken given survival to the first, since too few rows may have entered before it.
        """
        places = np.searchsorted(self.times, checkpoints, "right")
        hazard = self._hazard * (np.arange(len(self.times)) >= places[0])
        ours = np.append(1.0, np.cumprod(1 - hazard))[places]
        inflation = self._at_risk(self._weights**2 / self._repeats) / self._total
        variance = np.cumsum(hazard * inflation / self._total / np.maximum(1 - hazard, 0.5))
        theirs = curve / curve[0]
        noise = np.maximum(ours, theirs) * np.sqrt(np.append(0.0, variance)[places])
        return np.where(np.abs(theirs - ours) > _BEYOND_CHANCE * noise, theirs - ours, 0.0)


def warn_of_departure(
    steps: KaplanMeier, curve: Callable[[Array], Array], subject: str, remedy: str
) -> None:
    if not steps.is_valid or not len(times := steps.checkpoints(_CHECKPOINTS)):
        return
    gaps = steps.clear_gaps(times, curve(times))
    if abs(gaps[worst := np.abs(gaps).argmax()]) > _NOTICEABLE:
        warn(
            f"{subject} departs from the Kaplan-Meier curve by more than chance: by "
            f"{gaps[worst]:+.2f} at time {times[worst]:.3g}. {remedy}",
            SpecificationWarning,
        )
