"""Maximum likelihood, and the steps that every likelihood built on it shares."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl._arrays import Array
from panelmpl._engine.newton import Curvature, Subspace
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.search import Maximum
from panelmpl._errors import EstimationError, warn
from panelmpl._estimators.base import Correction, Estimator, Likelihood, Solution, Task
from panelmpl._estimators.covariance import EstimatingFunctions, Scores
from panelmpl._estimators.divergence import find_limits
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.fit import Counts, Fit, Options
from panelmpl._families.features import EVERYTHING, Feature
from panelmpl._layout.data import Data
from panelmpl._layout.layout import Layout
from panelmpl._layout.setup import Setup

_SAME_HEIGHT = 1e-3


@dataclass(frozen=True)
class FixedEffectsLikelihood(Likelihood):
    """A likelihood with a free intercept for each cluster, and the ML fit behind it.

    They were maximised along the axes `free` and `ml_free`.
    """

    ml: Point
    free: Array
    ml_free: Array

    def bread(self, data: Data) -> Array:
        return Curvature.of(self.top.hessian, self.free, data.description.nobs).covariance

    def scores(self, data: Data) -> Scores:
        """Return each cluster's pull on the gradient, directly and by way of the ML fit.

        Without the latter, the MPL's sandwich errors of Weibull pairs would be half their size.
        """
        bread = Curvature.of(self.ml.hessian, self.ml_free, data.description.nobs).covariance
        through_ml = self.objective.slopes_in_ml(self.top) @ bread
        return data.derive(_scores, self.objective, self.top, self.ml, through_ml)


def _scores(layout: Layout, objective: Objective, top: Point, ml: Point, through: Array) -> Scores:
    scores = objective.cluster_scores(top)
    if through.any():
        scores = scores + through @ layout.profile.cluster_scores(ml)
    return Scores(scores, layout.description.informative)


class FixedEffects(Estimator):
    """Fit by ML, then maximise the method's own objective from there."""

    takes = EVERYTHING - {Feature.SUBSAMPLE}

    def allows_for_leverage(self, options: Options) -> bool:
        """Say whether errors over split clusters always allow for the fitted intercepts."""
        return self.correction is not Correction.NONE

    def objective(self, task: Task, ml: Point) -> Objective:
        return task.data.profile

    def maximise(self, task: Task, objective: Objective, ml: Maximum) -> Maximum:
        task.settings.report(f"maximising the {self.name} likelihood")
        return task.data.search.maximise_from_ml(objective, ml, space_of(task), task.settings)

    def solve(self, task: Task) -> Solution:
        data = task.data
        ml = maximum = maximum_likelihood(task)
        curvature, (limits, divergence) = examine(data, ml)
        # A correction means nothing around a point that is not the ML fit.
        if ml.best.converged:
            maximum = self.maximise(task, self.objective(task, ml.best.point), ml)
            curvature, (limits, divergence) = examine(data, maximum)
        top, space, last = maximum.best.point, maximum.best.space, np.eye(len(limits))[-1]
        if data.family.has_floor and space.share_along(last) < 1e-9:
            divergence = np.column_stack([divergence, last])
        axes = space.basis, ml.best.space.basis
        likelihood = FixedEffectsLikelihood(
            maximum.objective, top, data.search, ml.best.point, *axes
        )
        fit = task.recorded(
            top.x,
            self.functions(task, likelihood),
            limits=limits,
            divergence=divergence,
            converged=ml.best.converged and maximum.best.converged and curvature.is_maximum,
            iterations=maximum.best.iterations,
            llf=top.value,
            ml_params=data.to_params @ ml.best.point.x,
            ml_llf=ml.best.point.value,
            n_repaired=top.n_repaired,
        )
        return Solution(fit, likelihood)

    def functions(self, task: Task, likelihood: Likelihood) -> EstimatingFunctions:
        assert isinstance(likelihood, FixedEffectsLikelihood)
        bread, scores = likelihood.bread(task.data), partial(likelihood.scores, task.data)
        is_corrected = self.allows_for_leverage(task.options)
        return EstimatingFunctions(
            bread, scores, lambda: likelihood.top, bread, is_corrected=is_corrected
        )

    def likelihood_at(self, data: Data, fit: Fit) -> FixedEffectsLikelihood:
        ml, free = data.profile_at(fit.ml_params), fit.free_directions
        objective = self.objective(Task(data, fit.options, fit.options.settings), ml)
        top = objective(data.to_engine(fit.params), ml)
        return FixedEffectsLikelihood(objective, top, data.search, ml, free, free)

    def rebuild(self, data: Data, fit: Fit) -> FixedEffectsLikelihood:
        found = self.likelihood_at(data, fit)
        if abs(found.top.value - fit.llf) < _SAME_HEIGHT + 1e-8 * abs(fit.llf):
            return found
        warn(
            "The saved fit's function could not be rebuilt exactly, as when NumPy's random "
            "streams have changed. It was maximised again, so likelihood ratios may differ "
            "from the original ones by Monte Carlo error. Refit to remove that.",
            ValueWarning,
        )
        x, settings = found.top.x, fit.options.settings
        again = data.search.maximise(found.objective, x, Subspace(x, found.free), settings)
        return replace(found, top=again.best.point)

    def untested(self, setup: Setup) -> slice:
        if setup.family.has_dropout:
            return slice(setup.description.n_response_params, None)
        return slice(-1, None) if setup.description.estimates_gamma2 else slice(0)

    def remarks(self, setup: Setup, fit: Fit) -> Iterator[Finding]:
        if fit.is_at_zero[-1]:
            yield Finding(
                f"{setup.description.names[-1]} is at its least value, zero, and has no standard "
                "error. The other errors take it as known; conf_int(method='lr') bounds it."
            )
        if setup.family.has_dropout and not fit.is_two_step:
            yield Finding(
                "The terms without tests are fitted to the informative clusters alone, and do not "
                "describe the others. To report them, use method='orthogonal'."
            )
        if not setup.description.estimates_gamma2 or fit.is_two_step:
            return
        name = setup.description.names[-1]
        if setup.description.has_missingness_intercept:
            yield Finding(
                f"With an intercept in the missingness model, this fit gets {name} badly wrong "
                "unless the clusters are long, and the slopes follow it. Leave method out.",
                Kind.BIASED_GAMMA2,
            )
        else:
            yield Finding(
                f"{name} stays biased under this method, so neither it nor its interval tests "
                "whether responses are missing at random. A missing_formula with an intercept "
                "gives such a test."
            )


