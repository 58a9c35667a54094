"""The data as the engine sees them: blocks of clusters, and linear indices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.panels.absorbed import Absorbed
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.effects import Effects

# Sized for the processor's cache. Each block has its own random stream, so a change
# here changes the draws behind saved results.
BLOCK_ROWS = 32_768


@dataclass(frozen=True)
class Index:
    """One argument of the row density, linear in some of the parameters.

    `columns` has a row per parameter. A single column stands for every data row, as
    for a shape. `unit` is a change in the index that matters, and sets tolerances. An
    `offset` has a value for each row.
    """

    columns: Array
    parameters: slice
    unit: float = 1.0
    offset: Array | None = None

    @property
    def is_constant(self) -> bool:
        return bool(self.columns.shape[1] == 1)

    def take(self, rows: slice | Integers) -> Index:
        columns = self.columns if self.is_constant else self.columns[:, rows]
        return replace(
            self, columns=columns, offset=None if self.offset is None else self.offset[rows]
        )

    def value(self, x: Array) -> Array:
        value = np.einsum("k,kn->n", x[self.parameters], self.columns)
        return np.asarray(value if self.offset is None else value + self.offset)


class Extent(Protocol):
    """All that a search needs to know of the data, to tell where to start and when to stop."""

    @property
    def n_rows(self) -> int: ...

    @property
    def n_clusters(self) -> int: ...

    @property
    def longest(self) -> int: ...

    def largest_move(self, step: Array) -> float: ...


@dataclass(frozen=True)
class Panel:
    """Rows sorted into clusters.

    `y` is the family's own kind of `Response`. The first index is
    the linear predictor: it takes the offset, the cluster's intercept, and any further `effects`.
    """

    y: Any
    indices: tuple[Index, ...]
    offset: Array
    clusters: Clusters
    n_params: int
    absorbed: Absorbed | None = None
    slopes: Array | None = None
    enters: tuple[int, ...] = ()

    @property
    def n_rows(self) -> int:
        return self.clusters.n_rows

    @property
    def n_clusters(self) -> int:
        return len(self.clusters)

    @property
    def longest(self) -> int:
        return int(self.clusters.sizes.max(initial=0))

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.clusters, self.slopes, self.absorbed, self.enters)

    @cached_property
    def blocks(self) -> list[Block]:
        return [Block(k, part, span) for k, (part, _, span) in enumerate(self.split(BLOCK_ROWS))]

    def split(self, max_rows: int) -> Iterator[tuple[Panel, slice, slice]]:
        """Yield runs of whole clusters, each with its rows and its cluster numbers."""
        for clusters, rows, span in self.clusters.split(max_rows):
            yield self._take(clusters, rows), rows, span

    def take_clusters(self, numbers: Integers) -> Panel:
        return self._take(*self.clusters.pick(numbers))

    def select(self, chosen: Mask) -> Panel:
        return self._take(*self.clusters.select(chosen))

    def sorted_within(self, values: Array) -> Panel:
        return self._take(self.clusters, self.clusters.order_within(values))

    def repeated(self, copies: Integers) -> Panel:
        rows = np.arange(self.clusters.n_rows).repeat(copies)
        return self._take(self.clusters.counting(copies), rows)

    def _take(self, clusters: Clusters, rows: slice | Integers) -> Panel:
        indices = tuple(index.take(rows) for index in self.indices)
        y, offset, own = self.y.take(rows), self.offset[rows], self.effects.take(clusters, rows)
        return Panel(
            y, indices, offset, clusters, self.n_params, own.absorbed, own.slopes, own.enters
        )

    def without_levels(self, effects: Array | None = None) -> Panel:
        """Hold the levels at their `effects`, or at zero: the columns are centred on them."""
        if self.absorbed is None:
            return self
        held = 0.0 if effects is None else self.absorbed.on_rows(self.effects.levels(effects))
        return replace(self, offset=self.offset + held, absorbed=None)

    def effects_of(self, block: Block, effects: Array) -> Array:
        return self.effects.of_span(effects, block.span)

    def joined(self, sums: Sequence[Array]) -> Array:
        """Join each block's sums by effect."""
        return self.effects.joined([block.panel.effects for block in self.blocks], sums)

    def following(self, block: Block, drift: Array) -> Panel:
        """Return a block in which the indices' columns include the effects' `drift`."""
        indices, effects = list(block.panel.indices), block.panel.effects
        for a in effects.indices:
            columns = effects.on_rows(self.effects_of(block, drift), a)
            columns[indices[a].parameters] += indices[a].columns
            indices[a] = Index(columns, slice(None), indices[a].unit)
        return replace(block.panel, indices=tuple(indices))

    def values(self, x: Array, intercepts: Array | None = None) -> list[Array]:
        """Return each index at the parameters `x`."""
        values = [index.value(x) for index in self.indices]
        values[0] = values[0] + self.offset
        if intercepts is not None:
            for a in self.effects.indices:
                values[a] = values[a] + self.effects.on_rows(intercepts, a)
        return values

    def largest_move(self, step: Array) -> float:
        """Return the most that a step moves any row's index. A rare covariate can make it large."""
        moves = (replace(index, offset=None).value(step) / index.unit for index in self.indices)
        return max(float(np.abs(move).max()) for move in moves)

    def gradient(self, slopes: dict[int, Array]) -> Array:
        """Turn row derivatives in the indices into the total derivative in `x`."""
        total = np.zeros(self.n_params)
        for a, slope in slopes.items():
            index = self.indices[a]
            total[index.parameters] += np.einsum(
                "kn,n->k", index.columns, self.clusters.weighted_rows(slope)
            )
        return total

    def row_gradients(self, slopes: dict[int, Array], drift: Array | None = None) -> Array:
        """Return each row's unweighted gradient, with the effects following `x` by any `drift`."""
        shape = self.n_params, self.clusters.n_rows
        gradients = np.zeros(shape)
        if drift is not None:
            for a in self.effects.indices:
                gradients += self.effects.on_rows(drift, a) * slopes[a]
        for a, slope in slopes.items():
            gradients[self.indices[a].parameters] += self.indices[a].columns * slope
        return np.asarray(gradients)

    def cluster_gradients(self, slopes: dict[int, Array]) -> Array:
        """Return each cluster's unweighted gradient; the slopes may have a line per node."""
        totals = np.zeros((self.n_params, *slopes[0].shape[:-1], len(self.clusters)))
        for a, slope in slopes.items():
            index = self.indices[a]
            totals[index.parameters] += self.clusters.weighted_sum(index.columns, slope)
        return totals

    def hessian(self, curvatures: dict[tuple[int, int], Array]) -> Array:
        """Turn row second derivatives, keyed (a, b) with a <= b, into a Hessian in `x`."""
        total = np.zeros((self.n_params, self.n_params))
        for (a, b), curvature in curvatures.items():
            left, right = self.indices[a], self.indices[b]
            weighted = left.columns * self.clusters.weighted_rows(curvature)
            if right.is_constant:
                weighted = weighted.sum(axis=1, keepdims=True)
            part = weighted @ right.columns.T
            total[left.parameters, right.parameters] += part
            if a != b:
                total[right.parameters, left.parameters] += part.T
        return total


@dataclass(frozen=True)
class Block:
    """A run of whole clusters; `span` gives their place in the full panel."""

    number: int
    panel: Panel
    span: slice
