"""Failures that are found at visits, and so are only known to lie in intervals.

I and new samples need the visits that a subject would have had, of which the data give two. A
common grid stands in for them, spaced by the intervals' median width. A subject that is seen once
has its own visit alone.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives, ScoreProduct, StartingValues
from panelmpl._engine.montecarlo import Draws, uniforms
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel
from panelmpl._families.base import Observations
from panelmpl._families.outcomes import outcome_weights
from panelmpl._families.survival.followed import Followed
from panelmpl._families.survival.lifetime import Times, survival_residuals

Key = tuple[int, ...]

# Of more visits, I takes so many, evenly spaced in log time.
_MOST_VISITS = 20
_JUST = 1e-9


def between(start: Derivatives, end: Derivatives, keys: Collection[Key]) -> Derivatives:
    """Differentiate the log of the chance of an interval, from the log survival at its ends."""
    gap, fails = {key: end[key] - start[key] for key in keys if key}, -np.expm1(end[()] - start[()])
    odds = 1 / fails - 1
    pulls = {key: odds * own for key, own in gap.items()}
    d = {key: start[key] - own for key, own in pulls.items()}
    for key in (key for key in gap if len(key) > 1):
        first, last = key[:1], key[-1:]
        if len(key) == 2:
            d[key] -= pulls[first] * (pulls[last] + gap[last])
        else:
            sums = pulls[0,] + gap[0,]
            d[key] -= pulls[0, 0] * (pulls[last] + gap[last]) + 2 * pulls[key[1:]] * sums
            d[key] -= pulls[0,] * sums * (2 * pulls[last] + gap[last])
    return d | {(): start[()] + np.log(fails)} if () in keys else d


class Intervals(Followed):
    """Any `law`, with failures of which some are exact and some are not."""

    bias_per_censored = 0.3

    def __init__(self, law: Followed) -> None:
        self._law, self.harmless = law, law.harmless
        self.parameters, self.ratios, self.notes = law.parameters, law.ratios, law.notes
        side = int(np.sign(law.harmless))
        self.reasons = {side: "no event", -side: "every event before the first visit"}

    def log_survival(
        self, indices: Sequence[Array], log_time: Array, is_brief: bool = False
    ) -> Derivatives:
        return self._law.log_survival(indices, log_time, is_brief)

    def log_time_at(self, indices: Sequence[Array], exposure: Array) -> Array:
        return self._law.log_time_at(indices, exposure)

    def log_hazard(self, indices: Sequence[Array], log_time: Array) -> Array:
        return self._law.log_hazard(indices, log_time)

    def log_mean_time(self, indices: Sequence[Array], log_time: Array) -> Array:
        return self._law.log_mean_time(indices, log_time)

    def sharpest(self, indices: Sequence[Array]) -> float:
        return self._law.sharpest(indices)

    def for_data(self, y: Times, clusters: Clusters) -> Self:
        """A failure that is found at a visit does not show whether that was to be the last."""
        family = super().for_data(
            replace(y, log_time=y.log_time - _JUST * _are_intervals(y)), clusters
        )
        for name in ("_width", "_visits", "_share_seen_once"):
            vars(family).pop(name, None)
        return family

    def uncensored_share(self, shape: float, sizes: Array) -> Array:
        return np.full(len(sizes), 0.1)

    def tallies(self, y: Times) -> dict[str, int]:
        return {"Events": int(y.event.sum()), "In intervals": int(_are_intervals(y).sum())}

    def intercept_limits(self, y: Times, clusters: Clusters) -> Array:
        has_start = clusters.max(_lower(y) != -np.inf)
        return np.where(has_start, super().intercept_limits(y, clusters), -self.harmless)

    def starting_values(
        self, y: Times, columns: Array, offset: Array, clusters: Clusters
    ) -> StartingValues:
        """A cluster's midpoints may all be equal, so they are scattered in their intervals."""
        shares = np.arange(len(y)) * 0.6180339887498949 % 1
        return self._law.starting_values(_inside(y, 0.25 + shares / 2), columns, offset, clusters)

    def rough_intercepts(self, y: Times, eta: Array, clusters: Clusters) -> Array:
        return self._law.rough_intercepts(_inside(y, 0.5), eta, clusters)

    def derivatives(self, y: Times, indices: Sequence[Array]) -> Derivatives:
        return self._terms(y, indices, lambda key: True)

    def two_derivatives(self, y: Times, indices: Sequence[Array]) -> Derivatives:
        return self._terms(y, indices, lambda key: len(key) < 3)

    def score(self, eta: Array, given: Sequence[Any]) -> tuple[Array, Array]:
        d = self._terms(given[0], [eta, *given[1:]], lambda key: key in [(0,), (0, 0)])
        return d[0,], d[0, 0]

    def _terms(
        self, y: Times, indices: Sequence[Array], is_wanted: Callable[[Key], bool]
    ) -> Derivatives:
        is_interval, (eta, *others) = _are_intervals(y), indices
        at_end = self.log_survival(indices, y.log_time)
        d = {key: np.array(own) for key, own in at_end.items() if is_wanted(key)}
        rows, exact = np.flatnonzero(is_interval), np.flatnonzero(~is_interval & (y.event > 0))
        start = self.log_survival([eta[..., rows], *others], _lower(y)[rows])
        end, penalty = {key: at_end[key][..., rows] for key in {(), *d}}, self._law.penalty(indices)
        for key, own in between(start, end, d).items():
            d[key][..., rows] = own + penalty.get(key, 0.0)
        if len(exact):
            of_exact = self._law.derivatives(y.take(exact), [eta[..., exact], *others])
            for key, own in d.items():
                own[..., exact] = of_exact[key]
        return d

    def residuals(self, observed: Observations, indices: Sequence[Array]) -> dict[str, Array]:
        """A failure's cumulative hazard is its mean within the interval."""
        y = self.encode(observed)
        start, end = (self.exposure(indices, own) for own in (_lower(y), y.log_time))
        inside = start + 1 - (end - start) / np.expm1(end - start)
        return survival_residuals(y.event, np.where(_are_intervals(y), inside, end))

    @cached_property
    def _width(self) -> float:
        y = self.follow_up.y
        widths = (np.exp(y.log_time) - np.exp(_lower(y)))[_are_intervals(y)]
        return float(np.median(widths)) if len(widths) else float(np.exp(y.log_time.min()))

    @cached_property
    def _visits(self) -> Array:
        numbers = np.rint(np.exp(self.follow_up.y.log_time) / self._width).clip(1)
        if numbers.max() <= _MOST_VISITS:
            return self._width * np.arange(1, numbers.max() + 1)
        first = np.quantile(numbers, 0.02, method="lower")
        return self._width * np.unique(np.rint(np.geomspace(first, numbers.max(), _MOST_VISITS)))

    def _are_late(self, y: Times) -> Mask:
        """Mark the failures that were found after the grid's first visit."""
        return _are_intervals(y) & (np.exp(y.log_time) > 1.5 * self._width)

    @cached_property
    def _share_seen_once(self) -> float:
        """The share of late failures with no earlier visit, or of all if none is late."""
        y = self.follow_up.y
        late = self._are_late(y)
        return float(np.isneginf(_lower(y)[late if late.any() else y.event > 0]).mean())

    def _chance_seen_once(self, y: Times) -> Array:
        is_first = np.isneginf(_lower(y))
        share = self._share_seen_once * (is_first | (y.event == 0))
        return np.where(is_first & self._are_late(y), 1.0, share)

    def resample(
        self, rng: np.random.Generator, y: Times, indices: Sequence[Array]
    ) -> tuple[Integers, Times]:
        """A failure that was seen exactly would be so again. The last visit ends the follow-up."""
        limit = self.follow_up.censoring.draw(rng, 1, y)[0].clip(
            max=self.follow_up.y.log_time.max()
        )
        is_once = rng.random(len(y)) < self._chance_seen_once(y)
        limit = np.where(is_once, y.log_time, limit)
        event = (failure := self._law.draw_log_times(rng, indices)) <= limit
        is_interval = event & (_are_intervals(y) | (y.event == 0))
        before = np.floor(np.exp(failure) / self._width)
        with np.errstate(divide="ignore"):
            lower, upper = np.log(self._width * before), np.log(self._width * (before + 1))
        lower[is_once], upper[is_once] = -np.inf, np.inf
        return np.arange(len(y)), replace(
            y,
            log_time=np.minimum(np.where(is_interval, upper, failure), limit),
            event=1.0 * event,
            lower=np.where(is_interval, lower, np.nan),
        )

    def _outcomes(
        self, schedules: list[Array], indices: Sequence[Array], keys: Collection[Key]
    ) -> Iterator[Derivatives]:
        """Yield for each visit the terms of a failure found at it, and of its being the last."""
        for log_visits in schedules:
            start: Derivatives = dict.fromkeys([(), *keys], np.zeros(1))
            for log_visit in log_visits:
                end = self.log_survival(indices, log_visit, is_brief=True)
                yield between(start, end, keys)
                yield (start := end)

    def score_product(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None
    ) -> ScoreProduct:
        y, schedules = panel.y, [np.log(self._visits)[:, None]]
        # A subject attends a visit if it is followed to halfway from the last.
        halfway = np.log(np.append(1e-300, (self._visits[1:] + self._visits[:-1]) / 2))[:, None]
        attends = np.where(
            y.event > 0, self.follow_up.censoring.reaching(y, halfway), halfway <= y.log_time
        )
        attends *= 1 - (once := self._chance_seen_once(y))
        shares = [*np.hstack([attends, -np.diff(attends, axis=0, append=0.0)]).reshape(-1, len(y))]
        if once.any():
            schedules, shares = [*schedules, y.log_time[None]], [*shares, once, once]
        at_ml = np.array([(d[()], d[0,]) for d in self._outcomes(schedules, fitted, [(), (0,)])])
        chances = np.nan_to_num(np.exp(at_ml[:, 0])) * shares
        is_possible = chances > 1e-12
        scores, ends = np.where(is_possible, at_ml[:, 1], 0.0), chances.cumsum(axis=0)

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> list[Mask]:
            below = uniforms(rng, size, rows.stop - rows.start) < ends[:, None, rows]
            return [below[0], *(below[1:] & ~below[:-1])]

        weights = outcome_weights(chances * scores, scores, simulate, panel.clusters, draws)

        def product(indices: Sequence[Array]) -> Derivatives:
            keys = [(), *((a,) for a in range(len(indices)))]
            sums: Derivatives = {key: np.zeros((weights.shape[1], len(y))) for key in keys}
            outcomes = self._outcomes(schedules, indices, [*keys[1:], *((0, *k) for k in keys[1:])])
            for d, weight, can_occur in zip(outcomes, weights, is_possible, strict=True):
                for key, own in sums.items():
                    own += weight * np.where(can_occur, d[0, *key], 0.0)
            return sums

        return product


def _lower(y: Times) -> Array:
    return np.full(len(y), np.nan) if y.lower is None else y.lower


def _are_intervals(y: Times) -> Mask:
    return ~np.isnan(_lower(y))


def _inside(y: Times, shares: Array | float) -> Times:
    inside = np.log(np.exp(_lower(y)) * (1 - shares) + np.exp(y.log_time) * shares)
    return replace(y, log_time=np.where(_are_intervals(y), inside, y.log_time), lower=None)
