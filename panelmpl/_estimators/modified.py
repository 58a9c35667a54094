"""The modified profile likelihood, exact or by Monte Carlo."""

import math
from collections.abc import Iterator

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.mpl.modified import ModifiedLikelihood
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.optimiser.curvature import Curvature
from panelmpl._engine.optimiser.newton import AT_POLE, Settings
from panelmpl._engine.optimiser.search import Maximum
from panelmpl._engine.two_way.modified import modified_likelihood
from panelmpl._errors import EstimationError, listing
from panelmpl._estimators.base import Solution, Task
from panelmpl._estimators.censoring_check import censoring_findings
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.fit import Fit, Options
from panelmpl._estimators.profile import FixedEffects, FixedEffectsLikelihood
from panelmpl._estimators.remaining_bias import bias_findings, has_orthogonal_estimator
from panelmpl._families.base import Family
from panelmpl._input.arguments import check_simulated_rows
from panelmpl._layout.layout import Layout
from panelmpl._layout.setup import Setup

_SATURATED = 1e-3
_MOST_UNADJUSTED = 0.2
_UNDUE_SHIFT = 1.0
_CLUSTER_REPLICATES = 400
_MOST_REPEATS = 50
_MOST_REPEATED_ROWS = 20_000_000
_REPEAT_STREAM = 2**31


class Modified(FixedEffects):
    needs_gamma2_held = True
    remedies_for_a_pole = "longer clusters or fewer covariates"

    def maximise(self, task: Task, objective: Objective, ml: Maximum) -> Maximum:
        maximum = super().maximise(task, objective, ml)
        point = maximum.best.point
        if not (point.is_valid and point.pole_distance >= AT_POLE):
            remedy = f"Try {self.remedies_for_a_pole}"
            if has_orthogonal_estimator(task.layout):
                remedy = "Use method='orthogonal'"
            raise EstimationError(
                "The modified profile likelihood has no local maximum next to the ML estimate: it "
                "rises without bound toward a point where its adjustment breaks down. This happens "
                f"with very short or very persistent clusters. {remedy}; "
                "method='profile' gives the uncorrected, biased fit."
            )
        return maximum

    def diagnose(self, layout: Layout, solution: Solution) -> Iterator[Finding]:
        assert isinstance(solution.likelihood, FixedEffectsLikelihood)
        if solution.fit.converged:
            # An outlier also opens a gap from the other methods, but has another remedy.
            outliers = list(_undue_influence(layout, solution.fit, solution.likelihood))
            yield from outliers or bias_findings(layout, solution.fit, solution.likelihood)
            yield from _unadjusted(solution.likelihood)
            yield from censoring_findings(layout, solution.fit, solution.likelihood)
            yield from super().diagnose(layout, solution)


class ExactModified(Modified):
    name = "mpl"
    title = "modified profile likelihood"

    def supports(self, family: Family) -> bool:
        return family.has_exact_product

    def objective(
        self, layout: Layout, options: Options, ml: Point, settings: Settings
    ) -> Objective:
        return modified_likelihood(layout.panel, layout.family, ml, None, settings.report)

    def remarks(self, setup: Setup, fit: Fit) -> Iterator[Finding]:
        yield from super().remarks(setup, fit)
        if fit.n_repaired:
            yield Finding(
                f"{fit.n_repaired} clusters are predicted perfectly and have no adjustment."
            )


