"""The likelihood of censored failure times, and its expected score product."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev, legendre

from panelmpl._arrays import Array, Mask
from panelmpl._engine.clusters import Clusters
from panelmpl._engine.density import Derivatives, ScoreProduct, StartingValues
from panelmpl._engine.montecarlo import Draws, simulated_moments
from panelmpl._engine.panel import BLOCK_ROWS, Panel
from panelmpl._families.censoring import CensoringLaw, kaplan_meier
from panelmpl._families.censoring_average import CensoringAverage
from panelmpl._families.failure_time import FailureTime
from panelmpl._families.least_squares import within_least_squares

# Functions of a residual and an event indicator that a row's score is a combination of.
Features = Callable[[Array, Array], Iterable[Array]]

_SPACING = 0.2
_GAUSS_POINTS, _GAUSS_WEIGHTS = legendre.leggauss(5)
_DEGREES = 28
_NODES = chebyshev.chebpts1(_DEGREES)
_MOMENTS_TO_WEIGHTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREES - 1)).T


class Survival(FailureTime):
    """A failure-time law under right censoring of unknown law."""

    censoring: Callable[[], CensoringLaw]
    _average: CensoringAverage | None = None

    def for_data(self, y: Array) -> Self:
        # The censoring curve uses every row, those of clusters with no event too.
        family = type(self)()
        family.censoring = cache(lambda: kaplan_meier(*y))
        return family

    def intercept_limits(self, y: Array, clusters: Clusters) -> Array:
        return np.where(clusters.max(y[1] > 0), 0.0, np.inf)

    def starting_values(
        self, y: Array, columns: Array, offset: Array, clusters: Clusters
    ) -> StartingValues:
        slopes, deviation = within_least_squares(y[0] - offset, columns, clusters)
        shape = self.shape_for(deviation)
        return StartingValues(slopes, deviation, (shape,), (shape,))

    def rough_intercepts(self, y: Array, eta: Array, clusters: Clusters) -> Array:
        return clusters.mean(y[0] - eta)

    def derivatives(self, y: Array, indices: Sequence[Array]) -> Derivatives:
        d = self.terms(y[0] - indices[0], y[1] > 0, indices[1])
        d[()] = d[()] - y[1] * y[0]
        return d

    def terms(self, residual: Array, event: Mask, shape: Array) -> Derivatives:
        flat = residual.ravel()
        events, others = np.flatnonzero(event), np.flatnonzero(~event)
        observed = self.event_terms(flat[events], shape)
        censored = self.censored_terms(flat[others], shape)
        merged = {key: np.empty(flat.shape) for key in observed}
        for key, values in merged.items():
            values[events], values[others] = observed[key], censored[key]
        return {key: values.reshape(residual.shape) for key, values in merged.items()}

    def simulated_score(self, residual: Array, event: Mask, shape: float) -> Array:
        return self.terms(residual.astype(float), event, np.array(shape))[0,]

    def sample(self, rng: np.random.Generator, y: Array, indices: Sequence[Array]) -> Array:
        limit = self.censoring().sampler(y[0], y[1] > 0)(rng, 1, slice(0, y.shape[1]))[0]
        failure = indices[0] + self.draw_residuals(rng, 1, len(limit), indices[1].item())[0]
        return np.array([np.minimum(failure, limit), failure <= limit])

    def moments(
        self, features: Features, panel: Panel, fitted: Sequence[Array], draws: Draws | None
    ) -> Array:
        """Return the means of features times the score at the ML fit.

        They are indexed by feature, version and row.
        """
        location, shape = fitted[0], fitted[1].item()
        exact = self._exact_moments(features, panel.y, location, shape)
        if draws is None:
            return np.ascontiguousarray(exact[:, None])
        draw_limits = self.censoring().sampler(panel.y[0], panel.y[1] > 0)
        single = location.astype(np.float32)

        def simulate(
            rng: np.random.Generator, size: int, rows: slice
        ) -> tuple[Array, Iterable[Array]]:
            failure = self.draw_residuals(rng, size, rows.stop - rows.start, shape)
            limit = draw_limits(rng, size, rows)
            limit -= single[rows]
            event = failure <= limit
            residual = np.minimum(failure, limit, out=limit)
            score = self.simulated_score(residual, event, shape).astype(np.float32, copy=False)
            return score, features(residual, event.astype(np.float32))

        simulated = simulated_moments(simulate, len(exact), panel.clusters, draws)
        return np.stack([simulated, exact], axis=1)

    def _exact_moments(self, features: Features, y: Array, location: Array, shape: float) -> Array:
        spacing = _SPACING * self.core(shape)[1]
        low, high = self.support(shape)
        earliest_event = (y[0] - location).min(initial=low, where=y[1] > 0)
        lowest = int(max(earliest_event, low - 1000 * spacing) / spacing) - 8
        grid = spacing * np.arange(lowest, int(high / spacing) + 2)

        def weighted(terms: Derivatives, residual: Array, event: float) -> Array:
            values = [f.copy() for f in features(residual, np.full(residual.shape, event))]
            return np.array(values) * (np.exp(terms[()]) * terms[0,])

        # The moments of a row censored at each grid point, less those of one never censored.
        inside = grid[:, None] + spacing * (_GAUSS_POINTS + 1) / 2
        cells = weighted(self.event_terms(inside, np.array(shape)), inside, 1.0) @ _GAUSS_WEIGHTS
        beyond = np.cumsum(cells[:, ::-1], axis=1)[:, ::-1] * spacing / 2
        table = weighted(self.censored_terms(grid, np.array(shape)), grid, 0.0) - beyond
        table[:, -1] = 0.0

        average = self._average
        if average is None or average.spacing != spacing:
            average = self._average = CensoringAverage(self.censoring(), spacing)
        return beyond[:, :1] + average(table.T.copy(), lowest, y[0], y[1] > 0, location)

    def score_product(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None
    ) -> ScoreProduct:
        """Interpolate the score between fixed residuals, so that I is a weighted sum.

        The residuals are Chebyshev points after an asinh map that draws in the tails.
        """
        shape = fitted[1].item()
        centre, width = self.core(shape)
        low, high = (float(np.arcsinh((end - centre) / (2 * width))) for end in self.support(shape))
        nodes = centre + 2 * width * np.sinh(low + (high - low) * (_NODES + 1) / 2)

        def features(residual: Array, event: Array) -> Iterator[Array]:
            mapped = (np.arcsinh((residual - centre) / (2 * width)) - low) * (4 / (high - low)) - 2
            twice = np.clip(mapped, -2, 2)
            for indicator in (event, 1 - event):
                previous, current = indicator * twice / 2, indicator
                for _ in range(_DEGREES):
                    yield current
                    previous, current = current, twice * current - previous

        moments = self.moments(features, panel, fitted, draws)
        weights = _MOMENTS_TO_WEIGHTS @ moments.reshape(2, _DEGREES, -1)
        weights = weights.reshape(2, _DEGREES, *moments.shape[1:]).astype(np.float32)
        batch = max(BLOCK_ROWS // panel.clusters.n_rows, 1)

        def product(indices: Sequence[Array]) -> Derivatives:
            total: Derivatives = {key: np.zeros(weights.shape[2:]) for key in [(), (0,), (1,)]}
            for terms, weight in zip((self.event_terms, self.censored_terms), weights, strict=True):
                for some in (slice(k, k + batch) for k in range(0, _DEGREES, batch)):
                    d = terms(nodes[some, None] + (fitted[0] - indices[0]), indices[1])
                    for key, values in total.items():
                        values += np.einsum("kvn,kn->vn", weight[some], d[(0, *key)])
            return total

        return product
