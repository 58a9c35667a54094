"""Find an objective's maximum. Large data are explored on a few of their clusters first."""

from dataclasses import dataclass, field, replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.newton import Ascent, Settings, Subspace, ascend, uphill
from panelmpl._engine.objective import Objective, Point

_ROWS = 30_000
_FEWEST_CLUSTERS = 3000
_LARGEST_SAMPLING_ERROR = 0.5
# Newton's steps are trusted unchecked while each is at most half the last.
_LONGEST_STEP, _CLOSE = 3.0, 0.06

# An objective with its maximum.
Solved = tuple[Objective, Point]


class Subsample:
    """The objective on so few clusters that it is cheap; on small data, itself."""

    def __init__(self, objective: Objective) -> None:
        self.objective = _on_few_clusters(objective) or objective
        self.is_partial = self.objective is not objective

    def head_start(self, x: Array, space: Subspace, ml: Solved | None = None) -> Array:
        """Return the subsample's maximum, less the sampling error that it shows for the ML fit."""
        guess = _maximum(self.objective, x, space) if self.is_partial else None
        if guess is None:
            return x
        if ml is not None:
            profile, top = ml
            rough_ml = _maximum(Subsample(profile).objective, top.x, space)
            if rough_ml is not None and np.abs(rough_ml - top.x).max() < _LARGEST_SAMPLING_ERROR:
                return guess + top.x - rough_ml
        return guess


def _on_few_clusters(objective: Objective) -> Objective | None:
    data = objective.extent
    can_be_thinned = data.n_clusters >= _FEWEST_CLUSTERS or 10 * data.longest <= _ROWS
    return objective.thinned(_ROWS) if can_be_thinned and data.n_rows >= 3 * _ROWS else None


def approach(
    objective: Objective, x: Array, space: Subspace, near: Point | None, ml: Solved | None = None
) -> tuple[Array, Point | None]:
    """Return a start close to the maximum of a large panel, and a point near that."""
    subsample = Subsample(objective)
    valid = x = space.nearest(subsample.head_start(x, space, ml))
    previous = _LONGEST_STEP
    while subsample.is_partial and previous > _CLOSE:
        point = objective.in_one_pass(x, near)
        if point is None or not point.is_valid:
            return valid, near
        step = uphill(point.hessian, point.gradient, space.basis)
        levels = objective.panel.effects.levels
        expected = 0.0 if near is None else levels(near.advanced(x - near.x).intercepts)
        length = max(
            float(np.linalg.norm(step)), float(np.std(levels(point.intercepts) - expected))
        )
        if length > previous / 2:
            break
        valid, x, near, previous = x, x + step, point, length
    return x, near


def _maximum(objective: Objective, x: Array, space: Subspace) -> Array | None:
    # A rare covariate may separate the few clusters; a short ascent gives that away.
    top = ascend(objective, x, space, Settings(maxiter=10))
    return top.point.x if top.converged else None


_TRIAL, _NUDGE = 8, 1e-3


@dataclass(frozen=True)
class Maximum:
    """The best ascent of an objective, the ray along which it diverged, and any grid behind it."""

    objective: Objective
    best: Ascent
    ray: Array | None = None
    grid: dict[float, Ascent] = field(default_factory=dict)


class Search:
    """Newton's method from one start. A likelihood with several modes needs a subclass."""

    def maximise(
        self,
        objective: Objective,
        x: Array,
        space: Subspace,
        settings: Settings,
        near: Point | None = None,
    ) -> Maximum:
        x, near = approach(objective, x, space, near)
        return Maximum(objective, ascend(objective, x, space, settings, near))

    def maximise_from_ml(
        self, objective: Objective, ml: Maximum, space: Subspace, settings: Settings
    ) -> Maximum:
        """Return the maximum of a corrected objective, given the ML fit within `space`."""
        point = ml.best.point
        start, near = approach(objective, point.x, space, point, (ml.objective, point))
        return Maximum(objective, ascend(objective, start, space, settings, near))

    def distant_points(self, objective: Objective, top: Point, settings: Settings) -> list[Point]:
        """Return high points away from `top`, where another mode may lie."""
        return []


class FromLeastSquares(Search):
    """The start is the maximum already, so a few of the clusters could only lead away from it."""

    def maximise(
        self,
        objective: Objective,
        x: Array,
        space: Subspace,
        settings: Settings,
        near: Point | None = None,
    ) -> Maximum:
        return Maximum(objective, ascend(objective, x, space, settings, near))


class NonNegativeSearch(Search):
    """The last parameter cannot be negative. It is zero if the objective falls from there."""

    def maximise(
        self,
        objective: Objective,
        x: Array,
        space: Subspace,
        settings: Settings,
        near: Point | None = None,
    ) -> Maximum:
        last = np.eye(len(x))[-1]
        if space.share_along(last) < 1e-9:
            return super().maximise(objective, x, space, settings, near)
        inside, zero = space.nearest(x), space.holding(-1, 0.0)
        # A short ascent usually ends inside, and spares the fit at zero.
        if inside[-1] > 0:
            maximum = super().maximise(
                objective,
                inside,
                space,
                replace(settings, maxiter=min(settings.maxiter, _TRIAL)),
                near,
            )
            if maximum.best.converged and maximum.best.point.x[-1] > 0:
                return maximum
        edge = super().maximise(objective, x, zero, settings, near)
        inward = space.basis @ space.basis[-1]
        if not edge.best.point.gradient @ inward > 0:
            return edge
        return super().maximise(
            objective, edge.best.point.x + _NUDGE * inward, space, settings, edge.best.point
        )

    def maximise_from_ml(
        self, objective: Objective, ml: Maximum, space: Subspace, settings: Settings
    ) -> Maximum:
        return self.maximise(objective, ml.best.point.x, space, settings, ml.best.point)
