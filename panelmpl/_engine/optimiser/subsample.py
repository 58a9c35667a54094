"""Explore a large panel's objective on a few of its clusters."""

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.joint.profile import profile_likelihood
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.optimiser.newton import Settings, ascend, uphill
from panelmpl._engine.optimiser.subspace import Subspace

_ROWS = 30_000
_FEWEST_CLUSTERS = 3000
_LARGEST_SAMPLING_ERROR = 0.5
# Newton's steps are trusted unchecked while each is at most half the last.
_LONGEST_STEP, _CLOSE = 3.0, 0.06


class Subsample:
    """The objective on so few clusters that it is cheap; on small data, itself."""

    def __init__(self, objective: Objective) -> None:
        clusters = objective.panel.clusters
        self.is_partial = clusters.n_rows >= 3 * _ROWS and (
            len(clusters) >= _FEWEST_CLUSTERS or 10 * clusters.sizes.max() <= _ROWS
        )
        self.objective = objective
        if self.is_partial:
            self.objective = objective.on_clusters(clusters.thinned(_ROWS))

    def head_start(self, x: Array, space: Subspace, ml: Point | None = None) -> Array:
        """Return the subsample's maximum, less the sampling error that it shows for the ML fit."""
        guess = _maximum(self.objective, x, space) if self.is_partial else None
        if guess is None:
            return x
        if ml is not None:
            profile = profile_likelihood(self.objective.panel, self.objective.density)
            rough_ml = _maximum(profile, ml.x, space)
            if rough_ml is not None and np.abs(rough_ml - ml.x).max() < _LARGEST_SAMPLING_ERROR:
                return guess + ml.x - rough_ml
        return guess


def approach(
    objective: Objective, x: Array, space: Subspace, near: Point | None, ml: Point | None = None
) -> tuple[Array, Point | None]:
    """Return a start close to the maximum of a large panel, and a point near that."""
    subsample = Subsample(objective)
    x, previous = space.nearest(subsample.head_start(x, space, ml)), _LONGEST_STEP
    count, valid = objective.panel.effects.n_own, x
    while subsample.is_partial and previous > _CLOSE:
        point = objective.in_one_pass(x, near)
        if point is None or not point.is_valid:
            return valid, near
        step = uphill(point.hessian, point.gradient, space.basis)
        expected = 0.0 if near is None else near.advanced(x - near.x).intercepts[count:]
        length = max(
            float(np.linalg.norm(step)), float(np.std(point.intercepts[count:] - expected))
        )
        if length > previous / 2:
            break
        valid, x, near, previous = x, x + step, point, length
    return x, near


def _maximum(objective: Objective, x: Array, space: Subspace) -> Array | None:
    # A rare covariate may separate the few clusters; a short ascent gives that away.
    top = ascend(objective, x, space, Settings(maxiter=10))
    return top.point.x if top.converged else None
