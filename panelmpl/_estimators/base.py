"""What the layers above ask of a method."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.optimiser.newton import Settings
from panelmpl._engine.optimiser.search import Search
from panelmpl._engine.optimiser.subspace import Subspace
from panelmpl._estimators.findings import Finding
from panelmpl._estimators.fit import Fit, Options
from panelmpl._estimators.sandwich import Errors
from panelmpl._families.base import Family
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

    layout: Layout
    options: Options
    settings: Settings
    start: Array | None = None
    gamma2: float | None = None

    def with_dummies(self) -> "Task":
        """Return the task in which any absorbed levels are parameters, which start at zero."""
        layout, start = self.layout.with_dummies(), self.start
        if start is not None and layout is not self.layout:
            start = layout.to_engine(layout.description.padded(self.layout.to_params @ start))
        return replace(self, layout=layout, start=start)


@dataclass(frozen=True)
class Solution:
    """The record of a fit, with its likelihood if it has one."""

    fit: Fit
    likelihood: Likelihood | None = None

    def with_errors(self, errors: Errors, options: Options) -> "Solution":
        fit = replace(
            self.fit,
            options=options,
            covariance=errors.covariance,
            leverages=errors.leverages,
            hessian_covariance=None if self.likelihood is None else self.fit.plain_covariance,
            counts=replace(self.fit.counts, n_nests=errors.n_nests),
        )
        return replace(self, fit=fit)


class Equations(ABC):
    """The estimating equations of a fit that maximised nothing.

    If a step's covariance takes the model as correct, `plain_covariance` is that at the estimate.
    They are `outdated` if they only repeat the tests of an earlier release.
    """

    plain_covariance: Array | None = None
    outdated = False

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

    def rebuild(self, layout: Layout, fit: Fit) -> Likelihood:
        """Return the likelihood of a fit that was saved."""
        raise NotImplementedError

    def with_sandwich(self, task: Task, solution: Solution) -> Solution:
        """Replace the errors from a likelihood's Hessian by those that `task` asks for."""
        raise NotImplementedError

    def equations(self, layout: Layout, fit: Fit) -> Equations | None:
        """Return the equations that a fit solved, if they can stand in for a likelihood."""
        return None

    def is_random(self, fit: Fit) -> bool:
        """Say whether another seed would give other estimates."""
        return False

    def monte_carlo_errors(self, layout: Layout, solution: Solution) -> Array:
        """Return the standard deviation over seeds of each estimate of a random fit."""
        return np.zeros(len(solution.fit.params))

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
