"""Reductions over rows that are sorted into clusters."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from itertools import pairwise

import numpy as np

from panelmpl._arrays import Array, Integers, Mask

# With no more numbers than this, calls cost more than the memory that they spare.
_SMALL = 20_000


class Clusters:
    """Consecutive runs of rows. Every method works along the last axis.

    A cluster's term in any sum over clusters counts as many times as its weight.
    """

    def __init__(self, sizes: Integers, weights: Array | None = None) -> None:
        self.sizes, self.weights = sizes, weights
        self.starts = np.cumsum(sizes) - sizes
        self.n_rows = int(sizes.sum())
        # Clusters of one size are rows of a matrix, which sums several times faster.
        self._size = int(sizes[0]) if self.n_rows > 500 and (sizes == sizes[0]).all() else 0

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def total_weight(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

    def weighted(self, per_cluster: Array) -> Array:
        return per_cluster if self.weights is None else per_cluster * self.weights

    def weighted_rows(self, rows: Array) -> Array:
        return rows if self.weights is None else rows * self.spread(self.weights)

    def counting(self, trials: Array | None) -> Clusters:
        """Return the clusters that there would be with a row for each trial."""
        return self if trials is None else Clusters(self.sum(trials).astype(np.intp), self.weights)

    def take(self, numbers: Integers | Mask | slice) -> Clusters:
        return Clusters(
            self.sizes[numbers], None if self.weights is None else self.weights[numbers]
        )

    def _folded(self, rows: Array) -> Array:
        return rows.reshape(*rows.shape[:-1], len(self), self._size)

    def sum(self, rows: Array) -> Array:
        if not self._size or rows.dtype.kind not in "fc":
            return np.add.reduceat(rows, self.starts, axis=-1)
        if self._size in (2, 3):
            # A loop over so few rows would cost several times their sum.
            return reduce(np.add, (rows[..., place :: self._size] for place in range(self._size)))
        return np.einsum("...t->...", self._folded(rows))

    def weighted_sum(self, lines: Array, weights: Array) -> Array:
        """Return the sums of each of `lines` times `weights`, which may have lines too.

        `lines` may have one column for all rows.
        """
        if lines.shape[1] == 1:
            return np.multiply.outer(lines[:, 0], self.sum(weights))
        if not self._size:
            if len(lines) * weights.size <= _SMALL:
                return self.sum((lines if weights.ndim == 1 else lines[:, None]) * weights)
            sums = [self.sum(line * weights) for line in lines]
            return np.reshape(sums, (len(lines), *weights.shape[:-1], len(self)))
        lines, weights = self._folded(lines), self._folded(weights)
        if weights.ndim == 2:
            return np.einsum("kmt,mt->km", lines, weights)
        return (lines.transpose(1, 0, 2) @ weights.transpose(1, 2, 0)).transpose(1, 2, 0)

    def product(self, rows: Array) -> Array:
        return np.multiply.reduceat(rows, self.starts, axis=-1)

    def max(self, rows: Array) -> Array:
        return np.maximum.reduceat(rows, self.starts, axis=-1)

    def mean(self, rows: Array, weights: Array | None = None) -> Array:
        if weights is None:
            return self.sum(rows) / self.sizes
        return self.sum(rows * weights) / self.sum(weights)

    def first(self, rows: Array) -> Array:
        return rows[..., self.starts]

    def spread(self, per_cluster: Array) -> Array:
        """Give each row the value of its cluster."""
        return per_cluster.repeat(self.sizes, axis=-1)

    def centre(self, rows: Array) -> Array:
        return rows - self.spread(self.mean(rows))

    @property
    def owners(self) -> Integers:
        """The number of each row's cluster."""
        return self.spread(np.arange(len(self)))

    @property
    def places(self) -> Integers:
        """The number of rows before each one in its cluster."""
        return np.arange(self.n_rows) - self.spread(self.starts)

    def order_within(self, rows: Array) -> Integers:
        """Return the positions that sort each cluster's values."""
        if self._size:
            return np.ravel(np.argsort(self._folded(rows)) + self.starts[:, None])
        return np.lexsort((rows, self.owners))

    def earlier_sum(self, rows: Array) -> Array:
        before = np.cumsum(rows, axis=-1) - rows
        return np.asarray(before - self.spread(self.first(before)))

    def pick(self, numbers: Integers) -> tuple[Clusters, Integers]:
        """Like `select`, but in the order given, and at a cost that depends on their rows alone."""
        taken = self.take(numbers)
        return taken, np.arange(taken.n_rows) + taken.spread(self.starts[numbers] - taken.starts)

    def select(self, chosen: Mask) -> tuple[Clusters, Integers]:
        """Return the chosen clusters and the positions of their rows."""
        return self.take(chosen), np.flatnonzero(self.spread(chosen))

    def thinned(self, max_rows: int) -> Mask:
        """Choose about `max_rows` rows' worth of clusters, the same on every call."""
        # Multiples of the golden ratio cannot fall into step with a pattern in the data.
        scattered = np.arange(len(self)) * 0.6180339887498949 % 1
        return scattered < max_rows / self.n_rows

    def split(self, max_rows: int) -> Iterator[tuple[Clusters, slice, slice]]:
        """Yield runs of whole clusters, each with its rows and its cluster numbers."""
        _, firsts = np.unique(self.starts // max_rows, return_index=True)
        for first, end in pairwise([*firsts, len(self)]):
            part = self.take(slice(first, end))
            start = self.starts[first]
            yield part, slice(start, start + part.n_rows), slice(first, end)


class TimeOrder:
    """`share` is the variance of a row's error over that of its gap from the later ones' mean."""

    def __init__(self, clusters: Clusters) -> None:
        self._clusters, self.n_earlier = clusters, clusters.places
        self._n_later = clusters.spread(clusters.sizes) - self.n_earlier - 1
        self.share = self._n_later / (self._n_later + 1)

    def earlier_mean(self, rows: Array, first: Array | float) -> Array:
        """A cluster's first row gets `first`."""
        means = self._earlier_sum(rows) / np.maximum(self.n_earlier, 1)
        return np.where(self.n_earlier > 0, means, first)

    def later_mean(self, rows: Array) -> Array:
        clusters = self._clusters
        later = clusters.spread(clusters.sum(rows)) - self._earlier_sum(rows) - rows
        return np.asarray(later / np.maximum(self._n_later, 1))

    def _earlier_sum(self, rows: Array) -> Array:
        # On one scale, no cluster's digits are lost in the running sum of those before it.
        clusters = self._clusters
        scale = clusters.spread(clusters.sum(np.abs(rows))) + 1e-300
        return np.asarray(clusters.earlier_sum(rows / scale) * scale)
