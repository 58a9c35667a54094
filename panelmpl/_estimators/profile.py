"""Maximum likelihood, and the steps that every likelihood built on it shares."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl._arrays import Array
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.optimiser.curvature import Curvature
from panelmpl._engine.optimiser.newton import Settings
from panelmpl._engine.optimiser.search import Maximum
from panelmpl._engine.optimiser.subspace import Subspace
from panelmpl._errors import EstimationError, warn
from panelmpl._estimators.base import Estimator, Likelihood, Solution, Task
from panelmpl._estimators.divergence import find_limits
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.fit import Counts, Fit, Intercepts, Options
from panelmpl._estimators.sandwich import Sandwich
from panelmpl._families.abilities import FloorAtZero, UnbiasedProfile
from panelmpl._families.base import Family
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

    def bread(self, layout: Layout) -> Array:
        return Curvature.of(self.top.hessian, self.free, layout.description.nobs).covariance

    def scores(self, layout: Layout) -> Array:
        """Return each cluster's pull on the gradient, directly and by way of the ML fit.

        Without the latter, the MPL's sandwich errors of Weibull pairs would be half their size.
        """
        scores = self.objective.cluster_scores(self.top)
        if (through := self.through_ml(layout)) is None:
            return scores
        return np.asarray(scores + through @ layout.profile.cluster_scores(self.ml))

    def through_ml(self, layout: Layout) -> Array | None:
        """Return what turns a score of the ML fit into a pull on the gradient, if it has any."""
        if not (slopes := self.objective.slopes_in_ml(self.top)).any():
            return None
        bread = Curvature.of(self.ml.hessian, self.ml_free, layout.description.nobs).covariance
        return np.asarray(slopes @ bread)


class FixedEffects(Estimator):
    """Fit by ML, then maximise the method's own objective from there."""

    has_joint_effects = True

    def has_row_scores(self, setup: Setup) -> bool:
        """With lags that takes long clusters, which absorbed sets presume."""
        is_chain = setup.family.has_dropout or setup.family.has_lags
        return not is_chain or (
            setup.description.has_joint_effects and bool(setup.layout.sample.absorbed)
        )

    def allows_for_leverage(self, options: Options) -> bool:
        """Say whether errors over split clusters always allow for the fitted intercepts."""
        return self.corrects_effects

    def objective(
        self, layout: Layout, options: Options, ml: Point, settings: Settings
    ) -> Objective:
        return layout.profile

    def maximise(self, task: Task, objective: Objective, ml: Maximum) -> Maximum:
        task.settings.report(f"maximising the {self.name} likelihood")
        return task.layout.search.maximise_from_ml(objective, ml, space_of(task), task.settings)

    def solve(self, task: Task) -> Solution:
        layout, options = task.layout, task.options
        objective: Objective = layout.profile
        ml = maximum = maximum_likelihood(task)
        curvature, (limits, divergence) = examine(layout, ml)
        # A correction means nothing around a point that is not the ML fit.
        if ml.best.converged:
            objective = self.objective(layout, options, ml.best.point, task.settings)
            maximum = self.maximise(task, objective, ml)
            curvature, (limits, divergence) = examine(layout, maximum)

        top, covariance = maximum.best.point, curvature.covariance
        axes = maximum.best.space.basis, ml.best.space.basis
        likelihood = FixedEffectsLikelihood(objective, top, layout.search, ml.best.point, *axes)
        fit = Fit(
            options=options,
            params=layout.to_params @ top.x,
            limits=limits,
            divergence=divergence,
            covariance=layout.to_params @ covariance @ layout.to_params.T,
            converged=ml.best.converged and maximum.best.converged and curvature.is_maximum,
            iterations=maximum.best.iterations,
            intercepts=Intercepts.at(top, layout),
            counts=Counts.informative(layout, options),
            llf=top.value,
            ml_params=layout.to_params @ ml.best.point.x,
            ml_llf=ml.best.point.value,
            n_repaired=top.n_repaired,
        )
        hold_at_zero(fit, layout.family, maximum.best.space)
        solution = Solution(fit, likelihood)
        return self.with_sandwich(task, solution) if options.is_robust else solution

    def with_sandwich(self, task: Task, solution: Solution) -> Solution:
        layout, options, likelihood = task.layout, task.options, solution.likelihood
        assert isinstance(likelihood, FixedEffectsLikelihood)
        bread, scores = likelihood.bread(layout), likelihood.scores(layout)
        sandwich = Sandwich(layout, options, lambda: likelihood.top, bread)
        if options.row_groups is None:
            errors = sandwich.over_clusters(bread @ scores, layout.description.informative)
        else:
            groupings = list(np.atleast_2d(options.row_groups)[:, layout.rows])
            errors = sandwich.over_rows(scores, groupings, self.allows_for_leverage(options))
        if solution.fit.is_at_zero[-1]:
            errors.covariance[-1] = errors.covariance[:, -1] = 0.0
        return solution.with_errors(errors, options)

    def rebuild(self, layout: Layout, fit: Fit) -> FixedEffectsLikelihood:
        ml = layout.profile_at(fit.ml_params)
        objective = self.objective(layout, fit.options, ml, fit.options.settings)
        top = objective(layout.to_engine(fit.params), ml)
        if not abs(top.value - fit.llf) < _SAME_HEIGHT + 1e-8 * abs(fit.llf):
            warn(
                "The saved fit's function could not be rebuilt exactly, as when NumPy's random "
                "streams have changed. It was maximised again, so likelihood ratios may differ "
                "from the original ones by Monte Carlo error. Refit to remove that.",
                ValueWarning,
            )
            space = Subspace(top.x, fit.free_directions)
            top = layout.search.maximise(objective, top.x, space, fit.options.settings).best.point
        free = fit.free_directions
        return FixedEffectsLikelihood(objective, top, layout.search, ml, free, free)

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
    synonyms = ("ml", "mle", "newton", "bfgs", "nm", "lbfgs")
    corrects_effects = False

    def maximise(self, task: Task, objective: Objective, ml: Maximum) -> Maximum:
        return ml

    def remarks(self, setup: Setup, fit: Fit) -> Iterator[Finding]:
        yield from super().remarks(setup, fit)
        if not isinstance(setup.family, UnbiasedProfile) or setup.description.has_joint_effects:
            yield Finding("These are uncorrected ML estimates, biased when clusters are small.")


