"""The profile log-likelihood with a second set of effects.

A point's `intercepts`, `information` and `drift` cover the clusters and then the levels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.absorbed import TwoWaySystem
from panelmpl._engine.density import Density, Derivatives
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.panel import Block, Panel
from panelmpl._engine.profile import ProfileLikelihood, curvatures_of, slopes_of
from panelmpl._engine.threads import map_blocks

_MOST_PASSES, _LONGEST_STEP = 200, 3.0
# The last step in the levels is taken on trust if it gains this little, or this share of the move.
_NO_GAIN, _SHARE_OF_MOVE = 1e-8, 1e-3
TOLERANCE = 1e-9


@dataclass(frozen=True)
class BlockTerms:
    """A block at its best intercepts. `sides` has its effects' scores, then their slopes in `x`."""

    indices: list[Array]
    intercepts: Array
    d: Derivatives
    value: float
    gradient: Array
    hessian: Array
    sides: Array


@dataclass(frozen=True)
class Settled:
    """The profile at `point`. Its `terms` are short of that by a last `step` in the effects."""

    point: Point
    terms: list[BlockTerms]
    system: TwoWaySystem
    step: Array


class TwoWayProfile(Objective):
    def __call__(
        self, x: Array, near: Point | None = None, *, rough: bool = False, scores: bool = False
    ) -> Point:
        settled = self.settle(x, near)
        if not scores:
            return settled.point

        def of_block(block: Block) -> Array:
            panel = self.panel.following(block, settled.point.drift)
            return panel.clusters.weighted(
                panel.cluster_gradients(slopes_of(settled.terms[block.number].d))
            )

        return replace(settled.point, scores=np.hstack(map_blocks(of_block, self.panel.blocks)))

    @np.errstate(all="ignore")
    def settle(self, x: Array, near: Point | None) -> Settled:
        """Take Newton steps in the levels, with the intercepts solved for at each."""
        effects, allowed = None, _NO_GAIN
        if near is not None:
            move = x - near.x
            effects = near.intercepts + (move @ near.drift).clip(-_LONGEST_STEP, _LONGEST_STEP)
            allowed = max(allowed, _SHARE_OF_MOVE * abs(move @ near.hessian @ move))
        best, share = self._step(x, effects, None if near is None else near.drift), 1.0
        for _ in range(_MOST_PASSES):
            start, longest = best.point.intercepts - best.step, np.abs(best.step).max()
            height = sum(terms.value for terms in best.terms)
            if not (2 * (best.point.value - height) > allowed and longest > 1e-9):
                return best
            trial = self._step(
                x, start + best.step * share * min(1, _LONGEST_STEP / longest), best.point.drift
            )
            is_higher = sum(terms.value for terms in trial.terms) >= height - 1e-11 * abs(height)
            best, share = (trial, 1.0) if is_higher else (best, share / 2)
        return replace(best, point=replace(best.point, value=np.nan))

    def _step(self, x: Array, effects: Array | None, drift: Array | None) -> Settled:
        panel, count, absorbed = self.panel, len(self.panel.clusters), self.panel.absorbed
        assert absorbed is not None
        levels = np.zeros(len(absorbed)) if effects is None else effects[count:]
        terms = map_blocks(lambda block: self._terms(block, x, levels, effects), panel.blocks)
        weights = panel.clusters.weighted_rows(-np.concatenate([own.d[0, 0] for own in terms]))
        system = TwoWaySystem(panel.clusters, absorbed, weights)
        sides = panel.joined([own.sides for own in terms])
        guess = None if drift is None else np.vstack([np.zeros(drift.shape[1]), drift])
        solved = system.solve(sides, TOLERANCE, guess)
        step, products = solved[0], solved @ sides.T
        point = Point(
            x=x,
            value=sum(own.value for own in terms) + products[0, 0] / 2,
            gradient=sum(own.gradient for own in terms) + products[0, 1:],
            hessian=sum(own.hessian for own in terms) + (products + products.T)[1:, 1:] / 2,
            intercepts=np.concatenate([*(own.intercepts for own in terms), levels]) + step,
            information=system.diagonal
            / np.append(panel.clusters.weighted(np.ones(count)), 1 + 0 * levels),
            drift=solved[1:],
        )
        return Settled(point, terms, system, step)

    def _terms(self, block: Block, x: Array, levels: Array, effects: Array | None) -> BlockTerms:
        panel, clusters = block.panel, block.panel.clusters
        assert panel.absorbed is not None
        indices = panel.values(x)
        indices[0] += levels[panel.absorbed.codes]
        intercepts = self.density.intercepts(
            panel, indices, None if effects is None else effects[block.span]
        )
        indices[0] += clusters.spread(intercepts)
        d = self.density.derivatives(panel.y, indices)
        return BlockTerms(
            indices=indices,
            intercepts=intercepts,
            d=d,
            value=float(clusters.weighted_rows(d[()]).sum()),
            gradient=panel.gradient(slopes_of(d)),
            hessian=panel.hessian(curvatures_of(d)),
            sides=panel.by_effect(np.vstack([d[0,], panel.row_gradients(slopes_of(d, 0))])),
        )


def profile_likelihood(panel: Panel, density: Density) -> Objective:
    return (ProfileLikelihood if panel.absorbed is None else TwoWayProfile)(panel, density)
