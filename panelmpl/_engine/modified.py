"""The modified profile log-likelihood: l_P + sum of (log j) / 2 - log I over clusters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Density, Derivatives, ScoreProduct
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.objective import Objective, Point, ProfiledObjective, Request
from panelmpl._engine.panel import Block, Panel
from panelmpl._engine.profile import (
    ProfileLikelihood,
    curvatures_of,
    information_and_drift,
    slopes_of,
)
from panelmpl._engine.threads import map_blocks

Key = TypeVar("Key")

_LEAST_INFORMATION = 1e-100
_LEAST_PRODUCT = 1e-9
_MOST_DIFFERENCED_ROWS = 20_000
# Long enough for draws of whole numbers, which move in jumps.
_ML_STEP = 0.01


class _Prepared(NamedTuple):
    """A block's I, the clusters that may be adjusted and those that are, and I at the ML fit."""

    product: ScoreProduct
    adjustable: Mask
    usable: Mask
    at_ml: Array


class ModifiedLikelihood(ProfiledObjective):
    """Severini's MPL around the ML fit `ml`; I is exact if `draws` is None."""

    def __init__(
        self,
        panel: Panel,
        density: Density,
        ml: Point,
        draws: Draws | None,
        report: Callable[[str], None] = lambda message: None,
    ) -> None:
        super().__init__(panel, density)
        self._ml, self._draws = ml, draws

        def prepare(block: Block) -> _Prepared:
            fitted = block.panel.values(ml.x, ml.intercepts[block.span])
            own_draws = None if draws is None else draws.branch(block.number)
            product = density.score_product(block.panel, fitted, own_draws)
            at_ml = block.panel.clusters.sum(product(fitted)[()][-1])
            information, adjustable = (
                ml.information[block.span],
                density.adjustable(block.panel, fitted),
            )
            # A cluster whose j or I is lost to rounding has no adjustment to compute.
            usable = information * panel.indices[0].unit ** 2 > _LEAST_INFORMATION
            usable &= adjustable & (at_ml > _LEAST_PRODUCT * information)
            report(f"expected score products: block {block.number + 1} of {len(panel.blocks)}")
            return _Prepared(product, adjustable, usable, at_ml)

        self.prepared = map_blocks(prepare, panel.blocks)

    @property
    def n_unadjustable(self) -> int:
        return sum(int((~own.adjustable).sum()) for own in self.prepared)

    def slopes_in_ml(self, at: Point) -> Array:
        """Difference the gradient of some of the clusters, with the exact I if there is one."""
        chosen = self.panel.clusters.thinned(_MOST_DIFFERENCED_ROWS)
        profile = ProfileLikelihood(self.panel.select(chosen), self.density)
        draws, ml = None if self.density.has_exact_product else self._draws, profile(self._ml.x)
        around = partial(ModifiedLikelihood, profile.panel, self.density, draws=draws)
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
        product, adjustable, usable, at_ml = self.prepared[block.number]
        d, g = self.density.derivatives(panel.y, indices), product(indices)
        information, drift = information_and_drift(panel, d)
        blend = _blend(clusters.sum(g[()]))
        j, big_i = np.where(usable, information, 1.0), np.where(usable, blend.value, 1.0)

        # Derivatives of the adjustment in j, in each version of I, and through the intercept.
        by_j, by_i = 0.5 * usable / j, -1.0 * usable * blend.weights / big_i
        j_by_intercept = -clusters.sum(d[0, 0, 0])
        i_by_intercept = (by_i * clusters.sum(g[0,])).sum(axis=0)
        by_score = (by_j * j_by_intercept + i_by_intercept) / information
        weights = _RowWeights(*(clusters.spread(w) for w in (by_j, by_i, by_score)))
        extra_slopes = weights.slopes(d, g)
        slopes = _add(slopes_of(d), extra_slopes)

        curvatures, hessian = curvatures_of(d), (drift * weighted(information)) @ drift.T
        if not request.rough:
            extra = self._difference(panel, indices, product, weights, extra_slopes)
            curvatures = _add(curvatures, extra)
            cross = panel.cluster_gradients({b: h for (a, b), h in extra.items() if a == 0})
            cross = weighted(cross + 0.5 * drift * clusters.sum(extra[0, 0])) @ drift.T
            log_j = 2 * by_j * _total_gradients(panel, slopes_of(d, 0, 0), drift)
            log_i = _total_gradients(panel, _combine(weights.by_i, g), drift)
            hessian += cross + cross.T - 0.5 * weighted(log_j) @ log_j.T + weighted(log_i) @ log_i.T
            if blend.bend is not None:
                bend = clusters.spread(usable * blend.bend)
                bent = _total_gradients(panel, _combine(bend, g), drift)
                hessian -= weighted(bent) @ bent.T

        return Point(
            x=request.x,
            value=float(
                clusters.weighted_rows(d[()]).sum()
                + weighted(0.5 * np.log(j) - np.log(big_i)).sum()
            ),
            gradient=panel.gradient(slopes),
            hessian=hessian + panel.hessian(curvatures),
            intercepts=intercepts,
            information=information,
            drift=drift,
            scores=weighted(panel.cluster_gradients(slopes)) if request.scores else None,
            n_repaired=int((adjustable & (~usable | (blend.weights[0] < 1))).sum()),
            pole_distance=float((big_i / at_ml).min(initial=1.0, where=usable)),
        )

    def _difference(
        self,
        panel: Panel,
        indices: list[Array],
        product: ScoreProduct,
        weights: "_RowWeights",
        slopes: dict[int, Array],
    ) -> dict[tuple[int, int], Array]:
        """Difference the row slopes in each index.

        This spares every family its fourth derivatives, at a cost that does not grow
        with the number of covariates.
        """
        curvatures = {}
        for a, index in enumerate(panel.indices):
            step = self.density.difference_step * index.unit
            moved = [*indices[:a], indices[a] + step, *indices[a + 1 :]]
            there = weights.slopes(self.density.derivatives(panel.y, moved), product(moved), a)
            curvatures.update({(a, b): (there[b] - slopes[b]) / step for b in there})
        return curvatures


