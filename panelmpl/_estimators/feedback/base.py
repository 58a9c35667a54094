"""What the methods for feedback share. Neither maximises anything, so errors are the sandwich."""

from collections.abc import Iterator

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.optimiser.curvature import Curvature
from panelmpl._engine.optimiser.subspace import Subspace
from panelmpl._errors import EstimationError
from panelmpl._estimators.base import Equations, Estimator, Task
from panelmpl._estimators.findings import Finding
from panelmpl._estimators.fit import Counts, Fit, Intercepts
from panelmpl._estimators.profile import with_likelihoods
from panelmpl._estimators.sandwich import Sandwich
from panelmpl._families.abilities import FloorAtZero
from panelmpl._layout.layout import Layout
from panelmpl._layout.setup import Setup


class ForFeedback(Estimator):
    has_likelihood = False

    def equations(self, layout: Layout, fit: Fit) -> Equations:
        return _WaldAlone()

    def remarks(self, setup: Setup, fit: Fit) -> Iterator[Finding]:
        yield Finding("Covariates may react to earlier responses, but not to the current one.")
        if fit.is_at_zero[-1]:
            yield Finding(
                f"{setup.description.names[-1]} is at its least value, zero, and has no standard "
                "error."
            )


class _WaldAlone(Equations):
    def step_from(self, space: Subspace, start: Array) -> None:
        return None


def record(task: Task, x: Array, influence: Array, converged: bool, iterations: int) -> Fit:
    """`influence` has a column for each informative cluster, on the engine's scale."""
    layout, options, divergence = task.layout, task.options, np.empty((len(x), 0))
    if isinstance(layout.family, FloorAtZero) and x[-1] <= 0:
        x[-1], influence[-1], divergence = 0.0, 0.0, np.eye(len(x))[:, -1:]
    if not (at := layout.profile(x)).is_valid:
        raise EstimationError(
            "The estimates that allow for feedback are out of range. They need longer clusters, "
            "or fewer covariates or categories."
        )
    bread = Curvature.of(at.hessian, np.eye(len(x)), layout.description.nobs).covariance
    sandwich = Sandwich(layout, options, lambda: at, bread)
    errors = sandwich.over_clusters(influence, layout.description.informative)
    fit = Fit(
        options=options,
        params=layout.to_params @ x,
        limits=np.zeros(len(x)),
        divergence=divergence,
        covariance=errors.covariance,
        leverages=errors.leverages,
        converged=converged,
        iterations=iterations,
        intercepts=Intercepts.at(at, layout),
        counts=Counts.informative(layout, options),
    )
    return with_likelihoods(task, fit, at)
