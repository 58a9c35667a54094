"""What the layers above ask of a method."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.newton import Settings, Subspace
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.search import Search
from panelmpl._estimators.covariance import EstimatingFunctions, errors_from
from panelmpl._estimators.findings import Finding
from panelmpl._estimators.fit import Counts, Fit, Intercepts, Options
from panelmpl._families.base import Family
from panelmpl._families.features import Feature
from panelmpl._input.sample import Sample
from panelmpl._layout.data import Data
from panelmpl._layout.further import FurtherEffects
from panelmpl._layout.layout import Layout
from panelmpl._layout.setup import Setup


@dataclass(frozen=True)
class Likelihood:
    """The function that a fit maximised, its maximum, and how to search it."""

    objective: Objective
    top: Point
    search: Search


@dataclass(frozen=True)
class Task:
    """One fit to make. `start` is on the engine's scale; `gamma2` is held if it is given."""

    data: Data
    options: Options
    settings: Settings
    start: Array | None = None
    gamma2: float | None = None

    @property
    def layout(self) -> Layout:
        """The data of a method that cannot take them in parts."""
        assert isinstance(self.data, Layout)
        return self.data

    def recorded(self, x: Array, functions: EstimatingFunctions, **fields: Any) -> Fit:
        """Return the fit at `x` with its errors. By default it has fixed intercepts, all finite."""
        data, errors = self.data, errors_from(functions, self.data, self.options)
        usual: dict[str, Any] = {
            "limits": np.zeros(len(x)),
            "divergence": np.empty((len(x), 0)),
            "counts": Counts.informative(data),
        }
        if "intercepts" not in fields:
            fields["intercepts"] = Intercepts.fitted(data, functions.point())
        fit = Fit(self.options, data.to_params @ x, covariance=errors.covariance, **usual | fields)
        fit.leverages, fit.hessian_covariance = errors.leverages, errors.hessian_covariance
        fit.counts.n_nests, at_zero = errors.n_nests, fit.is_at_zero
        fit.params[at_zero] = fit.covariance[at_zero] = fit.covariance[:, at_zero] = 0.0
        return fit


@dataclass(frozen=True)
class Solution:
    """The record of a fit, with its likelihood if it has one."""

    fit: Fit
    likelihood: Likelihood | None = None


class Equations(ABC):
    """The estimating equations of a fit that maximised nothing.

    If a step's covariance takes the model as correct, `plain_covariance` is that at the estimate.
    """

    plain_covariance: Array | None = None

    @abstractmethod
    def step_from(self, space: Subspace, start: Array) -> tuple[Array, Array] | None:
        """Solve within `space`, and return the Newton step out of it, with that step's covariance.

        Both are on the user's scale. Return nothing if the equations have no such root.
        """


class Correction(Enum):
    """What a method does about the bias that the effects cause."""

    NONE = auto()
    NOT_NEEDED = auto()
    MODIFIED = auto()
    # The MPL, less the bias that simulation finds in it.
    DEBIASED = auto()
    # The bias vanishes with many clusters, however short they are.
    CONSISTENT = auto()
    NORMAL_LAW = auto()
    FOR_FEEDBACK = auto()


class Estimator(ABC):
    name: str
    title: str
    correction: Correction
    # Without joint effects, it has absorbed levels as parameters.
    takes = frozenset({Feature.LIKELIHOOD_RATIO, Feature.BOOTSTRAP, Feature.PARTS})
    # What other packages call it.
    synonyms: tuple[str, ...] = ()
    # Other methods that come to the same, in the models that it is for.
    equals: tuple[str, ...] = ()
    # Without a likelihood, errors are always the sandwich.
    has_likelihood = True
    # Partial effects are averaged over the levels' posterior, or else taken at fitted intercepts.
    integrates_levels = False
    takes_R = True

    @property
    def is_modified(self) -> bool:
        return self.correction in (Correction.MODIFIED, Correction.DEBIASED)

    @property
    def key(self) -> str:
        """The name under which a fit records it, and by which it is found again."""
        return self.name

    def supports(self, family: Family) -> bool:
        return True

    def suits(self, further: FurtherEffects | None) -> bool:
        """Say whether it serves a model that has these effects beside its intercepts."""
        return True

    def has_dummies(self, sample: Sample) -> bool:
        """Say whether it takes the absorbed levels as parameters."""
        return Feature.JOINT_EFFECTS not in self.takes

    @abstractmethod
    def solve(self, task: Task) -> Solution: ...

    def likelihood_at(self, data: Data, fit: Fit) -> Likelihood:
        """Return the method's function of any data, at the estimates of a fit."""
        raise NotImplementedError

    def rebuild(self, data: Data, fit: Fit) -> Likelihood:
        """Return the likelihood of a fit that was saved."""
        return self.likelihood_at(data, fit)

    def functions(self, task: Task, likelihood: Likelihood) -> EstimatingFunctions:
        """Return the scores of the method's likelihood, and their slope."""
        raise NotImplementedError

    def equations(self, data: Data, fit: Fit) -> Equations:
        """Return the equations that a fit solved, to stand in for a likelihood."""
        raise NotImplementedError

    def is_random(self, fit: Fit) -> bool:
        """Say whether another seed would give other estimates."""
        return fit.pattern_errors is not None

    def monte_carlo_errors(self, data: Data, solution: Solution) -> Array:
        """Return the standard deviation over seeds of each estimate of a random fit."""
        errors = solution.fit.pattern_errors
        return np.zeros(len(solution.fit.params)) if errors is None else errors

    def untested(self, setup: Setup) -> slice:
        """Return the terms of the missingness model whose Wald tests would mislead.

        Without an intercept, gamma2 also stands in for one, and its zero means nothing.
        """
        description = setup.description
        is_meaningless = description.estimates_gamma2 and not description.has_missingness_intercept
        return slice(-1, None) if is_meaningless else slice(0)

    def last_step(self, solution: Solution) -> tuple["Estimator", Likelihood | None]:
        """Return the method that gave the response model's estimates, and its likelihood."""
        return self, solution.likelihood

    def remarks(self, setup: Setup, fit: Fit) -> Iterator[Finding]:
        """Yield the findings that follow from the record alone."""
        yield from ()

    def monte_carlo_remedy(self, family: Family) -> str:
        """Return nothing if the standard errors allow for that error."""
        return "Raise R."
