"""What some families can do, and a method may rest on. A family subclasses those that it has."""

from abc import ABC, abstractmethod

from panelmpl._arrays import Array
from panelmpl._engine.density import Density


class SufficientTotal(ABC):
    """The observed responses follow a static logit, so a cluster's total is sufficient."""

    @abstractmethod
    def given_observed(self, y: Array) -> tuple[Density, Array]:
        """Return the density and the `y` that describe these rows if none can be missing."""


class KnownScoreMean:
    """A normal autoregression: the profile score has a known mean, free of the intercepts."""


class UnbiasedProfile(ABC):
    """The profile likelihood needs no correction, whatever the law of the response."""

    @abstractmethod
    def is_quasi_likelihood(self, response: Array) -> bool:
        """Say whether these responses cannot follow the density, though its estimates hold."""


class FloorAtZero:
    """The last parameter has zero as its least value, which the estimate may be."""
