"""The exact MPL, less the bias that simulation finds in it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.objective import Objective, Point
from panelmpl._estimators.base import Correction, Likelihood, Solution, Task
from panelmpl._estimators.covariance import EstimatingFunctions
from panelmpl._estimators.modified import Modified, modified
from panelmpl._estimators.simulated_bias import Inflation, simulated_bias
from panelmpl._families.base import Family
from panelmpl._families.features import Feature
from panelmpl._input.sample import Sample
from panelmpl._layout.dummies import has_many_levels
from panelmpl._layout.layout import Layout


class Debiased(Modified):
    name = "debiased"
    title = "debiased modified profile likelihood"
    correction = Correction.DEBIASED
    takes = Modified.takes - {Feature.FEEDBACK}
    takes_R = False

    def supports(self, family: Family) -> bool:
        return family.can_be_debiased

    def has_dummies(self, sample: Sample) -> bool:
        """Without joint levels, a sample of the clusters serves for the simulation."""
        return not has_many_levels(sample)

    def objective(self, task: Task, ml: Point) -> Objective:
        task.settings.report("simulating the bias")
        data, bias = task.data, simulated_bias(task.data, task.options.seed)
        mean = data.to_params.T @ bias.mean
        return data.objective(_recentred, ml, mean, bias.inflation)

    def functions(self, task: Task, likelihood: Likelihood) -> EstimatingFunctions:
        functions = super().functions(task, likelihood)
        bias = simulated_bias(task.data, task.options.seed)
        bread = task.data.for_user(functions.bread) * task.data.total_weight
        return replace(
            functions,
            inflation=bias.inflation.of_errors,
            simulation=bread @ bias.covariance @ bread,
        )

    def solve(self, task: Task) -> Solution:
        solution = super().solve(task)
        assert solution.likelihood is not None
        simulation = self.functions(task, solution.likelihood).simulation
        assert simulation is not None
        solution.fit.pattern_errors = np.sqrt(np.abs(simulation.diagonal()))
        return solution

    def monte_carlo_remedy(self, family: Family) -> str:
        return ""


def _recentred(layout: Layout, ml: Point, mean: Array, inflation: Inflation) -> Objective:
    """`mean` is for a unit of the clusters' weight. The informative ones bear the others' share."""
    informative = layout.panel.clusters.total_weight or 1.0
    return Recentred(
        modified(layout, ml, None), mean * layout.total_weight / informative, ml.x, inflation
    )


class Recentred(Objective):
    """Each cluster's gradient loses its `mean`. The value at `origin` is the MPL's own.

    The clusters' scores serve the sandwich, and are rescaled for it by the `inflation`.
    """

    def __init__(
        self, modified: Objective, mean: Array, origin: Array, inflation: Inflation
    ) -> None:
        super().__init__(modified.panel, modified.density)
        self._modified, self._mean, self._origin = modified, mean, origin
        self._inflation = inflation

    def __call__(
        self, x: Array, near: Point | None = None, *, rough: bool = False, scores: bool = False
    ) -> Point:
        point, clusters = self._modified(x, near, rough=rough, scores=scores), self.panel.clusters
        total = clusters.total_weight * self._mean
        point = point.plus(-total @ (x - self._origin), -total, 0 * point.hessian)
        if point.scores is None:
            return point
        shares = np.outer(self._mean, clusters.weighted(np.ones(len(clusters))))
        return replace(point, scores=self._inflation.of_own_pull[:, None] * (point.scores - shares))

    def slopes_in_ml(self, at: Point) -> Array:
        return self._inflation.of_pull_through_ml[:, None] * self._modified.slopes_in_ml(at)

    def on_clusters(self, chosen: Mask) -> Recentred:
        some = self._modified.on_clusters(chosen)
        return Recentred(some, self._mean, self._origin, self._inflation)
