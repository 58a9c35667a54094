"""Failure-time families in which the shape only stretches log time."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives
from panelmpl._engine.montecarlo import uniforms
from panelmpl._families.base import Scalar
from panelmpl._families.links import Link, Logit, Probit
from panelmpl._families.survival.followed import short_among_longer
from panelmpl._families.survival.likelihood import Survival


def stretched(
    kernel: Sequence[Array], residual: Array, event: Array | float, rate: Array
) -> Derivatives:
    """Differentiate `kernel(rate * residual) + event * log(rate)` in location and rate.

    `kernel` holds the function's value and its first three derivatives.
    """
    value, first, second, third = kernel
    z = rate * residual
    return {
        (): value + event * np.log(rate),
        (0,): -rate * first,
        (1,): residual * first + event / rate,
        (0, 0): rate**2 * second,
        (0, 1): -first - z * second,
        (1, 1): residual * residual * second - event / rate**2,
        (0, 0, 0): -(rate**3) * third,
        (0, 0, 1): rate * (2 * second + z * third),
    }


def _log_survival(link: type[Link], z: Array) -> list[Array]:
    at = link(-z)
    return [at.log_success(), -at.slope1, at.curvature1, -at.third()[1]]


class LogLogistic(Survival):
    """Log time is logistic with scale 1 / shape."""

    bias_per_censored = 0.18
    has_bounded_hazard = True

    def uncensored_share(self, shape: float, sizes: Array) -> Array:
        in_pairs = 2.4 / np.maximum(sizes, 1.3) ** 4
        return np.asarray(0.005 + np.maximum(in_pairs, 0.5 * short_among_longer(sizes)))

    def event_terms(self, residual: Array, shape: Array) -> Derivatives:
        at = Logit(shape * residual)
        value, first = 2 * at.log_success() - at.eta, at.slope0 + at.slope1
        return stretched([value, first, 2 * at.curvature1, 2 * at.third()[1]], residual, 1.0, shape)

    def censored_terms(self, residual: Array, shape: Array) -> Derivatives:
        return stretched(_log_survival(Logit, shape * residual), residual, 0.0, shape)

    def simulated_score(self, residual: Array, event: Array, shape: float) -> Array:
        failed: Array = special.expit(shape * residual)
        return shape * (failed + event * (failed - 1))

    def residual_at(self, exposure: Array, shape: Array) -> Array:
        return (exposure + np.log(-np.expm1(-exposure))) / shape

    def log_mean(self, shape: Array) -> Array:
        return np.where(shape > 1, -np.log(np.abs(np.sinc(1 / shape))), np.inf)

    def draw_residuals(
        self, rng: np.random.Generator, size: int, n_rows: int, shape: float
    ) -> Array:
        u = uniforms(rng, size, n_rows)
        return np.log(u / (1 - u)) / shape

    def shape_for(self, deviation: float) -> float:
        return 1.8 / deviation

    def core(self, shape: float) -> tuple[float, float]:
        return 0.0, 1 / shape


class LogNormal(Survival):
    """Log time is normal; the shape index is its standard deviation."""

    parameters = (Scalar("sigma"),)
    shape_is_spread = True
    # Without censoring its MPL is a true likelihood, that of the differences within a cluster.
    understates_errors_in_pairs = False
    bias_per_censored = 0.27

    def uncensored_share(self, shape: float, sizes: Array) -> Array:
        return np.zeros(len(sizes))

    def event_terms(self, residual: Array, shape: Array) -> Derivatives:
        return normal_terms(residual, shape)

    def censored_terms(self, residual: Array, shape: Array) -> Derivatives:
        return normal_tail(residual, shape)

    def simulated_score(self, residual: Array, event: Array, shape: float) -> Array:
        z = residual / shape
        z[~event] = Probit(-z[~event].astype(float)).slope1
        return z / shape

    def residual_at(self, exposure: Array, shape: Array) -> Array:
        return -special.ndtri_exp(-exposure) * shape

    def log_mean(self, shape: Array) -> Array:
        return shape**2 / 2

    def draw_residuals(
        self, rng: np.random.Generator, size: int, n_rows: int, shape: float
    ) -> Array:
        return rng.standard_normal((size, n_rows), dtype=np.float32) * shape

    def shape_for(self, deviation: float) -> float:
        return deviation

    def core(self, shape: float) -> tuple[float, float]:
        return 0.0, shape


def normal_terms(residual: Array, sigma: Array) -> Derivatives:
    """Differentiate the normal log-density in its mean and standard deviation."""
    z = residual / sigma
    kernel = [-0.5 * (z * z + np.log(2 * np.pi)), -z, np.full(z.shape, -1.0), np.zeros(z.shape)]
    return _in_sigma(stretched(kernel, residual, 1.0, 1 / sigma), sigma)


def normal_tail(residual: Array, sigma: Array) -> Derivatives:
    """Likewise for the log of the chance of exceeding a residual."""
    kernel = _log_survival(Probit, residual / sigma)
    return _in_sigma(stretched(kernel, residual, 0.0, 1 / sigma), sigma)


def _in_sigma(d: Derivatives, sigma: Array) -> Derivatives:
    """Change derivatives in the rate into derivatives in its reciprocal."""
    d[1, 1] = d[1, 1] / sigma**4 + 2 * d[1,] / sigma**3
    for key in [(1,), (0, 1), (0, 0, 1)]:
        d[key] = -d[key] / sigma**2
    return d
