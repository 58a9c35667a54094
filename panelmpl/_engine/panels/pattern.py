"""Which entries of the effects' normal equations the rows fill, whatever their weights."""

from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from panelmpl._arrays import Array, Integers
from panelmpl._engine.panels.absorbed import Absorbed
from panelmpl._engine.panels.clusters import Clusters


class Pattern:
    """Every row has entries of its own, which the products sum."""

    def __init__(self, clusters: Clusters, loadings: Array, absorbed: Absorbed) -> None:
        self._loadings, self._count, self._n_sets = loadings, len(absorbed), len(absorbed.codes)
        kind = np.int32 if absorbed.codes.size * len(loadings) < 2**31 else np.int64
        self._levels = np.tile(absorbed.codes.T.astype(kind).ravel(), len(loadings))
        self._starts = _starts(np.tile(clusters.sizes, len(loadings)) * self._n_sets).astype(kind)
        self._pairs = []
        for first, second in combinations(absorbed.codes, 2):
            order = sorting(first)
            starts = _starts(np.bincount(first, minlength=self._count)).astype(kind)
            self._pairs.append((order, second[order].astype(kind), starts))

    def links(self, weights: Array) -> sparse.csr_matrix:
        """Return the information between the own effects and the levels, from a line for each."""
        entries = weights.repeat(self._n_sets)
        shape = len(self._starts) - 1, self._count
        return sparse.csr_matrix((entries, self._levels, self._starts), shape)

    def crossings(self, weights: Array) -> list[sparse.csr_matrix]:
        """Return the information between the levels of each pair of sets."""
        shape = self._count, self._count
        return [sparse.csr_matrix((weights[order], *rest), shape) for order, *rest in self._pairs]

    @cached_property
    def entries(self) -> float:
        """The products that it takes to form the levels' own matrix."""
        cells = self.links(self._loadings).copy()
        cells.sum_duplicates()
        return float((np.diff(cells.indptr).astype(float) ** 2).sum())


def sorting(codes: Integers) -> Integers:
    """Small integers sort in linear time."""
    return np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")


def _starts(sizes: Integers) -> Integers:
    return np.append(0, sizes.cumsum())
