"""Responses that depend on their own last value.

The observed lag is an ordinary covariate, so the likelihood is the static one. Simulated
samples carry their own lags, so the lag's coefficient is also the last index: it turns
the observed linear predictor into a simulated one. `y` holds the response, its observed
lag, and 1 where the row continues the spell of the row before it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.clusters import Clusters
from panelmpl._engine.density import Derivatives, ScoreProduct, StartingValues
from panelmpl._engine.montecarlo import Draws, as_thresholds, random_bits, simulated_moments
from panelmpl._engine.panel import Panel
from panelmpl._families.base import LINEAR, Family, LagCoefficient, Observations, Quantity, Scalar
from panelmpl._families.binary import Binary
from panelmpl._families.least_squares import within_least_squares
from panelmpl._families.location_scale import normal_terms
from panelmpl._families.outcomes import outcome_weights


def lagged_path(constant: Array, factor: Array, initial: Array, continues: Array) -> Array:
    """Return each row's lag when a row's value is `constant + factor * lag`.

    A spell's first row has the lag `initial`. Composing neighbouring maps doubles their
    reach, so the passes grow only with the logarithm of the longest spell.
    """
    path = np.where(continues > 0, np.roll(constant, 1, axis=-1), initial)
    factor = np.roll(factor, 1, axis=-1) * continues
    reach = 1
    while reach < path.shape[-1] and factor.any():
        path[..., reach:] += factor[..., reach:] * path[..., :-reach]
        factor[..., reach:] *= factor[..., :-reach].copy()
        reach *= 2
    return path


class DynamicBinary(Binary):
    """A two-state chain. A row's outcomes are the four pairs of lag and response."""

    parameters = (LagCoefficient(),)

    def encode(self, observed: Observations) -> Array:
        return np.vstack([super().encode(observed), observed.lags, observed.continues])

    def decode(self, y: Array, observed: Observations) -> Observations:
        return replace(super().decode(y, observed), lags=y[1:2])

    def outcomes(self) -> list[Array]:
        return [np.array([[sign], [lag]]) for lag in (0.0, 1.0) for sign in (-1.0, 1.0)]

    def transitions(self) -> tuple[Integers, Integers]:
        return np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])

    def opening_states(self, y: Array) -> Integers:
        return np.where(y[2] > 0, -1, y[1]).astype(np.intp)

    def outcome_terms(self, y: Array, indices: Sequence[Array]) -> list[Derivatives]:
        terms = []
        for change in (-y[1], 1 - y[1]):
            static = super().outcome_terms(y, [indices[0] + indices[1] * change])
            for d in static:
                cross = d[0, 0] * change
                terms.append(d | {(1,): d[0,] * change, (0, 1): cross, (1, 1): cross * change})
        return terms

    def _after_each_lag(self, y: Array, indices: Sequence[Array]) -> Array:
        return indices[0] + indices[1] * (np.array([[0.0], [1.0]]) - y[1])

    def score_product(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None
    ) -> ScoreProduct:
        _, lag, continues = panel.y
        eta = self._after_each_lag(panel.y, fitted)
        at_ml, success = self.link(eta), self.link.cdf(eta)
        scores = np.array([at_ml.slope0, at_ml.slope1])
        transitions = np.array([self.link.cdf(-eta), success])

        # Later scores have mean zero, so only the row's own and earlier ones count.
        persistence = success[1] - success[0]
        lag_is_one = lagged_path(success[0], persistence, lag, continues)
        lag_is_zero = lagged_path(transitions[0, 1], persistence, 1 - lag, continues)
        own = np.array([lag_is_zero, lag_is_one]) * transitions * scores
        earlier = lagged_path(own[1].sum(axis=0), persistence, np.zeros(len(lag)), continues)
        exact = own + transitions * np.array([-earlier, earlier])
        thresholds = as_thresholds(success)

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> list[Mask]:
            bits = random_bits(rng, size, rows.stop - rows.start)
            before, now = _run_chain(bits, thresholds[:, rows], panel.y[:, rows])
            return [~now & ~before, ~now & before, now & ~before, now & before]

        weights = outcome_weights(
            exact.reshape(4, -1), scores.reshape(4, -1), simulate, panel.clusters, draws
        )
        zero, one = weights[:2], weights[2:]

        def product(indices: Sequence[Array]) -> Derivatives:
            at = self.link(self._after_each_lag(panel.y, indices)[:, None])
            after_zero, after_one = zero * at.curvature0 + one * at.curvature1
            return {
                (): (zero * at.slope0 + one * at.slope1).sum(axis=0),
                (0,): after_zero + after_one,
                (1,): after_one * (1 - lag) - after_zero * lag,
            }

        return product

    def sample(self, rng: np.random.Generator, y: Array, indices: Sequence[Array]) -> Array:
        thresholds = self.link.cdf(self._after_each_lag(y, indices))
        before, now = _run_chain(rng.random(y[0].shape), thresholds, y)
        return np.array([2.0 * now - 1, before, y[2]])


