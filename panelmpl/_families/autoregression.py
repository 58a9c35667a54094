"""The normal autoregression.

`y` is as for the dynamic binary models. The indices are the mean, sigma and the lags'
coefficients.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Derivatives, ScoreProduct, StartingValues
from panelmpl._engine.montecarlo import Draws, simulated_moments
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.course import Course
from panelmpl._engine.panels.panel import Panel
from panelmpl._families.abilities import ForwardMoments, KnownScoreMean, ManyEffects
from panelmpl._families.base import LINEAR, Family, LagCoefficients, Observations, Quantity, Scalar
from panelmpl._families.least_squares import within_least_squares
from panelmpl._families.survival.location_scale import normal_terms


class AutoRegression(Family, KnownScoreMean, ForwardMoments, ManyEffects):
    parameters = (Scalar("sigma"), LagCoefficients())
    is_linear = True

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        return {"mean": LINEAR, "linear": LINEAR}

    def mean_terms(self, indices: Sequence[Array]) -> list[Derivatives]:
        return [{(): indices[0], (0,): np.ones(indices[0].shape)}]

    def encode(self, observed: Observations) -> Array:
        return np.vstack([observed.response, observed.lags, observed.continues])

    def decode(self, y: Array, observed: Observations) -> Observations:
        return replace(observed, response=y[0], lags=y[1:-1])

    def residuals(self, observed: Observations, indices: Sequence[Array]) -> dict[str, Array]:
        residual = observed.response - indices[0]
        pearson = residual / indices[1]
        return {"resid": residual, "resid_response": residual, "resid_pearson": pearson}

    def intercept_limits(self, y: Array, clusters: Clusters) -> Array:
        return np.zeros(len(clusters))

    def starting_values(
        self, y: Array, columns: Array, offset: Array, clusters: Clusters
    ) -> StartingValues:
        slopes, deviation = within_least_squares(y[0] - offset, columns, clusters)
        return StartingValues(slopes, deviation, (deviation,), (deviation,))

    def rough_intercepts(self, y: Array, eta: Array, clusters: Clusters) -> Array:
        return clusters.mean(y[0] - eta)

    def intercepts(self, panel: Panel, indices: Sequence[Array], start: Array | None) -> Array:
        return self.rough_intercepts(panel.y, indices[0], panel.clusters)

    def derivatives(self, y: Array, indices: Sequence[Array]) -> Derivatives:
        return normal_terms(y[0] - indices[0], indices[1])

    def forward_terms(self, y: Array, indices: Sequence[Array], course: Course) -> list[Array]:
        residual = y[0] - indices[0] - course.later_mean(y[0] - indices[0])
        return [residual, course.share * residual**2 - indices[1] * np.abs(indices[1])]

    def product_along(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None, loading: Array
    ) -> ScoreProduct:
        return self._product(panel, fitted, draws, loading, panel.y[-1])

    def product_within(self, panel: Panel, fitted: Sequence[Array], opens: Mask) -> ScoreProduct:
        return self._product(panel, fitted, None, np.ones(len(opens)), panel.y[-1] * ~opens)

    def _product(
        self,
        panel: Panel,
        fitted: Sequence[Array],
        draws: Draws | None,
        loading: Array,
        continues: Array,
    ) -> ScoreProduct:
        ml_mean, ml_sigma, *ml_rho = fitted
        gaps = ml_mean - panel.y[0]

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> tuple[Array, list[Array]]:
            errors = rng.standard_normal((size, rows.stop - rows.start))
            changes = _propagated(gaps[rows] + ml_sigma * errors, ml_rho, continues[rows])[1:]
            scores = errors / ml_sigma * loading[rows]
            return scores, [errors * ml_sigma, np.ones(errors.shape), *changes]

        versions = [np.array([loading, 0 * loading, *_propagated(loading, ml_rho, continues)[1:]])]
        if draws is not None:
            versions.insert(0, simulated_moments(simulate, len(fitted), panel.clusters, draws))
        error, constant, *lags = np.stack(versions, axis=1)

        def product(indices: Sequence[Array]) -> Derivatives:
            mean, sigma, *rho = indices
            moved = sum(lag * (old - new) for lag, old, new in zip(lags, ml_rho, rho, strict=True))
            value = (error + constant * (ml_mean - mean) + moved) / sigma**2
            by_lag: Derivatives = {(a,): -lag / sigma**2 for a, lag in enumerate(lags, 2)}
            return {(): value, (0,): -constant / sigma**2, (1,): -2 * value / sigma, **by_lag}

        return product

    def sample(self, rng: np.random.Generator, y: Array, indices: Sequence[Array]) -> Array:
        mean, sigma, *rho = indices
        changes = _propagated(mean - y[0] + sigma * rng.standard_normal(len(mean)), rho, y[-1])
        return np.vstack([y[:-1] + changes, y[-1]])


def _propagated(shocks: Array, rho: Sequence[Array], continues: Array) -> Array:
    """Return how shocks to the rows move the response and each of its lags, spell by spell."""
    starts = np.flatnonzero(continues == 0)
    lengths = np.diff(starts, append=len(continues))
    moves = np.zeros((len(rho) + 1, *shocks.shape))
    for length in np.unique(lengths):
        rows = starts[lengths == length, None] + np.arange(length)
        moves[0][..., rows] = lfilter([1.0], np.append(1.0, -np.ravel(rho)), shocks[..., rows])
    for lag in range(1, len(moves)):
        moves[lag] = np.roll(moves[lag - 1], 1, axis=-1) * continues
    return moves
