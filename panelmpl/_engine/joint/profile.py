"""The profile log-likelihood with slopes or absorbed sets beside the intercepts.

A point's `intercepts`, `information` and `drift` cover all the effects.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Density, Derivatives
from panelmpl._engine.joint.own import best_own_effects
from panelmpl._engine.joint.system import EffectSystem
from panelmpl._engine.objective import LARGE, LARGEST_MOVE, Objective, Point
from panelmpl._engine.panels.panel import Block, Panel
from panelmpl._engine.profile import ProfileLikelihood, curvatures_of, slopes_of
from panelmpl._engine.threads import map_blocks

_MOST_PASSES, _LONGEST_STEP, _FAR = 200, 3.0, 0.3
# The last step in the levels is taken on trust if it gains this little for each row.
_NO_GAIN, _NO_GAIN_IF_LARGE, _LEAST_GAIN = 1e-12, 1e-7, 1e-3
# Newton's error in the effects is the product of this and the step; the Hessian's is its square.
_TOLERANCE, _TOLERANCE_IF_LARGE, _ROUGHLY = 1e-9, 1e-4, 2e-2


@dataclass(frozen=True)
class BlockTerms:
    """A block at its best `own` effects. `sides` has the effects' scores, then their slopes."""

    indices: list[Array]
    own: Array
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
    system: EffectSystem
    step: Array
    tolerance: float


class JointProfile(Objective):
    def __call__(
        self, x: Array, near: Point | None = None, *, rough: bool = False, scores: bool = False
    ) -> Point:
        point = self.settle(x, near).point
        return replace(point, scores=self.cluster_scores(point)) if scores else point

    def cluster_scores(self, at: Point) -> Array:
        def of_block(block: Block) -> Array:
            indices = block.panel.values(at.x, self.panel.effects_of(block, at.intercepts))
            slopes = slopes_of(self.density.two_derivatives(block.panel.y, indices))
            panel = self.panel.following(block, at.drift)
            return panel.clusters.weighted(panel.cluster_gradients(slopes))

        return np.hstack(map_blocks(of_block, self.panel.blocks))

    def on_clusters(self, chosen: Mask) -> Objective:
        return profile_likelihood(self.panel.without_levels().select(chosen), self.density)

    def scored_on(self, chosen: Mask, at: Point) -> Point:
        if chosen.all():
            return super().scored_on(chosen, at)
        panel = self.panel.without_levels(at.intercepts).select(chosen)
        return profile_likelihood(panel, self.density)(at.x, scores=True)

    def in_one_pass(self, x: Array, near: Point | None) -> Point | None:
        return None if self.panel.absorbed is None else self.first_pass(x, near).point

    @property
    def _longest(self) -> float:
        return np.inf if self.density.is_linear else _LONGEST_STEP

    @np.errstate(all="ignore")
    def first_pass(self, x: Array, near: Point | None, tolerance: float = _ROUGHLY) -> Settled:
        if near is None:
            return self._step(x, None, None, tolerance)
        moves = ((x - near.x) @ near.drift).clip(-self._longest, self._longest)
        return self._step(x, near.intercepts + moves, near.drift, tolerance)

    @np.errstate(all="ignore")
    def settle(self, x: Array, near: Point | None) -> Settled:
        """Take Newton steps in the levels, with the clusters' own effects solved for at each."""
        n_rows, effects = self.panel.clusters.n_rows, self.panel.effects
        allowed = n_rows * (_NO_GAIN if n_rows < LARGE else _NO_GAIN_IF_LARGE)
        tolerance = _TOLERANCE if n_rows < LARGE else _TOLERANCE_IF_LARGE
        unit = self.panel.indices[0].unit if self.density.is_linear else 1.0
        # A linear model's step is exact however long it is, so none is solved roughly.
        roughly = tolerance if self.density.is_linear else _ROUGHLY
        is_cold = near is None and effects.absorbed is not None
        best, share = self.first_pass(x, near, roughly if is_cold else tolerance), 1.0
        for _ in range(_MOST_PASSES):
            longest = np.abs(effects.levels(best.step)).max(initial=0.0) / unit
            height = sum(terms.value for terms in best.terms)
            gain = 2 * (best.point.value - height)
            is_open = gain > allowed and longest > 1e-9
            # A rare level can be far off and gain little. So can one that has no finite effect.
            is_open |= n_rows >= LARGE and longest > LARGEST_MOVE and gain > _LEAST_GAIN
            if not (is_open or best.tolerance > tolerance):
                return best
            taken = share * min(1.0, self._longest / (longest + 1e-300))
            start = best.point.intercepts - (1 - taken) * best.step
            is_far = is_open and longest > _FAR
            trial = self._step(x, start, best.point.drift, roughly if is_far else tolerance)
            is_higher = sum(terms.value for terms in trial.terms) >= height - 1e-11 * abs(height)
            best, share = (trial, 1.0) if is_higher else (best, share / 2)
        return replace(best, point=replace(best.point, value=np.nan))

    def _step(
        self, x: Array, start: Array | None, drift: Array | None, tolerance: float
    ) -> Settled:
        panel, effects = self.panel, self.panel.effects
        levels = self.density.rough_levels(panel, x) if start is None else effects.levels(start)
        own = None if start is None else effects.own(start)
        terms = map_blocks(lambda block: self._terms(block, x, levels, own), panel.blocks)
        by_block = [effects.weights_from(part.d) for part in terms]
        weights = {
            pair: panel.clusters.weighted_rows(np.concatenate([own[pair] for own in by_block]))
            for pair in by_block[0]
        }
        system = EffectSystem(effects, weights)
        sides = panel.joined([part.sides for part in terms])
        guess = None if drift is None else np.vstack([np.zeros(drift.shape[1]), drift])
        solved = system.solve(sides, tolerance, guess)
        step, products = solved[0], solved @ sides.T
        counts = panel.clusters.weighted(np.ones((effects.per_cluster, len(panel.clusters))))
        point = Point(
            x=x,
            value=sum(part.value for part in terms) + products[0, 0] / 2,
            gradient=sum(part.gradient for part in terms) + products[0, 1:],
            hessian=sum(part.hessian for part in terms) + (products + products.T)[1:, 1:] / 2,
            intercepts=effects.pack(np.hstack([part.own for part in terms]), levels) + step,
            information=system.diagonal / effects.pack(counts, np.ones(len(levels))),
            drift=solved[1:],
            extent=panel,
            own_covariance=system.own_inverse * counts,
        )
        return Settled(point, terms, system, step, tolerance)

    def _terms(self, block: Block, x: Array, levels: Array, start: Array | None) -> BlockTerms:
        panel, weighted = block.panel, block.panel.clusters.weighted_rows
        indices = panel.values(x)
        if panel.absorbed is not None:
            indices[0] += panel.absorbed.on_rows(levels)
        start = None if start is None else start[:, block.span]
        own = best_own_effects(self.density, panel, indices, start)
        indices = panel.effects.added_to(indices, own)
        d = self.density.derivatives(panel.y, indices)
        lines = {
            a: weighted(np.vstack([d[a,], panel.row_gradients(slopes_of(d, a))]))
            for a in panel.effects.indices
        }
        return BlockTerms(
            indices=indices,
            own=own,
            d=d,
            value=float(weighted(d[()]).sum()),
            gradient=panel.gradient(slopes_of(d)),
            hessian=panel.hessian(curvatures_of(d)),
            sides=panel.effects.sums(lines),
        )


def profile_likelihood(panel: Panel, density: Density) -> Objective:
    return (ProfileLikelihood if panel.effects.are_intercepts else JointProfile)(panel, density)
