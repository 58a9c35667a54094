"""The effects of a fit: a vector for each cluster, and any absorbed levels.

An array of effects has the clusters' intercepts, then their slopes on each covariate in turn, and
then the absorbed levels. The intercept and the slopes are a cluster's own effects.
"""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.panels.absorbed import Absorbed, Pattern
from panelmpl._engine.panels.clusters import Clusters

# Values for the rows in each index or pair of indices. A plain array serves for all.
ByIndex = Array | Mapping[Any, Array]


@dataclass(frozen=True)
class Effects:
    """`slopes` has the covariates of any slopes, made orthonormal within each cluster.

    A line is zero in a cluster where it has no slope to give. If it is said which index each own
    effect `enters`, `slopes` has a line for every one. By default all enter the first.
    """

    clusters: Clusters
    slopes: Array | None = None
    absorbed: Absorbed | None = None
    enters: tuple[int, ...] = ()

    @property
    def index_of_each(self) -> tuple[int, ...]:
        return self.enters or (0,) * self.per_cluster

    @property
    def indices(self) -> list[int]:
        """Those that any effect enters."""
        return sorted(set(self.index_of_each))

    @property
    def are_intercepts(self) -> bool:
        return self.slopes is None and self.absorbed is None

    @property
    def per_cluster(self) -> int:
        return 1 if self.slopes is None else len(self.enters) or 1 + len(self.slopes)

    @property
    def n_own(self) -> int:
        return self.per_cluster * len(self.clusters)

    def __len__(self) -> int:
        return self.n_own + (0 if self.absorbed is None else len(self.absorbed))

    @property
    def loadings(self) -> Array:
        """What multiplies each of a cluster's own effects, in each row."""
        if self.enters and self.slopes is not None:
            return self.slopes
        ones = np.broadcast_to(1.0, (1, self.clusters.n_rows))
        return ones if self.slopes is None else np.vstack([ones, self.slopes])

    @cached_property
    def is_lacking(self) -> Mask:
        """Mark the own effects that their clusters do not have."""
        return np.asarray(self.clusters.sum(self.loadings**2) < 0.5)

    @property
    def rank(self) -> int:
        """The number of parameters that the effects amount to."""
        own = len(self.clusters) if self.slopes is None else int((~self.is_lacking).sum())
        return own + (0 if self.absorbed is None else self.absorbed.overlaps.count)

    @cached_property
    def pattern(self) -> Pattern:
        assert self.absorbed is not None
        return Pattern(self.clusters, self.loadings, self.absorbed)

    def take(self, clusters: Clusters, rows: slice | Integers) -> Effects:
        return Effects(
            clusters,
            None if self.slopes is None else self.slopes[:, rows],
            None if self.absorbed is None else self.absorbed.take(rows),
            self.enters,
        )

    def own(self, effects: Array) -> Array:
        """Return a view of the own effects, with an axis of their kinds and one of clusters."""
        shape = *effects.shape[:-1], self.per_cluster, len(self.clusters)
        return effects[..., : self.n_own].reshape(shape)

    def levels(self, effects: Array) -> Array:
        return effects[..., self.n_own :]

    def pack(self, own: Array, levels: Array) -> Array:
        return np.concatenate([own.reshape(*own.shape[:-2], -1), levels], axis=-1)

    def of_span(self, effects: Array, span: slice | Mask) -> Array:
        """Return the effects that some of the clusters need."""
        return self.pack(self.own(effects)[..., span], self.levels(effects))

    def joined(self, blocks: Sequence[Effects], sums: Sequence[Array]) -> Array:
        """Join the `sums` of the blocks that make up these clusters."""
        pairs = list(zip(blocks, sums, strict=True))
        own = np.concatenate([block.own(part) for block, part in pairs], axis=-1)
        return self.pack(own, np.sum([block.levels(part) for block, part in pairs], axis=0))

    def own_on_rows(self, own: Array, index: int = 0) -> Array:
        """Return what the own effects add to an index."""
        kinds = (k for k, a in enumerate(self.index_of_each) if a == index)
        return np.asarray(
            reduce(
                operator.iadd,
                (self._loaded(self.clusters.spread(own[..., k, :]), k) for k in kinds),
            )
        )

    def _loaded(self, rows: Array, k: int) -> Array:
        k -= not self.enters
        return rows if self.slopes is None or k < 0 else rows * self.slopes[k]

    def on_rows(self, effects: Array, index: int = 0) -> Array:
        rows = self.own_on_rows(self.own(effects), index)
        return (
            rows
            if index or self.absorbed is None
            else rows + self.absorbed.on_rows(self.levels(effects))
        )

    def added_to(self, indices: Sequence[Array], own: Array) -> list[Array]:
        """Return the `indices` with the own effects in them."""
        entered = self.indices
        return [
            value + self.own_on_rows(own, a) if a in entered else value
            for a, value in enumerate(indices)
        ]

    def own_sums(self, rows: ByIndex) -> Array:
        lines = (self._loaded(_of(rows, a), k) for k, a in enumerate(self.index_of_each))
        return np.stack([self.clusters.sum(line) for line in lines], axis=-2)

    def sums(self, rows: ByIndex) -> Array:
        """Return the transpose of `on_rows`."""
        first = _of(rows, 0)
        return self.pack(
            self.own_sums(rows),
            first[..., :0] if self.absorbed is None else self.absorbed.sum(first),
        )

    def weights_from(self, d: Mapping[Any, Array]) -> dict[Any, Array]:
        """Return each row's information in the pairs of indices, from its derivatives."""
        return {pair: -d[pair] for pair in combinations_with_replacement(self.indices, 2)}

    def with_index(self, weights: ByIndex, *others: int) -> Array:
        """Return each own effect's loading, times the `weights` of its index with the `others`."""
        keys = (tuple(sorted((a, *others))) for a in self.index_of_each)
        return np.array([self._loaded(_of(weights, key), k) for k, key in enumerate(keys)])

    def own_information(self, weights: ByIndex) -> Array:
        """Return each cluster's matrix. An effect that it lacks stands apart."""
        if self.slopes is None:
            return self.clusters.sum(_of(weights, (0, 0)))[None, None]
        return self.completed(self.own_sums({b: self.with_index(weights, b) for b in self.indices}))

    def completed(self, matrices: Array, filler: Array | float = 1.0) -> Array:
        """Put `filler` on the diagonal for each effect that a cluster lacks."""
        return matrices + np.eye(self.per_cluster)[..., None] * self.is_lacking * filler


def _of(values: ByIndex, key: object) -> Array:
    return values if isinstance(values, np.ndarray) else values[key]
