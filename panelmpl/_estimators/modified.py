"""The modified profile likelihood, exact or by Monte Carlo."""

import math
from collections.abc import Iterator

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.mpl.intercepts import ModifiedLikelihood
from panelmpl._engine.mpl.joint import modified_likelihood
from panelmpl._engine.newton import AT_POLE, Curvature
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.search import Maximum
from panelmpl._errors import EstimationError
from panelmpl._estimators.base import Correction, Solution, Task
from panelmpl._estimators.findings import Finding
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.lancaster import Lancaster
from panelmpl._estimators.orthogonal import Orthogonal
from panelmpl._estimators.profile import FixedEffects, FixedEffectsLikelihood
from panelmpl._families.base import Family
from panelmpl._input.arguments import check_simulated_rows
from panelmpl._layout.data import Data
from panelmpl._layout.dummies import has_many_levels
from panelmpl._layout.layout import Layout
from panelmpl._layout.rows import cluster_keys
from panelmpl._layout.setup import Setup

_CLUSTER_REPLICATES = 400
_MOST_REPEATS = 50
_MOST_REPEATED_ROWS = 20_000_000
_REPEAT_STREAM = 2**31


def modified(layout: Layout, ml: Point, draws: Draws | None) -> ModifiedLikelihood:
    if draws is not None and layout.share < 1:
        # The parts must not share their draws.
        draws = draws.branch(int(cluster_keys(layout.sample.labels[:1])[0]))
    return modified_likelihood(layout.panel, layout.family, ml, draws)


class Modified(FixedEffects):
    correction = Correction.MODIFIED
    remedies_for_a_pole = "longer clusters or fewer covariates"

    def maximise(self, task: Task, objective: Objective, ml: Maximum) -> Maximum:
        maximum = super().maximise(task, objective, ml)
        point = maximum.best.point
        if not (point.is_valid and point.pole_distance >= AT_POLE):
            remedy = f"Try {self.remedies_for_a_pole}"
            if has_orthogonal_estimator(task.data):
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

    def objective(self, task: Task, ml: Point) -> Objective:
        return task.data.objective(modified, ml, None)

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
            task.options.R, task.data.description.nobs, self._or_exact(task.data.family)
        )
        return super().solve(task)

    def objective(self, task: Task, ml: Point) -> Objective:
        task.settings.report("simulating the expected score products")
        return task.data.objective(modified, ml, task.options.draws)

    def is_random(self, fit: Fit) -> bool:
        return True

    def monte_carlo_errors(self, data: Data, solution: Solution) -> Array:
        fit, likelihood = solution.fit, solution.likelihood
        assert isinstance(likelihood, FixedEffectsLikelihood)
        top, given = likelihood.top, (likelihood.objective, likelihood.top, likelihood.ml)
        noise = np.sum(data.gather(_noise_of_gradient, *given, fit.options.draws), axis=0)
        bread = Curvature.of(top.hessian, fit.free_directions, data.description.nobs).covariance
        return np.sqrt(np.abs(data.for_user(bread @ noise @ bread).diagonal()))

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


def _noise_of_gradient(
    layout: Layout, objective: Objective, top: Point, ml: Point, draws: Draws
) -> Array:
    """Find the gradient's variance from the clusters' independent simulation errors.

    Few clusters are made up for by repeating the draws.
    """
    panel, is_exact = layout.panel, layout.family.has_exact_product

    def scores(draws: Draws | None) -> Array:
        return modified(layout, ml, draws).cluster_scores(top)

    affordable = _MOST_REPEATED_ROWS // (draws.count * max(panel.n_rows, 1))
    wanted = math.ceil(_CLUSTER_REPLICATES * layout.share / max(panel.n_clusters, 1)) - 1
    repeats = max(min(wanted, _MOST_REPEATS, affordable), 0 if is_exact else 1)
    others = (scores(draws.branch(_REPEAT_STREAM + k)) for k in range(repeats))
    simulated = np.array([objective.cluster_scores(top), *others])
    gaps = np.hstack(list(simulated - (scores(None) if is_exact else simulated.mean(axis=0))))
    return np.asarray(gaps @ gaps.T / (repeats + is_exact))


def has_orthogonal_estimator(data: Data) -> bool:
    is_supported = Orthogonal().supports(data.family) or Lancaster().supports(data.family)
    spec = data.description.specification
    is_plain = not (
        spec.feedback or spec.slopes or data.on_pilot(lambda own: has_many_levels(own.sample))
    )
    return is_supported and is_plain
