"""Rows that are followed from time zero until they fail or are censored."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives
from panelmpl._engine.montecarlo import Draws, simulated_moments
from panelmpl._engine.panels.panel import Panel
from panelmpl._families.survival.failure_time import FailureTime, law_of
from panelmpl._families.survival.follow_up.censoring import Censoring, kaplan_meier
from panelmpl._families.survival.lifetime import Lifetime, Times

# Functions of a residual and an event indicator that a row's score is a combination of.
Features = Callable[[Array, Array], Iterable[Array]]

SPACING = 0.2
_GAUSS_POINTS, _GAUSS_WEIGHTS = legendre.leggauss(5)


class FromOrigin:
    """`y` holds every row, those of clusters with no event too: the censoring curve needs them."""

    def __init__(self, law: Lifetime, y: Times, weights: Array) -> None:
        self.lifetime, self.y, self._weights = law, y, np.broadcast_to(weights, len(y))

    @property
    def law(self) -> FailureTime:
        """The moments are for a law that covariates accelerate."""
        return law_of(self.lifetime)

    @cached_property
    def censoring(self) -> Censoring:
        columns = [self.y.log_entry, self.y.log_time, self._is_censored, self._weights]
        return Censoring(self.y, lambda rows: kaplan_meier(*(own[rows] for own in columns)))

    @property
    def _is_censored(self) -> Mask:
        return np.asarray(self.y.event == 0)

    def censoring_residuals(self, rows: Integers) -> Array | None:
        """Return 1 for each censored row, and its expectation, if a censoring law is used."""
        expected = self.censoring.exposure(self.y.take(rows), self.y.log_entry[rows])
        return np.array([self._is_censored[rows], expected])

    @property
    def share_censored(self) -> float:
        return float(np.mean(self.y.event == 0))

    @cached_property
    def spread_of_censoring(self) -> float:
        """The standard deviation, over the rows, of the share censored in their groups."""
        groups = self.y.censoring_group
        if not groups.any():
            return 0.0
        shares = np.bincount(groups, self._is_censored)[groups] / np.bincount(groups)[groups]
        return float(shares.std())

    @property
    def share_late(self) -> float:
        return 0.0

    @property
    def tallies(self) -> dict[str, int]:
        return {}

    def support(self, panel: Panel, fitted: Sequence[Array]) -> tuple[float, float]:
        """Return the range of the residuals that the moments involve."""
        return self.law.support(fitted[1].item())

    def adjustable(self, panel: Panel, fitted: Sequence[Array]) -> Mask:
        return np.ones(len(panel.clusters), dtype=bool)

    def resample(
        self, rng: np.random.Generator, y: Times, indices: Sequence[Array]
    ) -> tuple[Integers, Times]:
        limit = self.censoring.sampler(y)(rng, 1, slice(0, len(y)))[0]
        failure = self.lifetime.draw_log_times(rng, indices)
        return np.arange(len(limit)), replace(
            y, log_time=np.minimum(failure, limit), event=1.0 * (failure <= limit)
        )

    def exact_moments(self, features: Features, panel: Panel, fitted: Sequence[Array]) -> Array:
        """Return the means of features times the score at the ML fit, by feature and row."""
        spacing = SPACING * self.law.core(fitted[1].item())[1]
        _, beyond, later = self._tabulated(features, [1], panel.y, fitted, spacing)
        return np.asarray(beyond[:, :1] + later)

    def simulated_moments(
        self, features: Features, count: int, panel: Panel, fitted: Sequence[Array], draws: Draws
    ) -> Array:
        draw_limits = self.censoring.sampler(panel.y)
        location, shape = fitted[0].astype(np.float32), fitted[1].item()

        def simulate(
            rng: np.random.Generator, size: int, rows: slice
        ) -> tuple[Array, Iterable[Array]]:
            failure = self.law.draw_residuals(rng, size, rows.stop - rows.start, shape)
            limit = draw_limits(rng, size, rows)
            limit -= location[rows]
            event = failure <= limit
            residual = np.minimum(failure, limit, out=limit)
            score = self.law.simulated_score(residual, event, shape).astype(np.float32, copy=False)
            return score, features(residual, event.astype(np.float32))

        return simulated_moments(simulate, count, panel.clusters, draws)

    def _tabulated(
        self,
        features: Features,
        powers: list[int],
        y: Times,
        fitted: Sequence[Array],
        spacing: float,
    ) -> tuple[int, Array, Array]:
        """Take the means of the features times each of the `powers` of the score.

        Return a grid's lowest point, the part of those means that comes from failures beyond
        each point if nothing is censored, and what each row's censoring adds.
        """
        law, (location, shape) = self.law, fitted
        low, high = law.support(shape.item())
        earliest_event = (y.log_time - location).min(initial=low, where=y.event > 0)
        lowest = int(max(earliest_event, low - 1000 * spacing) / spacing) - 8
        grid = spacing * np.arange(lowest, int(high / spacing) + 2)

        def weighted(terms: Derivatives, residual: Array, event: float) -> Array:
            values = feature_values(features, residual, event) * np.exp(terms[()])
            return np.concatenate([values * terms[0,] ** power for power in powers])

        inside = grid[:, None] + spacing * (_GAUSS_POINTS + 1) / 2
        cells = weighted(law.event_terms(inside, shape), inside, 1.0) @ _GAUSS_WEIGHTS
        beyond = np.cumsum(cells[:, ::-1], axis=1)[:, ::-1] * spacing / 2
        table = weighted(law.censored_terms(grid, shape), grid, 0.0) - beyond
        table[:, -1] = 0.0
        return lowest, beyond, self.censoring.average(spacing, table.T.copy(), lowest, y, location)


def feature_values(features: Features, residual: Array, event: float) -> Array:
    """Features reuse their memory, so each is copied as it comes."""
    values: Iterator[Array] = iter(features(residual, np.full(residual.shape, event)))
    return np.array([feature.copy() for feature in values])
