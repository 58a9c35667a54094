"""The orthogonal equations, with their costly part taken from a random share of the clusters.

A cluster's corrected score u is its integrated score s, which is cheap, plus a small gap. So every
cluster gives s, and a chosen one adds its gap over the chance of being chosen. That has the mean
of u whatever s is, so a rough s will do, and the sandwich counts the variance that is added.
"""

from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.integrated.likelihood import IntegratedLikelihood
from panelmpl._engine.keys import are_within
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.objective import Point
from panelmpl._engine.orthogonal.equations import Evaluation, OrthogonalEquations


class SubsampledEquations:
    """`top` is the maximum of `integrated`, whose clusters have `keys`.

    `latest` is the integrated likelihood's point at the last evaluation.
    """

    has_exact_slope = False

    def __init__(
        self,
        integrated: IntegratedLikelihood,
        top: Point,
        draws: Draws,
        keys: Array,
        share: float,
        total_weight: float | None = None,
    ) -> None:
        self.panel, self.precision, p = integrated.panel, integrated.precision, len(top.x)
        self._integrated, self.latest, self._share = integrated, top, share
        self._chosen, self.is_dominant = are_within(keys, share), np.zeros(len(keys), dtype=bool)
        self._of_chosen = integrated.on_clusters(self._chosen)
        self.corrected = OrthogonalEquations(
            self._of_chosen,
            top.x,
            draws,
            total_weight or self.panel.clusters.total_weight,
            keys[self._chosen],
        )
        self.is_simulated = share < 1 or self.corrected.is_simulated
        # Like u, s must not move with the law.
        own, law = slice(self.panel.n_params), slice(self.panel.n_params, p)
        follows = top.hessian[own, law] @ np.linalg.pinv(top.hessian[law, law], hermitian=True)
        self._net_of_law = np.hstack([np.eye(self.panel.n_params), -follows])

    def __call__(self, x: Array) -> Evaluation:
        return self.with_gaps(x)[0]

    def with_gaps(self, x: Array) -> tuple[Evaluation, Array]:
        """Also return what each chosen cluster adds to its s."""
        with_law = np.append(x, self.latest.x[len(x) :])
        near = self.latest if len(self.latest.intercepts) else None
        point = self._integrated(with_law, near, scores=True)
        self.latest, scores = replace(point, scores=None), self._net_of_law @ point.scores
        exact = None if self.corrected.is_simulated else self.corrected(x)
        corrected, from_draws = (exact.scores, 0.0) if exact else self.corrected.scores(x)
        gaps = (corrected - scores[:, self._chosen]) / self._share
        scores[:, self._chosen] += gaps
        if exact:
            lost = (self._slope(self._of_chosen(with_law)) - exact.slope) / self._share
        else:
            # The gap is what the regression took out of s. With patterns too many to list, its
            # variance is within 1% of the slope that is lost, and far cheaper.
            lost = self._share * gaps @ gaps.T
        slope = self._slope(point) - lost
        noise = (1 - self._share) * gaps @ gaps.T + from_draws / self._share
        total = scores.sum(axis=1) - self.precision * x
        return Evaluation(total, scores, slope, slope, 0 * slope, noise), gaps

    def _slope(self, point: Point) -> Array:
        return np.asarray(-self._net_of_law @ point.hessian[:, : self.panel.n_params])
