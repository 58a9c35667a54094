"""The Poisson family. Given the clusters' totals, its likelihood is the profile likelihood."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives, ScoreProduct, StartingValues
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel
from panelmpl._families.counts.base import Counted, CountResponse, poisson_log_density

_STARTING_STEPS = 3
_TINY, _OVERDISPERSED = 0.01, 1.2


class Poisson(CountResponse):
    has_unbiased_profile = True

    def __init__(self, scale: float = 1.0) -> None:
        self._scale = scale

    def for_data(self, y: Counted, clusters: Clusters) -> Self:
        """With tiny shares every step would look like convergence, so their terms are scaled."""
        mean = float(y.count.mean())
        return type(self)(1 / mean if mean < _TINY and self.is_quasi_likelihood(y.count) else 1.0)

    def variance(self, indices: Sequence[Array]) -> Array:
        return np.asarray(np.exp(indices[0]))

    def is_quasi_likelihood(self, response: Array) -> bool:
        return bool((response % 1 > 0).any())

    def starting_values(
        self, y: Counted, columns: Array, offset: Array, clusters: Clusters
    ) -> StartingValues:
        """Large counts make the unit small, so a few steps of weighted least squares come first."""
        count, slopes = y.count, np.zeros(len(columns))
        mean = (count + clusters.spread(clusters.mean(count))) / 2
        for step in range(_STARTING_STEPS):
            if step:
                eta = slopes @ columns + offset
                eta += clusters.spread(self.rough_intercepts(y, eta, clusters))
                mean = np.maximum(np.exp(eta), count / 20 + 1e-300)
            working = np.log(mean) + count / mean - 1 - offset
            working -= clusters.spread(clusters.mean(working, mean))
            sums = clusters.weighted_sum(columns, mean)
            within = columns * mean @ columns.T - sums / clusters.sum(mean) @ sums.T
            slopes = np.linalg.lstsq(within, columns @ (working * mean), rcond=None)[0]
        return StartingValues(slopes, float(self._scale * count.mean()) ** -0.5)

    def intercepts(self, panel: Panel, indices: Sequence[Array], start: Array | None) -> Array:
        return self.rough_intercepts(panel.y, indices[0], panel.clusters)

    def derivatives(self, y: Counted, indices: Sequence[Array]) -> Derivatives:
        mean = np.exp(indices[0])
        d: Derivatives = {(): poisson_log_density(y, indices[0]), (0,): y.count - mean}
        d[0, 0] = d[0, 0, 0] = -mean
        if self._scale == 1 and self.row_weights(y) is None:
            return d
        return {key: self.weighted(y, self._scale * value) for key, value in d.items()}

    def product_along(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None, loading: Array
    ) -> ScoreProduct:
        """The score's covariance is free of the parameters, and known, so nothing is drawn."""
        line = self.weighted(panel.y, self._scale * np.exp(fitted[0]) * loading)
        lines = np.array([line] * (1 + (draws is not None)))
        return lambda indices: {(): lines, (0,): 0 * lines}

    def dispersion(self, panel: Panel, x: Array, effects: Array) -> float:
        """With Pearson's estimate, the fit of a mere mean does not depend on the unit of y."""
        count, mean, clusters = panel.y.count, np.exp(panel.values(x, effects)[0]), panel.clusters
        terms = self.weighted(panel.y, (count - mean) ** 2 / np.maximum(mean, 1e-300))
        squares = clusters.weighted_rows(terms).sum()
        share_left = 1 - (panel.effects.rank + panel.n_params) / clusters.n_rows
        rows = clusters.weighted(clusters.sizes).sum() * max(share_left, 1 / clusters.n_rows)
        pearson = float(self._scale * squares / rows)
        is_exact = self.row_weights(panel.y) is None and not self.is_quasi_likelihood(count)
        return 1.0 if is_exact and pearson <= _OVERDISPERSED else pearson

    def sample(self, rng: np.random.Generator, y: Counted, indices: Sequence[Array]) -> Counted:
        return Counted.of(1.0 * rng.poisson(np.exp(indices[0])), y.weights)
