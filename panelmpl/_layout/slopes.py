"""Make the covariates of the clusters' own slopes orthonormal within each cluster."""

from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.panels.clusters import Clusters

# What rounding leaves of a covariate's size, and of its variation in the cluster.
_ROUNDING, _COLLINEAR = 1e-12, 1e-7


@dataclass(frozen=True)
class SlopeBasis:
    """`recipes[a]` makes line a from a constant and the covariates; the first is the constant.

    Where a line is zero, its recipe is what the cluster's rows cannot tell from nothing.
    """

    lines: Array
    recipes: Array

    @classmethod
    def of(cls, covariates: Array, clusters: Clusters) -> "SlopeBasis":
        lines = np.vstack([np.ones(clusters.n_rows), covariates])
        recipes = np.eye(len(lines))[..., None].repeat(len(clusters), axis=2)
        for a, line in enumerate(lines[1:], start=1):
            noise = _ROUNDING * clusters.max(np.abs(line))
            noise += _COLLINEAR * np.sqrt(clusters.mean(clusters.centre(line) ** 2))
            overall = line.std() or np.abs(line).max() or 1.0
            for b in [*range(a)] * 2:  # A second pass removes what rounding left of the first.
                shares = clusters.mean(line * lines[b])
                line -= clusters.spread(shares) * lines[b]
                recipes[a] -= shares * recipes[b]
            size = np.sqrt(clusters.mean(line**2))
            scale = 1 / np.where(size > noise, size, overall)
            line *= clusters.spread(scale * (size > noise))
            recipes[a] *= scale
        return cls(lines[1:], recipes)

    def to_user(self, own: Array) -> Array:
        """Return the intercepts and slopes that give the same rows as these own effects."""
        return np.asarray(np.einsum("...an,abn->...bn", own, self.recipes))
