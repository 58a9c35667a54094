"""The negative binomial family, with variance mean + alpha * mean**2.

The formulas are smooth through alpha = 0, which is the Poisson and may be the estimate.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives, ScoreProduct, StartingValues
from panelmpl._engine.montecarlo import Draws, simulated_moments
from panelmpl._engine.panels.clusters import Clusters, TimeOrder
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.search import NonNegativeSearch, Search
from panelmpl._errors import EstimationError
from panelmpl._families.base import Scalar
from panelmpl._families.counts.base import Counted, CountResponse, poisson_log_density

_SERIES = (-1.0) ** np.arange(12) / np.arange(1, 13)
_SERIES_DERIVATIVES = [polynomial.polyder(_SERIES, order) for order in range(3)]
_SMALL, _MOST_SUMMED, _ROUNDING = 0.03, 4096, 1e-9


class NegativeBinomial(CountResponse):
    can_be_debiased = True
    has_floor = True
    parameters = (Scalar("alpha"),)

    def variance(self, indices: Sequence[Array]) -> Array:
        mean = np.exp(indices[0])
        return np.asarray(mean * (1 + indices[1] * mean))

    def bias_share(self, params: Array, sizes: Array, incomplete: float) -> Array:
        return (0.04 + 0.3 * abs(float(params[-1]))) / sizes

    def check(self, y: Counted, informative: Counted, response: str) -> None:
        if (y.count % 1 > 0).any():
            raise EstimationError(
                f"{response!r} must hold whole numbers. PanelPoisson takes any others that are not "
                "negative, with sandwich errors."
            )

    def search(self, panel: Panel, start: Array) -> Search:
        return NonNegativeSearch()

    def starting_values(
        self, y: Counted, columns: Array, offset: Array, clusters: Clusters
    ) -> StartingValues:
        """The units are those in which a row has about one unit of information."""
        mean = np.exp(offset + clusters.spread(self.rough_intercepts(y, offset, clusters)))
        alpha = max(float(np.sum((y.count - mean) ** 2 - y.count) / np.sum(mean**2)), 0.0)
        information = mean / (1 + alpha * mean)
        unit, alpha_unit = information.mean() ** -0.5, np.mean(information**2 / 2) ** -0.5
        return StartingValues(np.zeros(len(columns)), min(unit, 1.0), (alpha,), (alpha_unit,))

    def score(self, eta: Array, given: Sequence[Any]) -> tuple[Array, Array]:
        count, alpha, mean = given[0].count, given[1], np.exp(eta)
        spread = 1 + alpha * mean
        return (count - mean) / spread, -mean * (1 + alpha * count) / spread**2

    def derivatives(self, y: Counted, indices: Sequence[Array]) -> Derivatives:
        count, mean, alpha = y.count, np.exp(indices[0]), indices[1].item()
        alpha = alpha if alpha > -_ROUNDING else np.nan
        spread, (slope, curvature) = 1 + alpha * mean, self.score(indices[0], [y, indices[1]])
        rising, ratio = _rising_factorial(count, alpha), _log1p_ratio(alpha * mean)
        shrunk = mean / spread
        excess = rising[0] - count * np.log(spread) + mean * (1 - ratio[0])
        return {
            (): poisson_log_density(y, indices[0]) + excess,
            (0,): slope,
            (1,): rising[1] - count * shrunk - mean**2 * ratio[1],
            (0, 0): curvature,
            (0, 1): -shrunk * slope,
            (1, 1): rising[2] + count * shrunk**2 - mean**3 * ratio[2],
            (0, 0, 0): curvature * (2 / spread - 1),
            (0, 0, 1): -shrunk * (count / spread + 2 * curvature),
        }

    def product_along(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None, loading: Array
    ) -> ScoreProduct:
        """The score is linear in the count, whose covariance with it is the mean."""
        ml_mean, ml_alpha = np.exp(fitted[0]), fitted[1].item()

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> tuple[Array, list[Array]]:
            mean = np.tile(ml_mean[rows], (size, 1))
            counts = _draw(rng, mean, ml_alpha)
            scores = (counts - mean) / (1 + ml_alpha * mean) * loading[rows]
            return scores, [counts, np.ones(counts.shape)]

        versions = [np.array([ml_mean * loading, 0 * ml_mean])]
        if draws is not None:
            versions.insert(0, simulated_moments(simulate, 2, panel.clusters, draws))
        count, constant = np.stack(versions, axis=1)

        def product(indices: Sequence[Array]) -> Derivatives:
            mean, alpha = np.exp(indices[0]), indices[1]
            shrunk = mean / (1 + alpha * mean)
            value = (count - constant * mean) / (1 + alpha * mean)
            return {(): value, (0,): -shrunk * (constant + alpha * value), (1,): -shrunk * value}

        return product

    def forward_terms(self, y: Counted, indices: Sequence[Array], order: TimeOrder) -> list[Array]:
        """A count's factorial moment is 1 + alpha times its product with another's prediction."""
        count, (residual,) = y.count, super().forward_terms(y, indices, order)
        # The weights keep large counts from drowning the others, and must not know the future.
        seen = order.n_earlier
        usual = (seen * order.earlier_mean(count, 0.0) + count.mean()) / (seen + 1)
        excess = count * (count - 1 - (1 + indices[1]) * (count - residual))
        return [residual, excess / (1 + usual) ** 2]

    def sample(self, rng: np.random.Generator, y: Counted, indices: Sequence[Array]) -> Counted:
        return Counted.of(_draw(rng, np.exp(indices[0]), indices[1].item()))


def _draw(rng: np.random.Generator, mean: Array, alpha: float) -> Array:
    frailty = rng.gamma(1 / alpha, alpha, mean.shape) if alpha > 1e-14 else 1.0
    return np.asarray(rng.poisson(mean * frailty), dtype=float)


def _log1p_ratio(z: Array) -> Array:
    """Return log(1 + z) / z and its first two derivatives."""
    is_small = z < _SMALL
    far = np.where(is_small, 1.0, z)
    value = np.log1p(far) / far
    slope = (1 / (1 + far) - value) / far
    terms = np.array([value, slope, -((1 + far) ** -2 + 2 * slope) / far])
    if is_small.any():
        terms[:, is_small] = [polynomial.polyval(z[is_small], own) for own in _SERIES_DERIVATIVES]
    return terms


def _rising_factorial(count: Array, alpha: float) -> Array:
    """Return the sum of log(1 + alpha k) over k < count, and two derivatives in alpha."""
    summed = np.nan_to_num(count).clip(0, _MOST_SUMMED).astype(np.intp)
    k = np.arange(float(summed.max()))
    terms = [np.log1p(alpha * k), k / (1 + alpha * k), -((k / (1 + alpha * k)) ** 2)]
    sums = np.hstack([np.zeros((3, 1)), np.cumsum(terms, axis=1)])[:, summed]

    def integral(end: Array) -> Array:
        z, ratio = alpha * end, _log1p_ratio(alpha * end)
        mean = (1 + z) * ratio + [np.full(len(z), -1.0), ratio[0], 2 * ratio[1]]
        return np.asarray(mean * end ** np.array([[1], [2], [3]]))

    # Further terms are so smooth that their sum is the midpoint rule for an integral.
    if (is_large := count > _MOST_SUMMED).any():
        sums[:, is_large] += integral(count[is_large] - 0.5) - integral(
            np.array([_MOST_SUMMED - 0.5])
        )
    return np.asarray(sums)
