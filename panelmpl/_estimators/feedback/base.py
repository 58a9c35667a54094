"""What the methods for feedback share. Neither maximises anything, so errors are the sandwich."""

from collections.abc import Iterator

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.optimiser.subspace import Subspace
from panelmpl._errors import EstimationError
from panelmpl._estimators.base import Correction, Equations, Estimator, Task
from panelmpl._estimators.covariance import EstimatingFunctions
from panelmpl._estimators.findings import Finding
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.profile import with_likelihoods
from panelmpl._families.features import Feature
from panelmpl._layout.data import Data
from panelmpl._layout.setup import Setup


class ForFeedback(Estimator):
    correction = Correction.FOR_FEEDBACK
    takes = frozenset({Feature.FEEDBACK, Feature.LIKELIHOOD_RATIO})
    has_likelihood = False

    def equations(self, data: Data, fit: Fit) -> Equations:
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
    layout, divergence = task.layout, np.empty((len(x), 0))
    if layout.family.has_floor and x[-1] <= 0:
        x[-1], influence[-1], divergence = 0.0, 0.0, np.eye(len(x))[:, -1:]
    if not (at := layout.profile(x)).is_valid:
        raise EstimationError(
            "The estimates that allow for feedback are out of range. They need longer clusters, "
            "or fewer covariates or categories."
        )
    functions = EstimatingFunctions.of_influence(influence, layout.description.informative, at)
    fit = task.recorded(
        x, functions, divergence=divergence, converged=converged, iterations=iterations
    )
    return with_likelihoods(task, fit, at)
