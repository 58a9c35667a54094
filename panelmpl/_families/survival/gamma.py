"""The gamma family, with the log of the mean time as its location."""

import numpy as np
from scipy import special

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Derivatives
from panelmpl._families.survival.likelihood import Survival

_SHAPE_STEP = 1e-4


class Gamma(Survival):
    """Time is gamma with mean exp(location); `scaled` below is time over its scale."""

    bias_per_censored = 0.11
    difference_step = 1e-5

    def uncensored_share(self, shape: float, sizes: Array) -> Array:
        return 0.17 / (abs(shape) * sizes)

    def event_terms(self, residual: Array, shape: Array) -> Derivatives:
        ratio = np.exp(residual)
        scaled, log_scaled = shape * ratio, np.log(shape) + residual
        return {
            (): shape * log_scaled - scaled - special.gammaln(shape),
            (0,): scaled - shape,
            (1,): log_scaled + 1 - ratio - special.digamma(shape),
            (0, 0): -scaled,
            (0, 1): ratio - 1,
            (1, 1): np.zeros(ratio.shape) + 1 / shape - special.polygamma(1, shape),
            (0, 0, 0): scaled,
            (0, 0, 1): -ratio,
        }

    def censored_terms(self, residual: Array, shape: Array) -> Derivatives:
        density = self.event_terms(residual, shape)
        # SciPy has no derivative of the incomplete gamma function in its shape.
        step = _SHAPE_STEP * shape
        below, value, above = (_log_survival(residual, shape + k * step) for k in (-1, 0, 1))
        by_shape = (above - below) / (2 * step)
        hazard = np.exp(density[()] - value)
        growth = hazard - density[0,]
        hazard_by_shape = hazard * (density[1,] - by_shape)
        return {
            (): value,
            (0,): hazard,
            (1,): by_shape,
            (0, 0): -hazard * growth,
            (0, 1): hazard_by_shape,
            (1, 1): (above - 2 * value + below) / step**2,
            (0, 0, 0): hazard * (growth * (growth + hazard) + density[0, 0]),
            (0, 0, 1): -hazard_by_shape * (growth + hazard) + hazard * density[0, 1],
        }

    def simulated_score(self, residual: Array, event: Mask, shape: float) -> Array:
        score = shape * np.expm1(residual)
        censored, k = residual[~event].astype(float), np.array(shape)
        score[~event] = np.exp(self.event_terms(censored, k)[()] - _log_survival(censored, k))
        return score

    def residual_at(self, exposure: Array, shape: Array) -> Array:
        # Where the survival function underflows, the hazard is one over the scale.
        near = np.minimum(exposure, 600.0)
        return np.log((special.gammainccinv(shape, np.exp(-near)) + (exposure - near)) / shape)

    def log_mean(self, shape: Array) -> Array:
        return np.zeros_like(shape)

    def draw_residuals(
        self, rng: np.random.Generator, size: int, n_rows: int, shape: float
    ) -> Array:
        drawn = np.maximum(rng.standard_gamma(shape, (size, n_rows)), 1e-300)
        return np.log(drawn / shape).astype(np.float32)

    def shape_for(self, deviation: float) -> float:
        return 1 / deviation**2 + 0.5 / deviation

    def core(self, shape: float) -> tuple[float, float]:
        return (-float(np.log(shape)), 1.0) if shape < 1 else (0.0, shape**-0.5)


def _log_survival(residual: Array, shape: Array) -> Array:
    scaled = shape * np.exp(residual)
    value: Array = np.log(special.gammaincc(shape, scaled))
    underflowed = value < -650
    if underflowed.any():
        # Two steps of the continued fraction are ample this far out.
        far = scaled[underflowed]
        fraction = far + 1 - shape + (shape - 1) / (far + 3 - shape)
        value[underflowed] = shape * np.log(far) - far - special.gammaln(shape) - np.log(fraction)
    return value
