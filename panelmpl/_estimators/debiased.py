"""The exact MPL, less the bias that simulation finds in it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.mpl.modified import ModifiedLikelihood
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.optimiser.newton import Settings
from panelmpl._estimators.base import Solution, Task
from panelmpl._estimators.fit import Fit, Options
from panelmpl._estimators.modified import Modified
from panelmpl._estimators.simulated_bias import GradientBias, simulated_bias
from panelmpl._estimators.widening import Widening
from panelmpl._families.abilities import SimulatedBias
from panelmpl._families.base import Family
from panelmpl._layout.layout import Layout


class Debiased(Modified):
    name = "debiased"
    title = "debiased modified profile likelihood"
    has_joint_effects = False
    takes_R = False

    def supports(self, family: Family) -> bool:
        return isinstance(family, SimulatedBias)

    def objective(
        self, layout: Layout, options: Options, ml: Point, settings: Settings
    ) -> Objective:
        settings.report("simulating the bias")
        bias = simulated_bias(layout, options.seed)
        mean = layout.to_params.T @ bias.mean / layout.panel.clusters.total_weight
        modified = ModifiedLikelihood(layout.panel, layout.family, ml, None, settings.report)
        return Recentred(modified, mean, ml.x, bias.widening)

    def solve(self, task: Task) -> Solution:
        plain = replace(task, options=replace(task.options, cov_type="nonrobust"))
        solution = super().solve(plain)
        allow_for_simulation(solution.fit, simulated_bias(task.layout, task.options.seed))
        return self.with_sandwich(task, solution) if task.options.is_robust else solution

    def with_sandwich(self, task: Task, solution: Solution) -> Solution:
        robust = super().with_sandwich(task, solution)
        bias = simulated_bias(task.layout, task.options.seed)
        robust.fit.covariance += from_simulation(solution.fit, bias)
        return robust

    def is_random(self, fit: Fit) -> bool:
        return True

    def monte_carlo_errors(self, layout: Layout, solution: Solution) -> Array:
        assert solution.fit.pattern_errors is not None
        return solution.fit.pattern_errors

    def monte_carlo_remedy(self, family: Family) -> str:
        return ""


def from_simulation(fit: Fit, bias: GradientBias) -> Array:
    """Return the covariance of the estimates' Monte Carlo error."""
    return np.asarray(fit.plain_covariance @ bias.covariance @ fit.plain_covariance)


def allow_for_simulation(fit: Fit, bias: GradientBias) -> None:
    added = from_simulation(fit, bias)
    widened = fit.covariance * np.outer(bias.widening.of_errors, bias.widening.of_errors)
    fit.hessian_covariance, fit.covariance = fit.covariance, widened + added
    fit.pattern_errors = np.sqrt(np.abs(added.diagonal()))


class Recentred(Objective):
    """Each cluster's gradient loses its `mean`. The value at `origin` is the MPL's own.

    The clusters' scores serve the sandwich, and are rescaled for it by the `widening`.
    """

    def __init__(self, modified: Objective, mean: Array, origin: Array, widening: Widening) -> None:
        super().__init__(modified.panel, modified.density)
        self._modified, self._mean, self._origin = modified, mean, origin
        self._widening = widening

    def __call__(
        self, x: Array, near: Point | None = None, *, rough: bool = False, scores: bool = False
    ) -> Point:
        point, clusters = self._modified(x, near, rough=rough, scores=scores), self.panel.clusters
        total = clusters.total_weight * self._mean
        point = point.plus(-total @ (x - self._origin), -total, 0 * point.hessian)
        if point.scores is None:
            return point
        shares = np.outer(self._mean, clusters.weighted(np.ones(len(clusters))))
        return replace(point, scores=self._widening.of_own_pull[:, None] * (point.scores - shares))

    def slopes_in_ml(self, at: Point) -> Array:
        return self._widening.of_pull_through_ml[:, None] * self._modified.slopes_in_ml(at)

    def on_clusters(self, chosen: Mask) -> Recentred:
        some = self._modified.on_clusters(chosen)
        return Recentred(some, self._mean, self._origin, self._widening)
