"""What every logit model of missingness shares. Its last parameter is gamma2.

In that the likelihood may have several modes and flat tails, so it has a search of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.newton import Ascent, Settings, Subspace, ascend, uphill
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.panels.panel import Index
from panelmpl._engine.search import Maximum, Search, Subsample

# A log-odds this far out stands in for infinity: no sum can tell the difference.
FAR = 200.0
# The sizes of gamma2 at which to look for a mode or a root, on either side of zero.
GRID = (1.5, 3.5, 7.0, 12.0, FAR)
# A normal prior this wide keeps gamma2 finite, and leaves odds ratios of 100 plausible.
PRIOR_SD = 3.0


def combination_giving(target: Array, columns: Array) -> Array | None:
    """Return the combination of orthonormal columns that equals `target`, if there is one."""
    combination: Array = columns @ target / len(target)
    square = target @ target / len(target)
    return combination if abs(combination @ combination - square) <= 1e-9 * square else None


@dataclass(frozen=True)
class Rays:
    """The directions in which gamma2 goes to -inf and +inf, each changing it by one.

    It can reach +inf only if an intercept falls to keep their sum finite. Without an
    intercept, `up` is None.
    """

    down: Array
    up: Array | None

    @classmethod
    def of(cls, index: Index, n_params: int, at_risk: Mask) -> Rays:
        gamma2 = np.eye(n_params)[-1]
        constant = combination_giving(1.0 * at_risk, index.columns)
        if constant is None:
            return cls(-gamma2, None)
        up = gamma2.copy()
        up[index.parameters] = -constant
        return cls(-gamma2, up)

    def toward(self, value: float) -> Array | None:
        return self.down if value < 0 else self.up


# Rough maxima with gamma2 held at each of some values.
Grid = dict[float, Ascent]

_ROUGH_DECREMENT = 0.2
# Shortfalls in log-likelihood from the best point of the grid.
_HOPELESS = 8.0
_WORTH_REFINING = 2.0
_REACH = 2.0
_TIE = 1e-7
_FAR_OUT = 15.0
_WORTH_A_RAY = 5.0


@dataclass(frozen=True)
class Gamma2Search(Search):
    """A grid over gamma2, both infinite ends included, with every peak refined."""

    rays: Rays
    start: Array

    def maximise(
        self,
        objective: Objective,
        x: Array,
        space: Subspace,
        settings: Settings,
        near: Point | None = None,
    ) -> Maximum:
        if space.share_along(self.rays.down) <= 1e-8:
            is_inside = np.allclose(space.nearest(x), x)
            start = x if is_inside else self._start_for(space.origin[-1], x)
            return super().maximise(objective, start, space, settings)
        subsample = Subsample(objective)

        def finish(rough: Point, within: Subspace) -> Ascent:
            if rough.is_valid and rough.extent is objective.extent:
                return ascend(objective, rough.x, within, settings, rough)
            return ascend(objective, subsample.head_start(rough.x, within), within, settings, near)

        settings.report("scanning gamma2")
        quietly = Settings(settings.maxiter)
        grid = _scan(subsample.objective, self.rays, self._start_for(0.0, x), space, quietly)
        if subsample.is_partial:
            grid = _rescan(objective, grid, settings, space)
        return _refine(objective, grid, self.rays, space, finish)

    def maximise_from_ml(
        self, objective: Objective, ml: Maximum, space: Subspace, settings: Settings
    ) -> Maximum:
        if ml.ray is None:
            local = super().maximise_from_ml(objective, ml, space, settings)
            if not ml.grid or _has_no_rival(objective, local.best, ml, settings):
                return local
        return self.maximise(objective, ml.best.point.x, space, settings, ml.best.point)

    def distant_points(self, objective: Objective, top: Point, settings: Settings) -> list[Point]:
        grid = self.maximise(objective, top.x, Subspace.whole(len(top.x)), settings).grid
        points = (held.point for held in grid.values())
        return [point for point in points if point.extent is objective.extent]

    def _start_for(self, gamma2: float, x: Array) -> Array:
        # Nothing can be learnt of the way back from a point that stands for infinity.
        x = x if np.abs(x).max() < _FAR_OUT else self.start
        ray = self.rays.toward(gamma2)
        if ray is None or abs(gamma2) <= _WORTH_A_RAY:
            return x
        return np.asarray(x + ray * abs(gamma2 - x[-1]))


def _enough(best: float) -> Callable[[float, float], bool]:
    """End a rough ascent near its top, or as soon as it cannot come close to `best`."""
    return lambda value, decrement: (
        decrement < _ROUGH_DECREMENT or value + 2 * decrement < best - _HOPELESS
    )


def _peaks(grid: Grid) -> list[float]:
    """Return the values that top their neighbours, or have a turn of the slope beside them."""
    heights = np.array([-np.inf, *(held.predicted_maximum for held in grid.values()), -np.inf])
    is_peak = heights[1:-1] >= np.maximum(heights[:-2], heights[2:])
    peaks = {value for value, peak in zip(grid, is_peak, strict=True) if peak}
    slopes = {
        v: (s.point.gradient + s.point.hessian @ s.step)[-1]
        for v, s in grid.items()
        if abs(v) < FAR
    }
    for pair in pairwise(slopes):
        if slopes[pair[0]] > 0 > slopes[pair[1]]:
            peaks.add(max(pair, key=lambda value: grid[value].predicted_maximum))
    return sorted(peaks)


def _optimistic_maximum(held: Ascent, space: Subspace) -> float:
    """Guess generously how high a free ascent would get: a sharp peak can hide in the grid."""
    point = held.point
    if not point.is_valid:
        return -np.inf
    step = uphill(point.hessian, point.gradient, space.basis)
    gain = point.gradient @ step * min(1.0, _REACH / max(float(np.linalg.norm(step)), 1e-300))
    return max(held.predicted_maximum, point.value + float(gain))


def _scan(objective: Objective, rays: Rays, x: Array, space: Subspace, settings: Settings) -> Grid:
    """Maximise roughly at each value of gamma2, walking outward from zero in both directions."""
    best = -np.inf
    grid = {0.0: ascend(objective, x, space.holding(-1, 0.0), settings, enough=_enough(best))}
    for sign in (-1, 1):
        last, ray = grid[0.0], rays.toward(sign)
        reaches_infinity = ray is not None and space.share_along(ray) > 1 - 1e-9
        for value in (sign * size for size in GRID if size < FAR or reaches_infinity):
            if not last.point.is_valid:
                break
            best = max(best, last.point.value)
            if not reaches_infinity and last.predicted_maximum < best - 2 * _HOPELESS:
                break
            if abs(value) == GRID[-2] and last.predicted_maximum < best - _HOPELESS:
                continue
            held = space.holding(-1, value)
            start = _step_to(last, rays, held, value)
            last = grid[value] = ascend(objective, start, held, settings, last.point, _enough(best))
        best = max(best, last.point.value)
    return dict(sorted(grid.items()))


def _step_to(last: Ascent, rays: Rays, held: Subspace, value: float) -> Array:
    """Predict the maximum at `value` from the maximum at the last one."""
    point, ray = last.point, rays.toward(value)
    if abs(value) > GRID[-2] and ray is not None:
        along: Array = point.x + ray * abs(value - point.x[-1])
        return along
    moved = held.nearest(point.x)
    step = uphill(point.hessian, point.gradient + point.hessian @ (moved - point.x), held.basis)
    longest = 1 + 2 * np.linalg.norm(moved - point.x)
    predicted: Array = moved + step * min(1.0, longest / max(np.linalg.norm(step), 1e-300))
    return predicted


def _rescan(objective: Objective, partial: Grid, settings: Settings, space: Subspace) -> Grid:
    """Repeat on all clusters the values that a scan of some of them left in doubt."""
    best = max(held.predicted_maximum for held in partial.values())
    peaks = _peaks(partial)

    def height(value: float, held: Ascent) -> float:
        return _optimistic_maximum(held, space) if value in peaks else held.predicted_maximum

    in_doubt = {v: held for v, held in partial.items() if height(v, held) > best - 2 * _HOPELESS}
    if len(in_doubt) == 1:
        return in_doubt

    return {
        value: ascend(
            objective, held.point.x + held.step, held.space, settings, enough=_enough(-np.inf)
        )
        for value, held in in_doubt.items()
    }


def _has_no_rival(objective: Objective, top: Ascent, ml: Maximum, settings: Settings) -> bool:
    """Say whether the ML scan's ends and lesser peaks fall far short of `top`.

    If they do so under the modified objective, a second scan would find nothing new.
    """
    highest = max(ml.grid, key=lambda value: ml.grid[value].predicted_maximum)
    rivals = {*_peaks(ml.grid), *(value for value in ml.grid if abs(value) == FAR)} - {highest}
    enough = _enough(top.predicted_maximum)
    starts = (ml.grid[value] for value in rivals)
    heights = (
        ascend(objective, s.point.x, s.space, settings, enough=enough).predicted_maximum
        for s in starts
    )
    return top.converged and all(height < top.predicted_maximum - _HOPELESS for height in heights)


def _refine(
    objective: Objective,
    grid: Grid,
    rays: Rays,
    space: Subspace,
    finish: Callable[[Point, Subspace], Ascent],
) -> Maximum:
    """Ascend in earnest from every peak of the scan, and keep the highest."""
    lowest = max(held.predicted_maximum for held in grid.values()) - _WORTH_REFINING
    maxima, peaks = [], _peaks(grid)
    for value, held in grid.items():
        # Rough heights cannot order the points of a flat tail, so an end always counts.
        at_end = abs(value) == FAR
        height = held.predicted_maximum if at_end else _optimistic_maximum(held, space)
        if height < lowest or not (at_end or value in peaks):
            continue
        top = finish(held.point, held.space if at_end else space)
        maxima.append(Maximum(objective, top, rays.toward(value) if at_end else None))

    def rank(maximum: Maximum) -> float:
        # A free ascent that drifts down a tail only approaches the value at its end.
        bonus = (
            _TIE * (1 + 1e-4 * abs(maximum.best.predicted_maximum))
            if maximum.ray is not None
            else 0.0
        )
        return maximum.best.predicted_maximum + bonus if maximum.best.point.is_valid else -np.inf

    return replace(max(maxima, key=rank), grid=grid)
