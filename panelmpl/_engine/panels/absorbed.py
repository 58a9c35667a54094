"""A second set of effects, and the linear systems that both sets lead to.

Arrays of effects have the clusters' first, and then the levels'.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from panelmpl._arrays import Array, Integers
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._errors import EstimationError

_MOST_ITERATIONS = 10_000
_LOST = 1e-300


@dataclass(frozen=True)
class Absorbed:
    """Each row's level, and each level's component: levels that clusters link share one.

    Within a component the two sets are known only up to a constant, so its first level is zero.
    Any weights of the clusters are sampling weights, unless they count `as_repeats`.
    """

    codes: Integers
    components: Integers
    as_repeats: bool = False

    @classmethod
    def of(cls, clusters: Clusters, codes: Integers) -> Absorbed:
        # In one graph of the levels and then the clusters, a cluster points to its rows' levels.
        count = codes.max() + 1
        pointers = np.concatenate([np.zeros(count, np.intp), clusters.starts, [len(codes)]])
        links = csr_matrix((np.ones(len(codes)), codes, pointers), (count + len(clusters),) * 2)
        return cls(codes, connected_components(links, directed=False)[1][:count].astype(np.intp))

    def __len__(self) -> int:
        return len(self.components)

    def take(self, rows: slice | Integers) -> Absorbed:
        return replace(self, codes=self.codes[rows])

    def sum(self, rows: Array) -> Array:
        return _sums(self.codes, rows, len(self))

    def by_component(self, levels: Array) -> Array:
        return _sums(self.components, levels, 0)


def _sums(codes: Integers, lines: Array, count: int) -> Array:
    if lines.ndim == 1:
        return np.bincount(codes, lines, count)
    return np.array([np.bincount(codes, line, count) for line in lines])


class TwoWaySystem:
    """The normal equations of both sets' dummies under row `weights`, in memory linear in the rows.

    The clusters are eliminated, and conjugate gradients solve for the levels.
    """

    def __init__(self, clusters: Clusters, absorbed: Absorbed, weights: Array) -> None:
        self._absorbed, shape = absorbed, (len(clusters), len(absorbed))
        self._links = csr_matrix(
            (weights, absorbed.codes, np.append(clusters.starts, len(weights))), shape
        )
        self._of_clusters = np.maximum(clusters.sum(weights), _LOST)[:, None]
        self._of_levels = np.maximum(absorbed.sum(weights), _LOST)
        self.diagonal = np.append(self._of_clusters, self._of_levels)

    def solve(self, sides: Array, tolerance: float, guess: Array | None = None) -> Array:
        """Solve for each line of `sides`; a `guess` is a solution of nearby equations."""
        count, absorbed = len(self._of_clusters), self._absorbed
        own = np.ascontiguousarray(sides[:, :count].T) / self._of_clusters
        target = self._consistent(sides[:, count:] - (self._links.T @ own).T)
        enough = tolerance**2 * (self._sizes(target) + np.einsum("nk,kn->k", own, sides[:, :count]))
        levels = np.zeros(target.shape) if guess is None else guess[:, count:].copy()
        self._iterate(levels, target, enough)
        firsts = np.unique(absorbed.components, return_index=True)[1]
        levels -= levels[:, firsts[absorbed.components]]
        return np.hstack([(own - self._links @ levels.T / self._of_clusters).T, levels])

    def _apply(self, levels: Array) -> Array:
        through_clusters = self._links.T @ (self._links @ levels.T / self._of_clusters)
        return self._consistent(levels * self._of_levels - through_clusters.T)

    def _consistent(self, sides: Array) -> Array:
        """Remove what rounding leaves along each component's constant, which nothing could fit."""
        absorbed = self._absorbed
        means = absorbed.by_component(sides) / absorbed.by_component(self._of_levels)
        return np.asarray(sides - means[:, absorbed.components] * self._of_levels)

    def _sizes(self, sides: Array) -> Array:
        return np.asarray((sides**2 / self._of_levels).sum(axis=1))

    def _iterate(self, solution: Array, target: Array, enough: Array) -> None:
        """Improve each line of `solution` in place, until its residual's size is `enough`."""
        residual, guessed = target.copy(), solution.any(axis=1)
        if guessed.any():
            residual[guessed] -= self._apply(solution[guessed])
        direction, size = residual / self._of_levels, self._sizes(residual)
        for _ in range(_MOST_ITERATIONS):
            if not len(lines := np.flatnonzero(size > enough)):
                return
            along = direction[lines]
            applied = self._apply(along)
            curvature = (along * applied).sum(axis=1)
            # A direction that has no curvature left is mere rounding.
            is_firm = curvature > 1e-13 * self._sizes(along * self._of_levels)
            step = np.divide(size[lines], curvature, out=np.zeros(len(lines)), where=is_firm)
            solution[lines] += step[:, None] * along
            residual[lines] -= step[:, None] * applied
            left = self._sizes(residual[lines]) * is_firm
            direction[lines] = (
                residual[lines] / self._of_levels + along * (left / size[lines])[:, None]
            )
            size[lines] = left
        raise EstimationError(
            "The levels of absorb are too loosely linked for their effects to be solved. Merge "
            "levels, or give each pair of a cluster and a level an intercept: groups=[both]."
        )