class MonteCarloModified(Modified):
    name = "mcmpl"
    title = "Monte Carlo modified profile likelihood"
    remedies_for_a_pole = f"a larger R, {Modified.remedies_for_a_pole}"

    def solve(self, task: Task) -> Solution:
        check_simulated_rows(
            task.options.R, task.layout.description.nobs, self._or_exact(task.layout.family)
        )
        return super().solve(task)

    def objective(
        self, layout: Layout, options: Options, ml: Point, settings: Settings
    ) -> Objective:
        return modified_likelihood(layout.panel, layout.family, ml, options.draws, settings.report)

    def is_random(self, fit: Fit) -> bool:
        return True

    def monte_carlo_errors(self, layout: Layout, solution: Solution) -> Array:
        """Find the gradient's variance from the clusters' independent simulation errors.

        Few clusters are made up for by repeating the draws.
        """
        fit, likelihood = solution.fit, solution.likelihood
        assert isinstance(likelihood, FixedEffectsLikelihood)
        draws, panel, family, top = fit.options.draws, layout.panel, layout.family, likelihood.top

        def scores(draws: Draws | None) -> Array:
            return modified_likelihood(panel, family, likelihood.ml, draws).cluster_scores(top)

        affordable = _MOST_REPEATED_ROWS // (draws.count * panel.clusters.n_rows)
        wanted = math.ceil(_CLUSTER_REPLICATES / len(panel.clusters)) - 1
        repeats = max(min(wanted, _MOST_REPEATS, affordable), 0 if family.has_exact_product else 1)
        others = (scores(draws.branch(_REPEAT_STREAM + k)) for k in range(repeats))
        simulated = np.array([likelihood.objective.cluster_scores(top), *others])
        if family.has_exact_product:
            gaps = (simulated - scores(None)) / np.sqrt(repeats + 1)
        else:
            gaps = (simulated - simulated.mean(axis=0)) / np.sqrt(repeats)
        bread = Curvature.of(top.hessian, fit.free_directions, panel.clusters.n_rows).covariance
        return np.asarray(np.linalg.norm(layout.to_params @ bread @ np.hstack(list(gaps)), axis=1))

    def monte_carlo_remedy(self, family: Family) -> str:
        return f"Raise R{self._or_exact(family)}."

    def remarks(self, setup: Setup, fit: Fit) -> Iterator[Finding]:
        yield from super().remarks(setup, fit)
        if fit.n_repaired:
            fate = "follows the exact value" if setup.family.has_exact_product else "is left out"
            yield Finding(
                f"In {fit.n_repaired} clusters the simulated I was near zero, and {fate}."
            )

    @staticmethod
    def _or_exact(family: Family) -> str:
        return f" or use method={ExactModified.name!r}" * family.has_exact_product


def _undue_influence(
    layout: Layout, fit: Fit, likelihood: FixedEffectsLikelihood
) -> Iterator[Finding]:
    """The adjustment of an almost perfectly predicted cluster grows with its covariates."""
    description, ml = layout.description, likelihood.ml
    saturated = ml.information * layout.panel.indices[0].unit ** 2 < _SATURATED
    if not saturated.any() or layout.panel.absorbed is not None:
        return
    scores = likelihood.objective.on_clusters(saturated)(ml.x, rough=True, scores=True).scores
    assert scores is not None
    covariance = Curvature.of(ml.hessian, fit.free_directions, description.nobs).covariance
    undue = (scores * (covariance @ scores)).sum(axis=0) > _UNDUE_SHIFT**2
    if undue.any():
        labels = description.labels[description.informative[saturated][undue]]
        yield Finding(
            f"The cluster {listing(labels)} is predicted almost perfectly, yet its adjustment "
            "alone moves the estimates by more than a standard error. Look for outlying "
            "covariates there, and refit without it.",
            Kind.UNDUE_INFLUENCE,
        )


def _unadjusted(likelihood: FixedEffectsLikelihood) -> Iterator[Finding]:
    objective = likelihood.objective
    assert isinstance(objective, ModifiedLikelihood)
    if count := objective.n_unadjustable:
        message = (
            f"{count} clusters enter too late to pin their intercepts down, and have no adjustment."
        )
        if count <= _MOST_UNADJUSTED * len(objective.panel.clusters):
            yield Finding(message)
        else:
            remedy = "So part of the bias stays. Use bootstrap(), or another law."
            yield Finding(f"{message} {remedy}", Kind.REMAINING_BIAS)
