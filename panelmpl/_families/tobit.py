"""A normal response that is censored at known limits. The indices are the mean and sigma."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit, ndtr

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives, ScoreProduct, StartingValues
from panelmpl._engine.montecarlo import Draws, simulated_moments
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.response import Values
from panelmpl._families.base import (
    LINEAR,
    Family,
    Observations,
    Quantity,
    Scalar,
    within_least_squares,
)
from panelmpl._families.outcomes import binary_limits
from panelmpl._families.survival.location_scale import normal_tail, normal_terms


class Tobit(Family):
    parameters = (Scalar("sigma"),)
    reasons: Mapping[int, str] = {-1: "always at the lower limit", 1: "always at the upper limit"}
    can_be_debiased = has_curved_mean = True
    notes = ("Coefficients are on the latent response. get_margeff() gives those on the one seen.",)

    def __init__(self, limits: Sequence[float] = (0.0, np.inf)) -> None:
        self._low, self._high = limits
        # Each finite limit, with the side on which it censors.
        self._sides = [pair for pair in zip(limits, (-1, 1), strict=True) if np.isfinite(pair[0])]

    def encode(self, observed: Observations) -> Values:
        return Values(observed.response)

    def decode(self, y: Values, observed: Observations) -> Observations:
        return replace(observed, response=y.value)

    def tallies(self, y: Values) -> dict[str, int]:
        return {f"Censored at {limit:g}": int((y.value == limit).sum()) for limit, _ in self._sides}

    def bias_share(self, params: Array, sizes: Array, incomplete: float) -> Array:
        return np.full(len(sizes), 0.2)

    def sharpest(self, indices: Sequence[Array]) -> float:
        return float(indices[1].item() ** -2)

    def intercept_limits(self, y: Values, clusters: Clusters) -> Array:
        return binary_limits(clusters.max(y.value < self._high), clusters.max(y.value > self._low))

    def starting_values(
        self, y: Values, columns: Array, offset: Array, clusters: Clusters
    ) -> StartingValues:
        slopes, deviation = within_least_squares(y.value - offset, columns, clusters)
        return StartingValues(slopes, deviation, (deviation,), (deviation,))

    def rough_intercepts(self, y: Values, eta: Array, clusters: Clusters) -> Array:
        return clusters.mean(y.value - eta)

    def derivatives(self, y: Values, indices: Sequence[Array]) -> Derivatives:
        mean, sigma = indices
        d = normal_terms(y.value - mean, sigma)
        for limit, side in self._sides:
            rows = np.flatnonzero(y.value == limit)
            for key, own in _beyond(limit, side, mean[..., rows], sigma).items():
                d[key][..., rows] = own
        return d

    def score_product(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None
    ) -> ScoreProduct:
        """A score is a sum of features: whether the row is inside, its z there, and each limit."""
        ml_mean, ml_sigma = fitted
        tails = [_beyond(*pair, *fitted) for pair in self._sides]
        ends = [np.clip((own - ml_mean) / ml_sigma, -40, 40) for own in (self._low, self._high)]
        low, high = (_density(z) for z in ends)
        inside = ndtr(ends[1]) - ndtr(ends[0]) + ends[0] * low - ends[1] * high
        exact = [
            (low - high) / ml_sigma,
            inside / ml_sigma,
            *(np.exp(d[()]) * d[0,] for d in tails),
        ]

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> tuple[Array, list[Array]]:
            z = rng.standard_normal((size, rows.stop - rows.start), dtype=np.float32)
            are_at = [side * z > side * ends[side > 0][rows] for _, side in self._sides]
            is_inside = np.asarray(1 - np.sum(are_at, axis=0, dtype=np.float32))
            z *= is_inside
            score = z / ml_sigma + sum(
                own * d[0,][rows] for own, d in zip(are_at, tails, strict=True)
            )
            return score, [is_inside, z, *(1.0 * own for own in are_at)]

        versions = [np.array(exact)]
        if draws is not None:
            versions.insert(0, simulated_moments(simulate, len(exact), panel.clusters, draws))
        of_inside, of_z, *of_limits = np.stack(versions, axis=1)

        def product(indices: Sequence[Array]) -> Derivatives:
            mean, sigma = indices
            value = (ml_sigma * of_z + (ml_mean - mean) * of_inside) / sigma**2
            g: Derivatives = {(): value, (0,): -of_inside / sigma**2, (1,): -2 * value / sigma}
            for weights, pair in zip(of_limits, self._sides, strict=True):
                d = _beyond(*pair, mean, sigma)
                g = {key: own + weights * d[(0, *key)] for key, own in g.items()}
            return g

        return product

    def sample(self, rng: np.random.Generator, y: Values, indices: Sequence[Array]) -> Values:
        return Values(rng.normal(*indices).clip(self._low, self._high))

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        def link(indices: Sequence[Array], at: Array) -> Array:
            """The log of the distance from each limit keeps an interval within them."""
            mean = self.mean_terms(indices)[0][()]
            return np.sum(
                [-side * np.log(side * (own - mean)) for own, side in self._sides], axis=0
            )

        def inverse(value: Array) -> Array:
            if len(self._sides) == 2:
                return np.asarray(self._low + (self._high - self._low) * expit(value))
            ((limit, side),) = self._sides
            return np.asarray(limit - side * np.exp(-side * value))

        return {"mean": Quantity(link, inverse), "linear": LINEAR}

    def mean_terms(self, indices: Sequence[Array]) -> list[Derivatives]:
        """Each limit adds the mean of what it cuts off."""
        mean, sigma = indices
        nearest = mean.clip(self._low, self._high)
        d: Derivatives = {
            (): nearest,
            (0,): 1.0 * (nearest == mean),
            (0, 0): 0 * nearest,
            (1,): 0 * nearest,
        }
        for limit, side in self._sides:
            # Far from a limit this is zero on either side, and so keeps its digits.
            z = np.minimum(np.abs(mean - limit) / sigma, 40)
            density, tail = _density(z), ndtr(-z)
            is_inside = side * mean <= side * limit
            d[()] = d[()] - side * sigma * (density - z * tail)
            d[0,] = d[0,] + np.where(is_inside, -tail, tail)
            d[0, 0], d[1,] = d[0, 0] - side * density / sigma, d[1,] - side * density
        return [d]

    def residuals(self, observed: Observations, indices: Sequence[Array]) -> dict[str, Array]:
        return {"resid_response": observed.response - self.mean_terms(indices)[0][()]}


def _density(z: Array) -> Array:
    return np.asarray(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


def _beyond(limit: float, side: int, mean: Array, sigma: Array) -> Derivatives:
    """Differentiate the log of the chance of being censored at a limit."""
    d = normal_tail(side * (limit - mean), sigma)
    return {key: -own if side < 0 and key.count(0) % 2 else own for key, own in d.items()}
