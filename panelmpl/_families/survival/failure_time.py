"""A law of failure times, and what it predicts.

The linear predictor is a location for log time, and the second index is the shape.
A residual is log time minus location.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives
from panelmpl._engine.response import Response
from panelmpl._families.base import LINEAR, Family, Observations, Quantity, Scalar
from panelmpl._families.features import Feature


@dataclass(frozen=True, eq=False)
class Times(Response):
    """`event` is 1 for a failure. Each `censoring_group` has its own law of censoring.

    With delayed entry, a row also has its `entry` on the log scale, whether it `opens` its cluster,
    and any named `subject`.
    """

    log_time: Array
    event: Array
    censoring_group: Integers
    entry: Array | None = None
    opens: Mask | None = None
    subject: Integers | None = None

    @classmethod
    @np.errstate(divide="ignore")
    def of(cls, observed: Observations) -> "Times":
        times = cls(np.log(observed.response), observed.status, observed.censoring_groups)
        if observed.entry is None:
            return times
        return replace(
            times, entry=np.log(observed.entry), opens=observed.opens, subject=observed.subjects
        )

    @property
    def has_entry(self) -> bool:
        return self.entry is not None

    @property
    def log_entry(self) -> Array:
        return np.broadcast_to(-np.inf, len(self)) if self.entry is None else self.entry


class FailureTime(Family):
    takes = Family.takes - {Feature.FEEDBACK}
    is_survival_law = True
    parameters = (Scalar("shape"),)
    reasons: ClassVar[Mapping[int, str]] = {1: "no event"}
    ratios: tuple[str, ...] = ("time",)
    is_censored = True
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

    @np.errstate(all="ignore")
    def survival_terms(self, indices: Sequence[Array], log_time: Array) -> Derivatives:
        """Return the survival function, with its first derivatives."""
        d = self.entry_terms(log_time - indices[0], indices[1])
        survival = np.exp(d[()])
        terms = {(): survival, (0,): survival * d[0,], (1,): survival * d[1,]}
        return {key: np.nan_to_num(own) for key, own in terms.items()}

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
        late = residual != -np.inf
        terms = self.censored_terms(residual[late], shape)
        merged = {key: np.zeros(residual.shape) for key in terms}
        for key, values in merged.items():
            values[late] = terms[key]
        return merged

    def encode(self, observed: Observations) -> Times:
        return Times.of(observed)

    def decode(self, y: Times, observed: Observations) -> Observations:
        return replace(
            observed,
            response=np.exp(y.log_time),
            status=y.event,
            entry=np.exp(y.log_entry) if y.has_entry else None,
        )

    @abstractmethod
    def censoring_residuals(self, rows: Integers) -> Array | None:
        """Return the observed and expected censorings of some sorted rows, if they matter."""

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        return {
            "median": Quantity(self._log_median, np.exp),
            "mean": Quantity(lambda indices, _: indices[0] + self.log_mean(indices[1]), np.exp),
            "linear": LINEAR,
            "survival": Quantity(self._log_exposure, survival_from_log_exposure, True),
            "hazard": Quantity(self._log_hazard, np.exp, True),
        }

    def _log_median(self, indices: Sequence[Array], log_time: Array) -> Array:
        return np.asarray(indices[0] + self.residual_at(np.log(np.array(2.0)), indices[1]))

    def _log_exposure(self, indices: Sequence[Array], log_time: Array) -> Array:
        """Return the log of the cumulative hazard."""
        residual = log_time - indices[0]
        value = np.log(-self.censored_terms(residual, indices[1])[()])
        return np.where(residual == -np.inf, -np.inf, value)

    def _log_hazard(self, indices: Sequence[Array], log_time: Array) -> Array:
        value = np.log(self.censored_terms(log_time - indices[0], indices[1])[0,]) - log_time
        return np.where(indices[0] == np.inf, -np.inf, value)

    def residuals(self, observed: Observations, indices: Sequence[Array]) -> dict[str, Array]:
        y = self.encode(observed)
        exposure = np.exp(self._log_exposure(indices, y.log_time))
        if y.has_entry:
            exposure -= np.where(
                y.log_entry == -np.inf, 0.0, np.exp(self._log_exposure(indices, y.log_entry))
            )
        return survival_residuals(y.event, exposure)


def survival_from_log_exposure(log_exposure: Array) -> Array:
    return np.exp(-np.exp(log_exposure))


def survival_residuals(event: Array, exposure: Array) -> dict[str, Array]:
    martingale = event - exposure
    deviance = -2 * (martingale + np.where(event > 0, np.log(exposure), 0.0))
    return {
        "resid_coxsnell": exposure,
        "resid_martingale": martingale,
        "resid_dev": np.sign(martingale) * np.sqrt(np.abs(deviance)),
    }


def law_of(family: Family) -> FailureTime:
    """Return the same family, for code that serves only one which `is_survival_law`."""
    assert isinstance(family, FailureTime)
    return family
