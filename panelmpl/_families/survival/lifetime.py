"""Any law of failure times that has an intercept for each cluster, and what it predicts."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives
from panelmpl._engine.response import Response
from panelmpl._families.base import LINEAR, Family, Observations, Quantity
from panelmpl._families.features import Feature


@dataclass(frozen=True, eq=False)
class Times(Response):
    """`event` is 1 for a failure. Each `censoring_group` has its own law of censoring.

    With delayed entry, a row also has its `entry` on the log scale, whether it `opens` its cluster,
    and any named `subject`. A failure that is only known to lie in an interval has the log of that
    interval's `lower` end, where other rows have NaN.
    """

    log_time: Array
    event: Array
    censoring_group: Integers
    entry: Array | None = None
    opens: Mask | None = None
    subject: Integers | None = None
    lower: Array | None = None

    @classmethod
    @np.errstate(divide="ignore")
    def of(cls, observed: Observations) -> "Times":
        times = cls(np.log(observed.response), observed.status, observed.censoring_groups)
        if observed.lower is not None:
            return replace(times, lower=np.log(observed.lower))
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


class Lifetime(Family):
    takes = Family.takes - {Feature.FEEDBACK}
    is_censored = has_curved_mean = True

    @abstractmethod
    def log_survival(
        self, indices: Sequence[Array], log_time: Array, is_brief: bool = False
    ) -> Derivatives:
        """Return the derivatives of the log of the survival function, which is zero at time zero.

        If it `is_brief`, it may leave out all but the first, and the second in the predictor.
        """

    @abstractmethod
    def log_time_at(self, indices: Sequence[Array], exposure: Array) -> Array:
        """Return when the cumulative hazard reaches `exposure`."""

    @abstractmethod
    def log_hazard(self, indices: Sequence[Array], log_time: Array) -> Array: ...

    @abstractmethod
    def log_mean_time(self, indices: Sequence[Array], log_time: Array) -> Array: ...

    def draw_log_times(self, rng: np.random.Generator, indices: Sequence[Array]) -> Array:
        return self.log_time_at(indices, rng.standard_exponential(len(indices[0])))

    def penalty(self, indices: Sequence[Array]) -> Derivatives:
        """Return what each failure adds to the likelihood, to keep the law a proper one."""
        return {}

    def censoring_residuals(self, rows: Integers) -> Array | None:
        """Return the observed and expected censorings of some sorted rows, if they matter."""
        return None

    def exposure(self, indices: Sequence[Array], log_time: Array) -> Array:
        return -self.log_survival(indices, log_time, is_brief=True)[()]

    @np.errstate(all="ignore")
    def survival_terms(self, indices: Sequence[Array], log_time: Array) -> Derivatives:
        """Return the survival function, with its first derivatives."""
        d = self.log_survival(indices, log_time, is_brief=True)
        survival = np.exp(d[()])
        slopes: Derivatives = {key: np.nan_to_num(survival * d[key]) for key in d if len(key) == 1}
        return {(): np.nan_to_num(survival), **slopes}

    def encode(self, observed: Observations) -> Times:
        return Times.of(observed)

    def decode(self, y: Times, observed: Observations) -> Observations:
        return replace(
            observed,
            response=np.exp(y.log_time),
            status=y.event,
            entry=np.exp(y.log_entry) if y.has_entry else None,
            lower=None if y.lower is None else np.exp(y.lower),
        )

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        return {
            "median": Quantity(lambda at, _: self.log_time_at(at, np.log([2.0])), np.exp),
            "mean": Quantity(self.log_mean_time, np.exp),
            "linear": LINEAR,
            "survival": Quantity(self._log_exposure, survival_from_log_exposure, True),
            "hazard": Quantity(self.log_hazard, np.exp, True),
        }

    def _log_exposure(self, indices: Sequence[Array], log_time: Array) -> Array:
        return np.log(self.exposure(indices, log_time))

    def residuals(self, observed: Observations, indices: Sequence[Array]) -> dict[str, Array]:
        y = self.encode(observed)
        exposure = self.exposure(indices, y.log_time)
        if y.has_entry:
            exposure = exposure - self.exposure(indices, y.log_entry)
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


def lifetime_of(family: Family) -> Lifetime:
    """Return the same family, for code that serves only laws of failure times."""
    assert isinstance(family, Lifetime)
    return family