@dataclass(frozen=True)
class _RowWeights:
    by_j: Array
    by_i: Array
    by_score: Array

    def slopes(self, d: Derivatives, g: Derivatives, first: int = 0) -> dict[int, Array]:
        """Return the rows' shares of the adjustment's gradient, from index `first` on."""
        slopes = _combine(self.by_i, g, first)
        for a, slope in slopes.items():
            if (0, a) in d:
                slope += self.by_score * d[0, a] - self.by_j * d[0, 0, a]
        return slopes


@dataclass(frozen=True)
class _Blend:
    """I, its derivatives in each version, and the root of its second ones over I."""

    value: Array
    weights: Array
    bend: Array | None = None


def _blend(versions: Array) -> _Blend:
    """Keep a simulated I away from zero, where the MPL would have a false maximum.

    With r the ratio of simulated to exact, I is the simulated value for r >= 1/2, a
    quarter of the exact value for r <= 0, and (1/4 + r^2) times it in between. The join
    is smooth, and a constant factor in I moves no estimate.
    """
    if len(versions) == 1:
        return _Blend(versions[0], np.ones_like(versions))
    simulated, exact = versions
    ratio = np.where(exact > 0, np.clip(simulated / exact, 0.0, 0.5), 0.5)
    weights = np.array([2 * ratio, 0.25 - ratio**2])
    value = (weights * versions).sum(axis=0)
    joining = (ratio > 0) & (ratio < 0.5)
    if not joining.any():
        return _Blend(value, weights)
    root = np.where(joining, np.sqrt(2 / exact) / np.sqrt(value), 0.0)
    return _Blend(value, weights, np.array([root, -ratio * root]))


def _combine(weights: Array, g: Derivatives, first: int = 0) -> dict[int, Array]:
    slopes = slopes_of(g).items()
    return {a: np.einsum("vn,vn->n", weights, slope) for a, slope in slopes if a >= first}


def _total_gradients(panel: Panel, slopes: dict[int, Array], drift: Array) -> Array:
    """Return the gradients of cluster sums, with the intercepts following `x`."""
    gradients: Array = panel.cluster_gradients(slopes) + panel.clusters.sum(slopes[0]) * drift
    return gradients


def _add(first: dict[Key, Array], second: dict[Key, Array]) -> dict[Key, Array]:
    shared = {key: first[key] + second[key] for key in first if key in second}
    return first | second | shared