def _run_chain(uniform: Array, thresholds: Array, y: Array) -> tuple[Mask, Mask]:
    """Return the simulated lags and responses."""
    after_zero, after_one = ((uniform < threshold).view(np.int8) for threshold in thresholds)
    change = after_one - after_zero
    before = lagged_path(after_zero, change, y[1].astype(np.int8), y[2].astype(np.int8))
    return before > 0, after_zero + change * before > 0


class AutoRegression(Family):
    """The normal AR(1). The indices are the mean, sigma and the lag's coefficient."""

    parameters = (Scalar("sigma"), LagCoefficient())

    def bias_share(self, params: Array, size: float, incomplete: float) -> float:
        return float(0.1 + 0.55 * abs(params[-2])) / size

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        return {"mean": LINEAR, "linear": LINEAR}

    def encode(self, observed: Observations) -> Array:
        return np.vstack([observed.response, observed.lags, observed.continues])

    def decode(self, y: Array, observed: Observations) -> Observations:
        return replace(observed, response=y[0], lags=y[1:2])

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

    def intercepts(self, panel: Panel, indices: Sequence[Array], start: Array | None) -> Array:
        return panel.clusters.mean(panel.y[0] - indices[0])

    def derivatives(self, y: Array, indices: Sequence[Array]) -> Derivatives:
        return normal_terms(y[0] - indices[0], indices[1])

    def _lag_changes(self, y: Array, indices: Sequence[Array], errors: Array) -> Array:
        """Return the simulated lags less the observed ones, given standard errors."""
        mean, sigma, rho = indices
        zeros = np.zeros(y.shape[1])
        return lagged_path(mean - y[0] + sigma * errors, zeros + rho, zeros, y[2])

    def score_product(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None
    ) -> ScoreProduct:
        ml_mean, ml_sigma, ml_rho = fitted
        zeros, ones = np.zeros(len(ml_mean)), np.ones(len(ml_mean))

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> tuple[Array, list[Array]]:
            errors = rng.standard_normal((size, rows.stop - rows.start))
            changes = self._lag_changes(panel.y[:, rows], [ml_mean[rows], ml_sigma, ml_rho], errors)
            return errors / ml_sigma, [errors * ml_sigma, np.ones(errors.shape), changes]

        versions = [np.array([ones, zeros, lagged_path(ones, ones * ml_rho, zeros, panel.y[2])])]
        if draws is not None:
            versions.insert(0, simulated_moments(simulate, 3, panel.clusters, draws))
        error, constant, lag = np.stack(versions, axis=1)

        def product(indices: Sequence[Array]) -> Derivatives:
            mean, sigma, rho = indices
            value = (error + constant * (ml_mean - mean) + lag * (ml_rho - rho)) / sigma**2
            return {
                (): value,
                (0,): -constant / sigma**2,
                (1,): -2 * value / sigma,
                (2,): -lag / sigma**2,
            }

        return product

    def sample(self, rng: np.random.Generator, y: Array, indices: Sequence[Array]) -> Array:
        mean, sigma, rho = indices
        errors = rng.standard_normal(len(mean))
        changes = self._lag_changes(y, indices, errors)
        return np.array([mean + rho * changes + sigma * errors, y[1] + changes, y[2]])
