"""A law of failure times that covariates accelerate.

The linear predictor is a location for log time, and the second index is the shape.
A residual is log time minus location.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Derivatives
from panelmpl._families.base import Family, Scalar
from panelmpl._families.survival.lifetime import Lifetime


class FailureTime(Lifetime):
    is_survival_law = True
    parameters = (Scalar("shape"),)
    reasons: Mapping[int, str] = {1: "no event"}
    ratios: tuple[str, ...] = ("time",)
    # A shape is about the inverse of a spread, and has the better Wald interval.
    shape_is_spread = False
    notes = ("Coefficients are on the log-time scale: a positive one means longer survival.",)

    @abstractmethod
    def event_terms(self, residual: Array, shape: Array) -> Derivatives:
        """Return the derivatives of the log-density of log time."""

    @abstractmethod
    def censored_terms(self, residual: Array, shape: Array) -> Derivatives:
        """Return the derivatives of the log of the survival function."""

    @abstractmethod
    def residual_at(self, exposure: Array, shape: Array) -> Array:
        """Return the residual at which the cumulative hazard reaches `exposure`."""

    @abstractmethod
    def log_mean(self, shape: Array) -> Array:
        """Return the log of the mean time at location zero."""

    @abstractmethod
    def draw_residuals(
        self, rng: np.random.Generator, size: int, n_rows: int, shape: float
    ) -> Array: ...

    @abstractmethod
    def shape_for(self, deviation: float) -> float:
        """Return about the shape at which log time has this standard deviation."""

    @abstractmethod
    def core(self, shape: float) -> tuple[float, float]:
        """Return the residual near which the score bends, and the width of the bend."""

    def support(self, shape: float) -> tuple[float, float]:
        low, high = self.residual_at(np.array([1e-9, -np.log(1e-9)]), np.array(shape))
        return max(float(low), -200 * self.core(shape)[1]), float(high)

    def sharpest(self, indices: Sequence[Array]) -> float:
        return self.core(indices[1].item())[1] ** -2

    def terms(self, residual: Array, event: Mask, shape: Array) -> Derivatives:
        flat, event = residual.ravel(), np.broadcast_to(event, residual.shape)
        events, others = np.flatnonzero(event), np.flatnonzero(~event)
        observed = self.event_terms(flat[events], shape)
        censored = self.censored_terms(flat[others], shape)
        merged = {key: np.empty(flat.shape) for key in observed}
        for key, values in merged.items():
            values[events], values[others] = observed[key], censored[key]
        return {key: values.reshape(residual.shape) for key, values in merged.items()}

    def simulated_score(self, residual: Array, event: Mask, shape: float) -> Array:
        return self.terms(residual.astype(float), event, np.array(shape))[0,]

    def entry_terms(self, residual: Array, shape: Array) -> Derivatives:
        """Like `censored_terms`, but zero for an entry at time zero."""
        if (late := residual != -np.inf).all():
            return self.censored_terms(residual, shape)
        rows = np.flatnonzero(late)
        terms = self.censored_terms(residual.take(rows), shape)
        merged = {key: np.zeros(residual.shape) for key in terms}
        for key, values in merged.items():
            values.ravel()[rows] = terms[key]
        return merged

    def log_survival(
        self, indices: Sequence[Array], log_time: Array, is_brief: bool = False
    ) -> Derivatives:
        with np.errstate(invalid="ignore"):
            residual = np.where(log_time == -np.inf, -np.inf, log_time - indices[0])
        return self.entry_terms(residual, indices[1])

    def log_time_at(self, indices: Sequence[Array], exposure: Array) -> Array:
        return np.asarray(indices[0] + self.residual_at(exposure, indices[1]))

    def draw_log_times(self, rng: np.random.Generator, indices: Sequence[Array]) -> Array:
        residuals = self.draw_residuals(rng, 1, len(indices[0]), indices[1].item())
        return np.asarray(indices[0] + residuals[0])

    def log_mean_time(self, indices: Sequence[Array], log_time: Array) -> Array:
        return np.asarray(indices[0] + self.log_mean(indices[1]))

    def log_hazard(self, indices: Sequence[Array], log_time: Array) -> Array:
        value = np.log(self.censored_terms(log_time - indices[0], indices[1])[0,]) - log_time
        return np.where(indices[0] == np.inf, -np.inf, value)


def law_of(family: Family) -> FailureTime:
    """Return the same family, for code that serves only one which `is_survival_law`."""
    assert isinstance(family, FailureTime)
    return family
