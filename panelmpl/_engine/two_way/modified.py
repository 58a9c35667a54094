"""The modified profile log-likelihood with a second set of effects.

Each cluster and each level has the adjustment (log j) / 2 - log I. A component's constant is in
both sets, so its own adjustment is taken off once. The levels always use the exact I.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Density, Derivatives, ScoreProduct
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.mpl.adjustment import Adjustment, RowWeights
from panelmpl._engine.mpl.modified import LEAST_PRODUCT, ModifiedLikelihood
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.panels.panel import Block, Panel
from panelmpl._engine.profile import ProfileLikelihood, slopes_of
from panelmpl._engine.threads import map_blocks
from panelmpl._engine.two_way.profile import Settled, TwoWayProfile, without_levels


@dataclass(frozen=True)
class _Part:
    """A block's products, and its clusters' adjustment."""

    g: Derivatives
    clusters: Adjustment
    level_products: Array


class TwoWayModified(ModifiedLikelihood):
    """A block's product has a line for the levels, unless its exact line serves them too."""

    def __init__(
        self,
        panel: Panel,
        density: Density,
        ml: Point,
        draws: Draws | None,
        report: Callable[[str], None] = lambda message: None,
    ) -> None:
        self._n_versions = 1 + (draws is not None)
        super().__init__(panel, density, ml, draws, report)
        assert panel.absorbed is not None
        self._absorbed, count = panel.absorbed, len(panel.clusters)

        def at_ml(block: Block) -> Array:
            fitted = block.panel.values(ml.x, panel.effects_of(block, ml.intercepts))
            own = self._of_levels(self.prepared[block.number].product(fitted))[()]
            lines = np.array([own, block.panel.clusters.weighted_rows(own)])
            assert block.panel.absorbed is not None
            return block.panel.absorbed.sum(block.panel.clusters.weighted_rows(lines))

        self._at_ml, squared = self._with_components(
            np.sum(map_blocks(at_ml, panel.blocks), axis=0)
        )
        is_usable = self._at_ml > LEAST_PRODUCT * (
            self._with_components(ml.information[count:]) + 1e-90
        )
        # Under sampling weights a level's score varies by more than its information.
        inflation = (
            1.0 if self._absorbed.as_repeats else squared / np.where(is_usable, self._at_ml, 1.0)
        )
        self._factors = (
            is_usable * inflation * np.where(np.arange(len(is_usable)) < len(self._absorbed), 1, -1)
        )

    def _product(self, block: Block, fitted: Sequence[Array], draws: Draws | None) -> ScoreProduct:
        panel, of_clusters = block.panel, super()._product(block, fitted, draws)
        assert panel.absorbed is not None
        of_levels = self.density.product_within(
            panel, fitted, np.diff(panel.absorbed.codes, prepend=-1) != 0
        )
        if of_levels is None:
            return of_clusters

        def both(indices: Sequence[Array]) -> Derivatives:
            first, rest = of_levels(indices), of_clusters(indices)
            return {key: np.vstack([first[key], rest[key]]) for key in rest}

        return both

    def _level_line(self, g: Derivatives) -> int:
        return 0 if len(g[()]) > self._n_versions else -1

    def _of_levels(self, g: Derivatives) -> Derivatives:
        return {key: lines[self._level_line(g)] for key, lines in g.items()}

    def _with_components(self, levels: Array) -> Array:
        return np.concatenate([levels, self._absorbed.by_component(levels)], axis=-1)

    def _per_level(self, groups: Array) -> Array:
        """Add to each level's value that of its component."""
        count = len(self._absorbed)
        return np.asarray(groups[:count] + groups[count:][self._absorbed.components])

    def __call__(
        self, x: Array, near: Point | None = None, *, rough: bool = False, scores: bool = False
    ) -> Point:
        return self._adjusted(self._profile(self.panel).settle(x, near), rough, scores)

    def in_one_pass(self, x: Array, near: Point | None) -> Point:
        return self._adjusted(self._profile(self.panel).first_pass(x, near), True, False)

    def on_clusters(self, chosen: Mask) -> Objective:
        panel = without_levels(self.panel, chosen)
        ml = ProfileLikelihood(panel, self.density)(self._ml.x)
        return ModifiedLikelihood(panel, self.density, ml, None)

    @np.errstate(all="ignore")
    def _adjusted(self, settled: Settled, rough: bool, scores: bool) -> Point:
        panel, count, factors = self.panel, len(self.panel.clusters), self._factors
        point, parts = (
            settled.point,
            map_blocks(lambda block: self._part(block, settled), panel.blocks),
        )
        totals = [
            point.information[count:],
            np.sum([part.level_products for part in parts], axis=0),
        ]
        j, big_i = np.where(factors != 0, self._with_components(np.array(totals)), 1.0)
        by_j, by_i = self._per_level(0.5 * factors / j), self._per_level(-factors / big_i)

        def first_order(block: Block) -> tuple[RowWeights, dict[int, Array], Array, Array]:
            own, part = block.panel, parts[block.number]
            assert own.absorbed is not None
            weights, lines = part.clusters.row_weights(), np.zeros(part.g[()].shape)
            lines[-self._n_versions :] = weights.by_i
            lines[self._level_line(part.g)] += by_i[own.absorbed.codes]
            weights = RowWeights(weights.by_j + by_j[own.absorbed.codes], lines)
            slopes = weights.slopes(settled.terms[block.number].d, part.g)
            return weights, slopes, own.gradient(slopes), own.by_effect(slopes[0][None])

        weights, slopes, gradients, sides = zip(*map_blocks(first_order, panel.blocks), strict=True)
        by_effects = panel.joined(sides)
        value = sum(part.clusters.value for part in parts) + factors @ (
            0.5 * np.log(j) - np.log(big_i)
        )
        point = replace(
            point.plus(
                value + by_effects[0] @ settled.step,
                sum(gradients) + point.drift @ by_effects[0],
                0 * point.hessian,
            ),
            n_repaired=sum(part.clusters.n_repaired for part in parts),
            pole_distance=min(
                *(part.clusters.pole_distance for part in parts),
                (big_i / self._at_ml).min(initial=1.0, where=factors != 0),
            ),
        )
        if scores:
            point = replace(point, scores=self._scores(settled, slopes))
        if rough:
            return point
        hessian, of_levels = self._curvature(
            settled, parts, weights, settled.system.solve(by_effects, settled.tolerance)[0]
        )
        log_j, log_i = (
            self._with_components(own) / total
            for own, total in zip(of_levels, (j, big_i), strict=True)
        )
        hessian += (factors * log_i) @ log_i.T - 0.5 * (factors * log_j) @ log_j.T
        return replace(point, hessian=point.hessian + hessian)

    def _part(self, block: Block, settled: Settled) -> _Part:
        panel, prepared = block.panel, self.prepared[block.number]
        assert panel.absorbed is not None
        g = prepared.product(settled.terms[block.number].indices)
        own = {key: lines[-self._n_versions :] for key, lines in g.items()}
        adjustment = Adjustment(
            panel.clusters, prepared, own, settled.point.information[block.span]
        )
        return _Part(
            g, adjustment, panel.absorbed.sum(panel.clusters.weighted_rows(self._of_levels(g)[()]))
        )

    def _scores(self, settled: Settled, slopes: Sequence[dict[int, Array]]) -> Array:
        def of_block(block: Block) -> Array:
            panel, d = (
                self.panel.following(block, settled.point.drift),
                settled.terms[block.number].d,
            )
            both = panel.cluster_gradients(slopes_of(d)) + panel.cluster_gradients(
                slopes[block.number]
            )
            return panel.clusters.weighted(both)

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
            panel, terms = (
                self.panel.following(block, settled.point.drift),
                settled.terms[block.number],
            )
            part, product = parts[block.number], self.prepared[block.number].product
            assert panel.absorbed is not None
            own = replace(
                weights[block.number],
                by_score=panel.on_rows(self.panel.effects_of(block, by_score)),
            )
            extra = own.curvatures(
                self.density, panel, terms.indices, product, own.slopes(terms.d, part.g)
            )
            hessian = panel.hessian(extra) + part.clusters.outer_products(
                terms.d, panel.cluster_gradients
            )
            both = slopes_of(terms.d, 0, 0), slopes_of(self._of_levels(part.g))
            return hessian, np.array([panel.level_gradients(slopes) for slopes in both])

        hessians, gradients = zip(*map_blocks(of_block, self.panel.blocks), strict=True)
        return np.sum(hessians, axis=0), np.sum(gradients, axis=0)

    def _profile(self, panel: Panel) -> TwoWayProfile:
        return TwoWayProfile(panel, self.density)


def modified_likelihood(
    panel: Panel,
    density: Density,
    ml: Point,
    draws: Draws | None,
    report: Callable[[str], None] = lambda message: None,
) -> ModifiedLikelihood:
    kind = ModifiedLikelihood if panel.absorbed is None else TwoWayModified
    return kind(panel, density, ml, draws, report)
