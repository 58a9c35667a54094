"""The modified profile log-likelihood: l_P + sum of (log j) / 2 - log I over clusters."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Density, ScoreProduct
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.mpl.adjustment import LEAST_PRODUCT, Adjustment, Prepared
from panelmpl._engine.objective import Objective, Point, ProfiledObjective, Request
from panelmpl._engine.panels.panel import Block, Panel
from panelmpl._engine.profile import (
    ProfileLikelihood,
    curvatures_of,
    information_and_drift,
    slopes_of,
)
from panelmpl._engine.threads import map_blocks

Key = TypeVar("Key")

_LEAST_INFORMATION = 1e-100
_MOST_DIFFERENCED_ROWS = 20_000
# Long enough for draws of whole numbers, which move in jumps.
_ML_STEP = 0.01


class ModifiedLikelihood(ProfiledObjective):
    """Severini's MPL around the ML fit `ml`; I is exact if `draws` is None."""

    def __init__(
        self,
        panel: Panel,
        density: Density,
        ml: Point,
        draws: Draws | None,
    ) -> None:
        super().__init__(panel, density)
        self._ml, self._draws = ml, draws

        def prepare(block: Block) -> Prepared:
            fitted = block.panel.values(ml.x, panel.effects_of(block, ml.intercepts))
            own_draws = None if draws is None else draws.branch(block.number)
            product = self._product(block, fitted, own_draws)
            information, at_ml = self._at_ml(block, fitted, product(fitted)[()])
            adjustable = density.adjustable(block.panel, fitted)
            scale = panel.indices[0].unit ** (2 * panel.effects.per_cluster)
            # A cluster whose j or I is lost to rounding has no adjustment to compute.
            usable = information * scale > _LEAST_INFORMATION
            usable &= adjustable & (at_ml > LEAST_PRODUCT * information)
            return Prepared(product, adjustable, usable, at_ml)

        self.prepared = map_blocks(prepare, panel.blocks)

    def _product(self, block: Block, fitted: Sequence[Array], draws: Draws | None) -> ScoreProduct:
        return self.density.score_product(block.panel, fitted, draws)

    def _at_ml(self, block: Block, fitted: Sequence[Array], lines: Array) -> tuple[Array, Array]:
        """Return each cluster's j and its exact I, given the `lines` of its product."""
        return self._ml.information[block.span], block.panel.clusters.sum(lines[-1])

    def _profile(self, panel: Panel) -> Objective:
        return ProfileLikelihood(panel, self.density)

    @property
    def n_unadjustable(self) -> int:
        return sum(int((~own.adjustable).sum()) for own in self.prepared)

    def slopes_in_ml(self, at: Point) -> Array:
        """Difference the gradient of some of the clusters, with the exact I if there is one."""
        # Levels tie the clusters together, so then none can be left out.
        chosen = self.panel.clusters.thinned(_MOST_DIFFERENCED_ROWS) | (
            self.panel.absorbed is not None
        )
        profile = self._profile(self.panel.select(chosen))
        draws, ml = None if self.density.has_exact_product else self._draws, profile(self._ml.x)
        around = partial(type(self), profile.panel, self.density, draws=draws)
        centre = around(ml)
        here, slopes = centre(at.x, rough=True), []
        for step in _ML_STEP * np.eye(len(at.x)):
            moved = around(profile(ml.x + step, ml))
            # The same clusters must be adjusted on both sides.
            pairs = zip(centre.prepared, moved.prepared, strict=True)
            moved.prepared = [old._replace(product=new.product) for old, new in pairs]
            slopes.append(moved(at.x, here, rough=True).gradient - here.gradient)
        return np.asarray(np.transpose(slopes) / (_ML_STEP * chosen.mean()))

    def on_clusters(self, chosen: Mask) -> Objective:
        ml = replace(
            self._ml,
            intercepts=self._ml.intercepts[chosen],
            information=self._ml.information[chosen],
        )
        return ModifiedLikelihood(self.panel.select(chosen), self.density, ml, self._draws)

    def _evaluate_block(
        self, block: Block, indices: list[Array], intercepts: Array, request: Request
    ) -> Point:
        panel, clusters, weighted = block.panel, block.panel.clusters, block.panel.clusters.weighted
        prepared = self.prepared[block.number]
        d, g = self.density.derivatives(panel.y, indices), prepared.product(indices)
        information, drift = information_and_drift(panel, d)
        adjustment = Adjustment(clusters, prepared, g, information)
        by_intercept = (adjustment.by_i * clusters.sum(g[0,])).sum(axis=0)
        by_intercept -= adjustment.by_j * clusters.sum(d[0, 0, 0])
        weights = adjustment.row_weights(by_intercept / information)
        extra_slopes = weights.slopes(d, g)
        slopes = _add(slopes_of(d), extra_slopes)

        curvatures, hessian = curvatures_of(d), (drift * weighted(information)) @ drift.T
        if not request.rough:
            extra = weights.curvatures(self.density, panel, indices, prepared.product, extra_slopes)
            curvatures = _add(curvatures, extra)
            cross = panel.cluster_gradients({b: h for (a, b), h in extra.items() if a == 0})
            cross = weighted(cross + 0.5 * drift * clusters.sum(extra[0, 0])) @ drift.T
            hessian += (
                cross
                + cross.T
                + adjustment.outer_products(d, partial(_total_gradients, panel, drift=drift))
            )

        return Point(
            x=request.x,
            value=float(clusters.weighted_rows(d[()]).sum()) + adjustment.value,
            gradient=panel.gradient(slopes),
            hessian=hessian + panel.hessian(curvatures),
            intercepts=intercepts,
            information=information,
            drift=drift,
            scores=weighted(panel.cluster_gradients(slopes)) if request.scores else None,
            n_repaired=adjustment.n_repaired,
            pole_distance=adjustment.pole_distance,
        )


def _total_gradients(panel: Panel, slopes: dict[int, Array], drift: Array) -> Array:
    """Return the gradients of cluster sums, with the intercepts following `x`."""
    gradients: Array = panel.cluster_gradients(slopes) + panel.clusters.sum(slopes[0]) * drift
    return gradients


def _add(first: dict[Key, Array], second: dict[Key, Array]) -> dict[Key, Array]:
    shared = {key: first[key] + second[key] for key in first if key in second}
    return first | second | shared
