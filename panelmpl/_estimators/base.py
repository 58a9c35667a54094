"""What the layers above ask of a method."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.optimiser.newton import Settings
from panelmpl._engine.optimiser.search import Search
from panelmpl._engine.optimiser.subspace import Subspace
from panelmpl._estimators.covariance import EstimatingFunctions, errors_from
from panelmpl._estimators.findings import Finding
from panelmpl._estimators.fit import Counts, Fit, Intercepts, Options
from panelmpl._families.base import Family
from panelmpl._layout.data import Data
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


class Estimator(ABC):
    name: str
    title: str
    # What other packages call it.
    synonyms: tuple[str, ...] = ()
    # Other methods that come to the same, in the models that it is for.
    equals: tuple[str, ...] = ()

    # Without a likelihood, errors are always the sandwich.
    has_likelihood = True
    # Partial effects are averaged over the levels' posterior, or else taken at fitted
    # intercepts, with or without a correction for the error in those.
    integrates_levels = False
    corrects_effects = True
    # Whether gamma2 must come from a first step if the missingness model has an intercept.
    needs_gamma2_held = False
    # Without this, it refuses slopes, and takes absorbed levels as parameters.
    has_joint_effects = False
    can_subsample = False
    takes_R = True

    @property
    def key(self) -> str:
        """The name under which a fit records it, and by which it is found again."""
        return self.name

    def supports(self, family: Family) -> bool:
        return True

    def has_row_scores(self, setup: Setup) -> bool:
        """Say whether sandwich errors can take a grouping that splits the clusters."""
        return False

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

    def equations(self, data: Data, fit: Fit) -> Equations | None:
        """Return the equations that a fit solved, if they can stand in for a likelihood."""
        return None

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
