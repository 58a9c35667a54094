"""A law of failure times, and what it predicts.

The linear predictor is a location for log time. `y` holds the log time and the event
indicator, and the second index is the shape. A residual is log time minus location.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Derivatives
from panelmpl._families.base import LINEAR, Family, Observations, Quantity, Scalar


class FailureTime(Family):
    parameters = (Scalar("shape"),)
    reasons: ClassVar[Mapping[int, str]] = {1: "no event"}
    # Censoring causes nearly all the bias that the MPL leaves. This was found by simulation.
    bias_per_censored = 0.11
    ratios: tuple[str, ...] = ("time",)
    incomplete_label = "Censored"
    notes = ("Coefficients are on the log-time scale: a positive one means longer survival.",)

    @abstractmethod
    def event_terms(self, residual: Array, shape: Array) -> Derivatives:
        """Return the derivatives of the log-density of log time."""

    @abstractmethod
    def censored_terms(self, residual: Array, shape: Array) -> Derivatives:
        """Return the derivatives of the log of the survival function."""

    @abstractmethod
    def residual_quantile(self, p: Array, shape: Array) -> Array: ...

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
        low, high = self.residual_quantile(np.array([1e-9, 1 - 1e-9]), np.array(shape))
        return max(float(low), -200 * self.core(shape)[1]), float(high)

    def encode(self, observed: Observations) -> Array:
        return np.array([np.log(observed.response), observed.status])

    def decode(self, y: Array, observed: Observations) -> Observations:
        return replace(observed, response=np.exp(y[0]), status=y[1])

    def bias_share(self, size: float, incomplete: float) -> float:
        return self.bias_per_censored * incomplete

    def share_incomplete(self, observed: Observations, modelled: Mask) -> float:
        return float(np.mean(observed.status[modelled] == 0))

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        return {
            "median": Quantity(self._log_median, np.exp),
            "mean": Quantity(lambda indices, _: indices[0] + self.log_mean(indices[1]), np.exp),
            "linear": LINEAR,
            "survival": Quantity(self._log_exposure, lambda link: np.exp(-np.exp(link)), True),
            "hazard": Quantity(self._log_hazard, np.exp, True),
        }

    def _log_median(self, indices: Sequence[Array], log_time: Array) -> Array:
        return np.asarray(indices[0] + self.residual_quantile(np.array(0.5), indices[1]))

    def _log_exposure(self, indices: Sequence[Array], log_time: Array) -> Array:
        """Return the log of the cumulative hazard."""
        residual = log_time - indices[0]
        value = np.log(-self.censored_terms(residual, indices[1])[()])
        return np.where(residual == -np.inf, -np.inf, value)

    def _log_hazard(self, indices: Sequence[Array], log_time: Array) -> Array:
        value = np.log(self.censored_terms(log_time - indices[0], indices[1])[0,]) - log_time
        return np.where(indices[0] == np.inf, -np.inf, value)

    def residuals(self, observed: Observations, indices: Sequence[Array]) -> dict[str, Array]:
        log_time, event = self.encode(observed)
        exposure = np.exp(self._log_exposure(indices, log_time))
        martingale = event - exposure
        deviance = -2 * (martingale + np.where(event > 0, np.log(exposure), 0.0))
        return {
            "resid_coxsnell": exposure,
            "resid_martingale": martingale,
            "resid_dev": np.sign(martingale) * np.sqrt(np.abs(deviance)),
        }
