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

    Those are the share `of_data`, and the `share` of them is corrected.
    """

    def __init__(
        self,
        integrated: IntegratedLikelihood,
        top: Point,
        draws: Draws,
        keys: Array,
        share: float,
        of_data: float = 1.0,
    ) -> None:
        self.precision = integrated.precision
        self._integrated, self._top, self._latest, self._share = integrated, top, top, share
        self._chosen, self.is_dominant = are_within(keys, share), np.zeros(len(keys), dtype=bool)
        self._of_chosen = integrated.on_clusters(self._chosen)
        of_data *= (
            self._of_chosen.panel.clusters.total_weight / integrated.panel.clusters.total_weight
        )
        self.corrected = OrthogonalEquations(
            self._of_chosen, top.x, draws, of_data, keys[self._chosen]
        )

    def __call__(self, x: Array) -> Evaluation:
        return self.with_gaps(x)[0]

    def with_gaps(self, x: Array) -> tuple[Evaluation, Array]:
        """Also return what each chosen cluster adds to its s."""
        # Away from the best law for x, the curvature in a weakly identified parameter is erratic.
        top, p = self._top, len(x)
        with_law = np.append(x, top.x[p:] + (x - top.x[:p]) @ _net_of_law(top.hessian, p)[:, p:])
        point = self._integrated(with_law, self._latest, scores=True)
        net_of_law = _net_of_law(point.hessian, p)
        self._latest, scores = replace(point, scores=None), net_of_law @ point.scores
        exact = None if self.corrected.is_simulated else self.corrected(x)
        corrected, from_draws = (exact.scores, 0.0) if exact else self.corrected.scores(x)
        gaps = (corrected - scores[:, self._chosen]) / self._share
        scores[:, self._chosen] += gaps
        if exact:
            of_chosen = -net_of_law @ self._of_chosen(with_law).hessian[:, :p]
            lost = (of_chosen - exact.slope) / self._share
        else:
            # The gap is what the regression took out of s. With patterns too many to list, its
            # variance is within 1% of the slope that is lost, and far cheaper.
            lost = self._share * gaps @ gaps.T
        slope = -net_of_law @ point.hessian[:, :p] - lost
        noise = (1 - self._share) * gaps @ gaps.T + from_draws / self._share
        total = scores.sum(axis=1) - self.precision * x
        sums = total, scores, slope, slope, 0 * slope, noise
        return Evaluation(*sums, self.is_dominant, False, self._latest), gaps


def _net_of_law(hessian: Array, p: int) -> Array:
    """Return what combines the integrated scores into an s that, like u, ignores the law."""
    follows = hessian[:p, p:] @ np.linalg.pinv(hessian[p:, p:], hermitian=True)
    return np.hstack([np.eye(p), -follows])
