"""Explore a large panel's objective on a few of its clusters."""

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.newton import Settings, ascend
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.profile import ProfileLikelihood
from panelmpl._engine.subspace import Subspace

_ROWS = 30_000
_FEWEST_CLUSTERS = 3000
_LARGEST_SAMPLING_ERROR = 0.5


class Subsample:
    """The objective on so few clusters that it is cheap; on small data, itself."""

    def __init__(self, objective: Objective) -> None:
        clusters = objective.panel.clusters
        self.is_partial = clusters.n_rows >= 3 * _ROWS and len(clusters) >= _FEWEST_CLUSTERS
        self.is_partial &= objective.panel.absorbed is None
        self.objective = objective
        if self.is_partial:
            self.objective = objective.on_clusters(clusters.thinned(_ROWS))

    def head_start(self, x: Array, space: Subspace, ml: Point | None = None) -> Array:
        """Return the subsample's maximum, less the sampling error that it shows for the ML fit."""
        guess = _maximum(self.objective, x, space) if self.is_partial else None
        if guess is None:
            return x
        if ml is not None:
            profile = ProfileLikelihood(self.objective.panel, self.objective.density)
            rough_ml = _maximum(profile, ml.x, space)
            if rough_ml is not None and np.abs(rough_ml - ml.x).max() < _LARGEST_SAMPLING_ERROR:
                return guess + ml.x - rough_ml
        return guess


def _maximum(objective: Objective, x: Array, space: Subspace) -> Array | None:
    # A rare covariate may separate the few clusters; a short ascent gives that away.
    top = ascend(objective, x, space, Settings(maxiter=10))
    return top.point.x if top.converged else None
