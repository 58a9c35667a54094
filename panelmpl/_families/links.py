"""Binary links, accurate in both tails.

A link evaluated at `eta` holds the derivatives of the log-probabilities of failure (0)
and success (1): `slope`, `curvature` and, on request, `third`.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import special

from panelmpl._arrays import Array

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Link(ABC):
    is_logistic = False
    # The Fisher information of one response, where it is greatest.
    greatest_information: float
    # That of the latent variable itself, which no ordered response can exceed.
    latent_information: float
    slope0: Array
    slope1: Array
    curvature0: Array
    curvature1: Array

    def __init__(self, eta: Array) -> None:
        self.eta = eta

    @staticmethod
    @abstractmethod
    def cdf(eta: Array) -> Array: ...

    @staticmethod
    @abstractmethod
    def quantile(p: Array) -> Array: ...

    @abstractmethod
    def log_success(self) -> Array: ...

    @abstractmethod
    def log_odds(self) -> Array: ...

    @abstractmethod
    def third(self) -> tuple[Array, Array]: ...

    @abstractmethod
    def log_density(self) -> Array: ...

    @abstractmethod
    def density_ratios(self) -> tuple[Array, Array]:
        """Return the density's first two derivatives over the density."""


def logistic_pair(eta: Array) -> tuple[Array, Array]:
    """Return the probabilities of success and of failure, each to full precision."""
    odds = np.exp(eta.clip(-300.0, 300.0))
    failure = 1 / (1 + odds)
    return odds * failure, failure


class Logit(Link):
    is_logistic = True
    greatest_information, latent_information = 0.25, 1 / 3
    cdf = staticmethod(special.expit)
    quantile = staticmethod(special.logit)

    def __init__(self, eta: Array) -> None:
        super().__init__(eta)
        self.success, self.slope1 = logistic_pair(eta)
        self.slope0 = -self.success
        self.curvature0 = self.curvature1 = self.slope0 * self.slope1

    def log_success(self) -> Array:
        return self.eta.clip(-np.inf, 0.0) + np.log(np.maximum(self.success, self.slope1))

    def log_odds(self) -> Array:
        return self.eta

    def third(self) -> tuple[Array, Array]:
        both = self.curvature1 * (self.slope0 + self.slope1)
        return both, both

    def log_density(self) -> Array:
        return np.asarray(2 * self.log_success() - self.eta)

    def density_ratios(self) -> tuple[Array, Array]:
        return self.slope0 + self.slope1, 1 + 6 * self.curvature1


class Probit(Link):
    greatest_information, latent_information = 2 / np.pi, 1.0
    cdf = staticmethod(special.ndtr)
    quantile = staticmethod(special.ndtri)

    def __init__(self, eta: Array) -> None:
        super().__init__(eta)
        self._log_density = -0.5 * eta * eta - _LOG_ROOT_TWO_PI
        density = np.exp(self._log_density)
        # The density over the probability, for the less and the more likely outcome.
        self._unlikely = np.sqrt(2 / np.pi) / special.erfcx(np.abs(eta) * np.sqrt(0.5))
        self._body = 1 - density / self._unlikely
        self._likely, self._positive = density / self._body, eta > 0
        self.slope1 = np.where(self._positive, self._likely, self._unlikely)
        self.curvature1 = -self.slope1 * (self.slope1 + eta)

    # A complete response needs only one side.
    @cached_property
    def slope0(self) -> Array:  # type: ignore[override]
        return -np.where(self._positive, self._unlikely, self._likely)

    @cached_property
    def curvature0(self) -> Array:  # type: ignore[override]
        return -self.slope0 * (self.slope0 + self.eta)

    def log_success(self) -> Array:
        logs = np.log(np.where(self._positive, self._body, self._unlikely))
        return np.where(self._positive, logs, self._log_density - logs)

    def log_odds(self) -> Array:
        return np.sign(self.eta) * (np.log(self._body * self._unlikely) - self._log_density)

    def third(self) -> tuple[Array, Array]:
        return (
            -self.curvature0 * (2 * self.slope0 + self.eta) - self.slope0,
            -self.curvature1 * (2 * self.slope1 + self.eta) - self.slope1,
        )

    def log_density(self) -> Array:
        return np.asarray(self._log_density)

    def density_ratios(self) -> tuple[Array, Array]:
        return -self.eta, self.eta**2 - 1
