"""The profile log-likelihood."""

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives
from panelmpl._engine.objective import Point, ProfiledObjective, Request
from panelmpl._engine.panels.panel import Block, Panel

# A cluster can be predicted so well that its information underflows, or rounds below zero.
_LOST = 1e-300


def slopes_of(d: Derivatives, *taken: int) -> dict[int, Array]:
    """Return the first derivatives of the derivative `taken`, by index."""
    longer = ((a, tuple(sorted((*taken, a)))) for a in sorted({a for key in d for a in key}))
    return {a: d[key] for a, key in longer if key in d}


def curvatures_of(d: Derivatives) -> dict[tuple[int, int], Array]:
    return {(key[0], key[1]): value for key, value in d.items() if len(key) == 2}


def information_and_drift(panel: Panel, d: Derivatives) -> tuple[Array, Array]:
    """Return each intercept's observed information, and its derivative in `x`."""
    information = np.maximum(-panel.clusters.sum(d[0, 0]), _LOST)
    cross = panel.cluster_gradients(slopes_of(d, 0))
    return information, cross * (information > _LOST) / information


class ProfileLikelihood(ProfiledObjective):
    """The log-likelihood with each intercept at its best value."""

    def _evaluate_block(
        self, block: Block, indices: list[Array], intercepts: Array, request: Request
    ) -> Point:
        panel, weighted = block.panel, block.panel.clusters.weighted
        d = self.density.two_derivatives(panel.y, indices)
        information, drift = information_and_drift(panel, d)
        return Point(
            x=request.x,
            value=float(panel.clusters.weighted_rows(d[()]).sum()),
            gradient=panel.gradient(slopes_of(d)),
            hessian=panel.hessian(curvatures_of(d)) + (drift * weighted(information)) @ drift.T,
            intercepts=intercepts,
            information=information,
            drift=drift,
            scores=weighted(panel.cluster_gradients(slopes_of(d))) if request.scores else None,
        )
