"""Sums over the nodes of each cluster's posterior, under a law that was fitted to all of them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import BLOCK_ROWS
from panelmpl._engine.threads import map_blocks
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.integrated import LawGivenParameters
from panelmpl._inference.effects.averages import Average
from panelmpl._inference.effects.measures import Measure
from panelmpl._input.new_rows.rows import Rows
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import Levels

# Among the rows' means over the nodes, this is the slope in the law's standard deviation.
BY_SD = (-1, -1)


class Nodes(NamedTuple):
    """Some `members` of the clusters, with `levels` and `weights` that have a line per node.

    A posterior's weights have `moves` in each parameter, and its levels `spreads` in the law's SD.
    """

    members: Integers
    levels: Array
    weights: Array
    moves: Array | None = None
    spreads: Array | None = None


class Tile(NamedTuple):
    """Some of the average's `rows`, in `runs` that belong to these `columns` of the `nodes`."""

    nodes: Nodes
    columns: Integers
    runs: Clusters
    rows: Integers


class OverNodes(Average):
    """A subclass gives the `posteriors`, their mean `scores`, and how the `law` follows a fit."""

    has_law = True
    posteriors: list[Nodes]
    scores: Array
    law: LawGivenParameters

    def __init__(self, layout: Layout, fit: Fit) -> None:
        super().__init__(layout, fit)
        self.levels = levels = Levels.of(layout)
        self._numbers = np.full(len(layout.sample.labels) + 1, -1)
        self._numbers[levels.codes] = np.arange(len(levels.codes))
        self.counted = levels.rows
        self.notes = [
            "and over each cluster's level given its data.",
            "That takes the levels as normal, which matters less the longer the clusters are.",
        ]

    def can_place(self, table: Rows, rows: Integers) -> Mask:
        return np.asarray(self._numbers[table.groups[rows]] >= 0)

    def place(self, table: Rows, rows: Integers) -> None:
        super().place(table, rows)
        self.owners = self._numbers[self.groups]
        self.tiles = self.tiles_of(self.posteriors)

    def tiles_of(self, nodes: Sequence[Nodes]) -> list[Tile]:
        clusters = Clusters(np.bincount(self.owners, minlength=len(self.levels.codes)))
        return [tile for own in nodes for tile in _tiles(own, clusters)]

    def centred(self, columns: Array) -> Array:
        return np.asarray(columns - self.levels.centres[:, self.owners])

    def means(
        self, measure: Measure, eta: Array, members: Array, tiles: Sequence[Tile]
    ) -> list[tuple[Derivatives, Array]]:
        """Return for each category the rows' means, and how the weights move the totals."""

        def of_tile(tile: Tile) -> list[tuple[Derivatives, Array]]:
            (_, levels, weights, moves, spreads), own, runs, rows = tile
            weights, found = runs.spread(weights[:, own]), []
            for d in measure.at_nodes(eta[..., None, rows] + runs.spread(levels[..., own])):
                d = {key: np.broadcast_to(d[key], weights.shape) for key in d if len(key) < 2}
                moved = np.zeros((len(members), len(self.scores)))
                if spreads is not None:
                    d[BY_SD] = d[0,] * runs.spread(spreads[:, own])
                if moves is not None:
                    sums = runs.weighted_sum(members[:, rows], d[()])
                    moved = np.tensordot(sums, moves[..., own], ((1, 2), (1, 2)))
                found.append(({key: np.einsum("kn,kn->n", d[key], weights) for key in d}, moved))
            return found

        results = []
        for parts in zip(*map_blocks(of_tile, tiles), strict=True):
            means: Derivatives = {key: np.zeros(eta.shape[-1]) for key in parts[0][0]}
            for tile, (d, _) in zip(tiles, parts, strict=True):
                for key, values in means.items():
                    values[tile.rows] = d[key]
            results.append((means, np.sum([moved for _, moved in parts], axis=0)))
        return results

    def with_law(self, indirect: Array, shifts: Array | float) -> tuple[Array, Array]:
        """Return the gradient with the law following, and what each cluster adds through it."""
        layout, law, levels = self.layout, self.law, self.levels
        own, by_law = indirect[:, : len(self.fit.params)], indirect[:, law.free]
        through_law = np.zeros((len(own), len(layout.sample.labels)))
        pulls = levels.panel.clusters.weighted(by_law @ law.covariance @ self.scores[law.free])
        through_law[:, levels.codes] = pulls + shifts
        return np.linalg.solve(layout.to_params.T, (own + by_law @ law.slopes.T).T).T, through_law


def _tiles(nodes: Nodes, clusters: Clusters) -> Iterator[Tile]:
    """A very long cluster is cut into several, to bound the memory."""
    runs, rows = clusters.pick(nodes.members)
    owners = runs.owners
    for first in range(0, len(rows), BLOCK_ROWS):
        columns, sizes = np.unique(owners[first : first + BLOCK_ROWS], return_counts=True)
        yield Tile(nodes, columns, Clusters(sizes), rows[first : first + BLOCK_ROWS])
