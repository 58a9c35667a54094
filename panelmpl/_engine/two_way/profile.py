"""The profile log-likelihood with a second set of effects.

A point's `intercepts`, `information` and `drift` cover the clusters and then the levels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Density, Derivatives
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.optimiser.newton import LARGE, LARGEST_MOVE
from panelmpl._engine.panels.absorbed import TwoWaySystem
from panelmpl._engine.panels.panel import Block, Panel
from panelmpl._engine.profile import ProfileLikelihood, curvatures_of, slopes_of
from panelmpl._engine.threads import map_blocks

_MOST_PASSES, _LONGEST_STEP = 200, 3.0
# The last step in the levels is taken on trust if it gains this little for each row.
_NO_GAIN, _NO_GAIN_IF_LARGE = 1e-12, 1e-7
# Newton's error in the effects is the product of this and the step; the Hessian's is its square.
_TOLERANCE, _TOLERANCE_IF_LARGE, _TOLERANCE_IN_ONE_PASS = 1e-9, 1e-4, 2e-2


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
    tolerance: float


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

    def on_clusters(self, chosen: Mask) -> Objective:
        return ProfileLikelihood(without_levels(self.panel, chosen), self.density)

    def in_one_pass(self, x: Array, near: Point | None) -> Point:
        return self.first_pass(x, near).point

    @np.errstate(all="ignore")
    def first_pass(
        self, x: Array, near: Point | None, tolerance: float = _TOLERANCE_IN_ONE_PASS
    ) -> Settled:
        if near is None:
            return self._step(x, None, None, tolerance)
        moves = ((x - near.x) @ near.drift).clip(-_LONGEST_STEP, _LONGEST_STEP)
        return self._step(x, near.intercepts + moves, near.drift, tolerance)

    @np.errstate(all="ignore")
    def settle(self, x: Array, near: Point | None) -> Settled:
        """Take Newton steps in the levels, with the intercepts solved for at each."""
        n_rows = self.panel.clusters.n_rows
        allowed = n_rows * (_NO_GAIN if n_rows < LARGE else _NO_GAIN_IF_LARGE)
        tolerance = _TOLERANCE if n_rows < LARGE else _TOLERANCE_IF_LARGE
        best, share = self.first_pass(x, near, tolerance), 1.0
        for _ in range(_MOST_PASSES):
            start, longest = best.point.intercepts - best.step, np.abs(best.step).max()
            height = sum(terms.value for terms in best.terms)
            is_open = 2 * (best.point.value - height) > allowed and longest > 1e-9
            if not (is_open or (n_rows >= LARGE and longest > LARGEST_MOVE)):
                return best
            effects = start + best.step * share * min(1, _LONGEST_STEP / longest)
            trial = self._step(x, effects, best.point.drift, tolerance)
            is_higher = sum(terms.value for terms in trial.terms) >= height - 1e-11 * abs(height)
            best, share = (trial, 1.0) if is_higher else (best, share / 2)
        return replace(best, point=replace(best.point, value=np.nan))

    def _step(
        self, x: Array, effects: Array | None, drift: Array | None, tolerance: float
    ) -> Settled:
        panel, count, absorbed = self.panel, len(self.panel.clusters), self.panel.absorbed
        assert absorbed is not None
        levels = np.zeros(len(absorbed)) if effects is None else effects[count:]
        terms = map_blocks(lambda block: self._terms(block, x, levels, effects), panel.blocks)
        weights = panel.clusters.weighted_rows(-np.concatenate([own.d[0, 0] for own in terms]))
        system = TwoWaySystem(panel.clusters, absorbed, weights)
        sides = panel.joined([own.sides for own in terms])
        guess = None if drift is None else np.vstack([np.zeros(drift.shape[1]), drift])
        solved = system.solve(sides, tolerance, guess)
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
            panel=panel,
        )
        return Settled(point, terms, system, step, tolerance)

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
        cross = slopes_of(d, 0)
        moves = clusters.weighted(panel.cluster_gradients(cross)), panel.level_gradients(cross)
        return BlockTerms(
            indices=indices,
            intercepts=intercepts,
            d=d,
            value=float(clusters.weighted_rows(d[()]).sum()),
            gradient=panel.gradient(slopes_of(d)),
            hessian=panel.hessian(curvatures_of(d)),
            sides=np.vstack([panel.by_effect(d[0,][None]), np.hstack(moves)]),
        )


def without_levels(panel: Panel, chosen: Mask) -> Panel:
    """Some clusters may not span the levels. The columns are centred on those, so they can go."""
    return replace(panel.select(chosen), absorbed=None)


def profile_likelihood(panel: Panel, density: Density) -> Objective:
    return (ProfileLikelihood if panel.absorbed is None else TwoWayProfile)(panel, density)
