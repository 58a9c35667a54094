"""What some families can do, and a method may rest on. A family subclasses those that it has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from panelmpl._arrays import Array
from panelmpl._engine.density import Density
from panelmpl._engine.objective import Objective
from panelmpl._engine.panels.course import Course
from panelmpl._engine.panels.panel import Panel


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


class LeastSquares:
    """The slopes are those of least squares, so the effects bias only the last parameter, sigma."""


class ForwardMoments(ABC):
    """A row set against its cluster's later rows is free of the intercept, and of the past."""

    @abstractmethod
    def forward_terms(self, y: Array, indices: Sequence[Array], course: Course) -> list[Array]:
        """Return a residual, then a term for each scalar. All have mean zero given the past."""


class FreeBaseline(ABC):
    """Each cluster has a hazard of any form in place of an intercept, so nothing can be drawn."""

    @abstractmethod
    def partial_likelihood(self, panel: Panel) -> Objective: ...


class SimulatedBias:
    """No method is free of the intercepts, but samples can be drawn to find the MPL's bias."""

    understates_errors_in_pairs = False


class ManyEffects:
    """With `product_along`, the MPL can adjust for absorbed sets and for slopes of the clusters."""
