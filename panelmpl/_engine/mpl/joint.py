"""The modified profile log-likelihood with slopes or absorbed sets beside the intercepts.

Each cluster has an adjustment for its own effects, and each level has (log j) / 2 - log I. What
the sets have in common is adjusted for once. The levels always use the exact I.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Density, Derivatives, ScoreProduct
from panelmpl._engine.joint.profile import JointProfile, Settled, profile_likelihood
from panelmpl._engine.matrices import inverse_and_pivots
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.mpl.adjustment import (
    Adjustment,
    Determinants,
    LevelAdjustment,
    RowWeights,
    product_matrices,
)
from panelmpl._engine.mpl.intercepts import ModifiedLikelihood
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.panels.panel import Block, Panel
from panelmpl._engine.profile import slopes_of
from panelmpl._engine.threads import map_blocks

# A cluster's matrix with a smaller pivot, as a share of the largest, has lost its digits.
_LEAST_PIVOT = 1e-10


@dataclass(frozen=True)
class _Part:
    """A block's products, its clusters' adjustment, and its share of the levels' I."""

    g: Derivatives
    clusters: Adjustment | Determinants
    level_products: Array


class JointModified(ModifiedLikelihood):
    """A block's product starts with a line for each set, unless the intercepts' own serves."""

    def __init__(
        self,
        panel: Panel,
        density: Density,
        ml: Point,
        draws: Draws | None,
    ) -> None:
        self._n_versions = 1 + (draws is not None)
        self._n_own = self._n_versions * panel.effects.per_cluster * len(panel.effects.indices)
        super().__init__(panel, density, ml, draws)

        def at_ml(block: Block) -> Array:
            fitted = block.panel.values(ml.x, panel.effects_of(block, ml.intercepts))
            lines = self.prepared[block.number].product(fitted)[()]
            both = lines, block.panel.clusters.weighted_rows(lines)
            return np.array([self._by_level(block.panel, own) for own in both])

        self._levels, self._scale = None, density.dispersion(panel, ml.x, ml.intercepts)
        if panel.absorbed is not None:
            products = np.sum(map_blocks(at_ml, panel.blocks), axis=0)
            information = panel.effects.levels(ml.information)
            self._levels = LevelAdjustment(panel.absorbed, information, *products)

    def _product(self, block: Block, fitted: Sequence[Array], draws: Draws | None) -> ScoreProduct:
        panel, density = block.panel, self.density
        within = [
            density.product_within(panel, fitted, np.diff(codes, prepend=-1) != 0)
            for codes in ([] if panel.absorbed is None else panel.absorbed.codes)
        ]
        products = [product for product in within if product is not None]
        products += [
            density.product_across(panel, fitted, draws, z, a, b)
            for a, z in zip(panel.effects.index_of_each, panel.effects.loadings, strict=True)
            for b in panel.effects.indices
        ]

        def stacked(indices: Sequence[Array]) -> Derivatives:
            parts = [product(indices) for product in products]
            return {key: np.vstack([part[key] for part in parts]) for key in parts[0]}

        return stacked if len(products) > 1 else products[0]

    def _at_ml(self, block: Block, fitted: Sequence[Array], lines: Array) -> tuple[Array, Array]:
        effects = block.panel.effects
        if effects.slopes is None:
            return super()._at_ml(block, fitted, lines)
        weights = effects.weights_from(self.density.two_derivatives(block.panel.y, fitted))
        both = (
            effects.own_information(weights),
            product_matrices(effects, lines[-self._n_own :])[-1],
        )
        of_j, of_i = (inverse_and_pivots(matrices)[1] for matrices in both)
        known = np.where(effects.is_lacking, np.nan, of_j)
        is_firm = np.nanmin(known, axis=0) > _LEAST_PIVOT * np.nanmax(known, axis=0)
        return of_j.prod(axis=0) * is_firm, of_i.prod(axis=0)

    def _level_lines(self, panel: Panel, lines: Array) -> list[int]:
        count = 0 if panel.absorbed is None else len(panel.absorbed.codes)
        return list(range(count)) if len(lines) > self._n_own else [self._n_versions - 1] * count

    def _by_level(self, panel: Panel, lines: Array) -> Array:
        """Sum, for each set, the line of a product that serves it."""
        if panel.absorbed is None:
            return np.empty(0)
        own = [panel.clusters.weighted_rows(lines[k]) for k in self._level_lines(panel, lines)]
        return panel.absorbed.sum_by_set(own)

    def __call__(
        self, x: Array, near: Point | None = None, *, rough: bool = False, scores: bool = False
    ) -> Point:
        return self._adjusted(self._profile(self.panel).settle(x, near), rough, scores)

    def in_one_pass(self, x: Array, near: Point | None) -> Point | None:
        if self._levels is None:
            return None
        return self._adjusted(self._profile(self.panel).first_pass(x, near), True, False)

    def on_clusters(self, chosen: Mask) -> Objective:
        return self._on(self.panel.without_levels().select(chosen))

    def scored_on(self, chosen: Mask, at: Point) -> Point:
        if chosen.all():
            return super().scored_on(chosen, at)
        return self._on(self.panel.without_levels(at.intercepts).select(chosen))(at.x, scores=True)

    def _on(self, panel: Panel) -> Objective:
        ml = profile_likelihood(panel, self.density)(self._ml.x)
        return modified_likelihood(panel, self.density, ml, None)

    @np.errstate(all="ignore")
    def _adjusted(self, settled: Settled, rough: bool, scores: bool) -> Point:
        panel, point = self.panel, settled.point
        parts = map_blocks(lambda block: self._part(block, settled), panel.blocks)
        levels = self._levels and self._levels.at(
            panel.effects.levels(point.information),
            np.sum([part.level_products for part in parts], axis=0),
        )

        def first_order(block: Block) -> tuple[RowWeights, dict[int, Array], Array, Array]:
            own, part = block.panel, parts[block.number]
            weights, lines = part.clusters.row_weights(), np.zeros(part.g[()].shape)
            lines[-self._n_own :], by_j = weights.by_i, weights.by_j
            if levels and own.absorbed is not None:
                by_j[0, 0] = by_j[0, 0] + own.absorbed.on_rows(levels.by_j)
                for k, codes in zip(self._level_lines(own, lines), own.absorbed.codes, strict=True):
                    lines[k] += levels.by_i[codes]
            weights = RowWeights(
                {pair: self._scale * own for pair, own in by_j.items()}, self._scale * lines
            )
            slopes = weights.slopes(settled.terms[block.number].d, part.g)
            sides = own.effects.sums(
                {a: own.clusters.weighted_rows(slopes[a][None]) for a in own.effects.indices}
            )
            return weights, slopes, own.gradient(slopes), sides

        weights, slopes, gradients, sides = zip(*map_blocks(first_order, panel.blocks), strict=True)
        by_effects, adjustments = panel.joined(sides), [part.clusters for part in parts]
        value = sum(own.value for own in adjustments) + (levels.value if levels else 0.0)
        point = replace(
            point.plus(
                self._scale * value + by_effects[0] @ settled.step,
                sum(gradients) + point.drift @ by_effects[0],
                0 * point.hessian,
            ),
            n_repaired=sum(own.n_repaired for own in adjustments),
            pole_distance=min(own.pole_distance for own in [*adjustments, levels] if own),
        )
        if scores:
            point = replace(point, scores=self._scores(settled, slopes))
        if rough:
            return point
        by_score = settled.system.solve(by_effects, settled.tolerance)[0]
        hessian, of_levels = self._curvature(settled, parts, weights, by_score)
        if levels:
            hessian += self._scale * levels.outer_products(*of_levels)
        return replace(point, hessian=point.hessian + hessian)

    def _part(self, block: Block, settled: Settled) -> _Part:
        panel, prepared = block.panel, self.prepared[block.number]
        terms = settled.terms[block.number]
        g = prepared.product(terms.indices)
        own = {key: lines[-self._n_own :] for key, lines in g.items()}
        adjustment = (
            Adjustment(panel.clusters, prepared, own, settled.point.information[block.span])
            if panel.slopes is None
            else Determinants(panel.effects, prepared, terms.d, own)
        )
        return _Part(g, adjustment, self._by_level(panel, g[()]))

    def _scores(self, settled: Settled, slopes: Sequence[dict[int, Array]]) -> Array:
        def of_block(block: Block) -> Array:
            panel = self.panel.following(block, settled.point.drift)
            both = slopes_of(settled.terms[block.number].d), slopes[block.number]
            return panel.clusters.weighted(np.add(*map(panel.cluster_gradients, both)))

        return np.hstack(map_blocks(of_block, self.panel.blocks))

    def _curvature(
        self,
        settled: Settled,
        parts: Sequence[_Part],
        weights: Sequence[RowWeights],
        by_score: Array,
    ) -> tuple[Array, Array]:
        """Return the Hessian without the levels' outer products, and what those are made of."""

        def of_block(block: Block) -> tuple[Array, Array]:
            panel = self.panel.following(block, settled.point.drift)
            terms, part = settled.terms[block.number], parts[block.number]
            own = replace(
                weights[block.number],
                by_score={
                    a: panel.effects.on_rows(self.panel.effects_of(block, by_score), a)
                    for a in panel.effects.indices
                },
            )
            product, slopes = self.prepared[block.number].product, own.slopes(terms.d, part.g)
            hessian = panel.hessian(
                own.curvatures(self.density, panel, terms.indices, product, slopes)
            ) + self._scale * part.clusters.outer_products(terms.d, panel.cluster_gradients)
            return hessian, self._level_gradients(panel, terms.d, part.g)

        hessians, gradients = zip(*map_blocks(of_block, self.panel.blocks), strict=True)
        return np.sum(hessians, axis=0), np.sum(gradients, axis=0)

    def _level_gradients(self, panel: Panel, d: Derivatives, g: Derivatives) -> Array:
        """Return those of each level's j, but for the sign, and of its I."""
        if (absorbed := panel.absorbed) is None:
            return np.empty((2, 0))

        def gradients(slopes: dict[int, Array]) -> Array:
            return panel.clusters.weighted_rows(panel.row_gradients(slopes))

        lines, slopes = self._level_lines(panel, g[()]), slopes_of(g)
        of_i = {k: gradients({a: own[k] for a, own in slopes.items()}) for k in set(lines)}
        by_set = zip(*(of_i[k] for k in lines), strict=True)
        of_j = absorbed.sum(gradients(slopes_of(d, 0, 0)))
        return np.array([of_j, [absorbed.sum_by_set(list(own)) for own in by_set]])

    def _profile(self, panel: Panel) -> JointProfile:
        return JointProfile(panel, self.density)


def modified_likelihood(
    panel: Panel,
    density: Density,
    ml: Point,
    draws: Draws | None,
) -> ModifiedLikelihood:
    kind = ModifiedLikelihood if panel.effects.are_intercepts else JointModified
    return kind(panel, density, ml, draws)