class Profile(FixedEffects):
    name = "profile"
    title = "profile likelihood"
    correction = Correction.NONE
    synonyms = ("ml", "mle", "newton", "bfgs", "nm", "lbfgs")

    def maximise(self, task: Task, objective: Objective, ml: Maximum) -> Maximum:
        return ml

    def remarks(self, setup: Setup, fit: Fit) -> Iterator[Finding]:
        yield from super().remarks(setup, fit)
        if not setup.family.has_unbiased_profile or setup.description.has_joint_effects:
            yield Finding("These are uncorrected ML estimates, biased when clusters are small.")


def space_of(task: Task) -> Subspace:
    whole = Subspace.whole(len(task.data.start))
    return whole if task.gamma2 is None else whole.holding(-1, task.gamma2)


def maximum_likelihood(task: Task) -> Maximum:
    """Every method starts from the ML fit, so the latest ones from the usual start are kept."""
    data, settings = task.data, task.settings
    slot, key = ("ML", task.gamma2 is None), (task.gamma2, settings.maxiter)
    latest: tuple[object, Maximum] | None = data.memo.get(slot)
    if task.start is None and latest is not None and latest[0] == key:
        return latest[1]
    settings.report("maximising the profile likelihood")
    x = data.start if task.start is None else task.start
    maximum = data.search.maximise(data.profile, x, space_of(task), settings)
    if not maximum.best.point.is_valid:
        raise EstimationError(
            "The likelihood cannot be evaluated at the starting values. Pass other start_params "
            "(a shape or sigma must be positive), and look for extreme covariates or offsets."
        )
    if task.start is None:
        data.memo[slot] = key, maximum
    return maximum


def examine(data: Data, maximum: Maximum) -> tuple[Curvature, tuple[Array, Array]]:
    """Return the curvature at a maximum, with its limits and directions of divergence."""
    point = maximum.best.point
    curvature = Curvature.of(point.hessian, maximum.best.space.basis, data.description.nobs)
    return curvature, find_limits(data, point.x, curvature.flat, maximum.ray)


def with_likelihoods(task: Task, fit: Fit, at: Point, gamma2: float | None = None) -> Fit:
    """Give a fit that maximised nothing the profile likelihood `at` it, and the ML fit's criteria.

    Those are the same after every method with fixed intercepts, so that models can be compared.
    """
    data = task.data
    ml = maximum_likelihood(replace(task, start=None, gamma2=gamma2)).best.point
    counts = Counts.informative(data)
    return replace(
        fit, llf=at.value, ml_params=data.to_params @ ml.x, ml_llf=ml.value, ml_counts=counts
    )
