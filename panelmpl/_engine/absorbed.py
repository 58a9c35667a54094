"""A second set of effects, and the linear systems that both sets lead to.

Arrays of effects have the clusters' first, and then the levels'.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from panelmpl._arrays import Array, Integers
from panelmpl._engine.clusters import Clusters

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
        levels = self._iterate(target, tolerance, None if guess is None else guess[:, count:])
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

    def _iterate(self, target: Array, tolerance: float, guess: Array | None) -> Array:
        def sizes(residual: Array) -> Array:
            return np.asarray((residual**2 / self._of_levels).sum(axis=1, keepdims=True))

        solution = np.zeros(target.shape) if guess is None else guess.copy()
        residual = target if guess is None else target - self._apply(guess)
        direction, size = residual / self._of_levels, sizes(residual)
        enough = tolerance**2 * np.maximum(sizes(target), size)
        for _ in range(_MOST_ITERATIONS):
            if not (size > enough).any():
                break
            applied = self._apply(direction)
            curvature = (direction * applied).sum(axis=1, keepdims=True)
            # A direction that has no curvature left is mere rounding.
            is_open = (size > enough) & (curvature > 1e-13 * sizes(direction * self._of_levels))
            step = np.divide(size, curvature, out=np.zeros(size.shape), where=is_open)
            solution, residual = solution + step * direction, residual - step * applied
            earlier, size = size, sizes(residual) * is_open
            direction = residual / self._of_levels + direction * size / np.maximum(earlier, _LOST)
        return solution