def hold_at_zero(fit: Fit, family: Family, searched: Subspace) -> None:
    """Record that the last parameter is at its floor, if the search ended by holding it there."""
    last = np.eye(len(fit.params))[-1]
    if isinstance(family, FloorAtZero) and searched.share_along(last) < 1e-9:
        fit.params[-1] = fit.covariance[-1] = fit.covariance[:, -1] = 0.0
        fit.divergence = np.column_stack([fit.divergence, last])


def space_of(task: Task) -> Subspace:
    whole = Subspace.whole(task.layout.panel.n_params)
    return whole if task.gamma2 is None else whole.holding(-1, task.gamma2)


def maximum_likelihood(task: Task) -> Maximum:
    """Every method starts from the ML fit, so the latest ones from the usual start are kept."""
    layout, settings = task.layout, task.settings
    slot, key = ("ML", task.gamma2 is None), (task.gamma2, settings.maxiter)
    latest: tuple[object, Maximum] | None = layout.memo.get(slot)
    if task.start is None and latest is not None and latest[0] == key:
        return latest[1]
    settings.report("maximising the profile likelihood")
    x = layout.start if task.start is None else task.start
    maximum = layout.search.maximise(layout.profile, x, space_of(task), settings)
    if not maximum.best.point.is_valid:
        raise EstimationError(
            "The likelihood cannot be evaluated at the starting values. Pass other start_params "
            "(a shape or sigma must be positive), and look for extreme covariates or offsets."
        )
    if task.start is None:
        layout.memo[slot] = key, maximum
    return maximum


def examine(layout: Layout, maximum: Maximum) -> tuple[Curvature, tuple[Array, Array]]:
    """Return the curvature at a maximum, with its limits and directions of divergence."""
    point = maximum.best.point
    curvature = Curvature.of(point.hessian, maximum.best.space.basis, layout.description.nobs)
    return curvature, find_limits(layout, point.x, curvature.flat, maximum.ray)


def with_likelihoods(task: Task, fit: Fit, at: Point, gamma2: float | None = None) -> Fit:
    """Give a fit that maximised nothing the profile likelihood `at` it, and the ML fit's criteria.

    Those are the same after every method with fixed intercepts, so that models can be compared.
    """
    layout = task.layout
    ml = maximum_likelihood(replace(task, start=None, gamma2=gamma2)).best.point
    counts = Counts.informative(layout, task.options)
    return replace(
        fit, llf=at.value, ml_params=layout.to_params @ ml.x, ml_llf=ml.value, ml_counts=counts
    )
