"""The modified profile likelihood, exact or by Monte Carlo."""

import math
from collections.abc import Iterator

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.joint.modified import modified_likelihood
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.optimiser.curvature import Curvature
from panelmpl._engine.optimiser.newton import AT_POLE, Settings
from panelmpl._engine.optimiser.search import Maximum
from panelmpl._errors import EstimationError
from panelmpl._estimators.base import Solution, Task
from panelmpl._estimators.findings import Finding
from panelmpl._estimators.fit import Fit, Options
from panelmpl._estimators.lancaster import Lancaster
from panelmpl._estimators.orthogonal import Orthogonal
from panelmpl._estimators.profile import FixedEffects, FixedEffectsLikelihood
from panelmpl._families.base import Family
from panelmpl._input.arguments import check_simulated_rows
from panelmpl._layout.layout import Layout
from panelmpl._layout.setup import Setup

_CLUSTER_REPLICATES = 400
_MOST_REPEATS = 50
_MOST_REPEATED_ROWS = 20_000_000
_REPEAT_STREAM = 2**31
_MOST_LEVELS = 100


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


def has_orthogonal_estimator(layout: Layout) -> bool:
    is_supported = Orthogonal().supports(layout.family) or Lancaster().supports(layout.family)
    return is_supported and can_drop_joint_effects(layout)


def can_drop_joint_effects(layout: Layout) -> bool:
    """Absorbed levels must be so few that they add little bias as ordinary parameters."""
    sample = layout.sample
    if sample.specification.feedback or sample.slopes is not None:
        return False
    n_levels = 0 if sample.has_dummies else sum(map(len, sample.absorbed_labels))
    return bool(n_levels <= min(_MOST_LEVELS, np.sqrt(sample.modelled.sum())))
