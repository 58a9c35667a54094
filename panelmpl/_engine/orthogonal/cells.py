"""Each outcome of each row, at each node of the level.

Axes are named n for clusters, k for nodes, c for outcomes, t for rows, y for patterns and
p for parameters. A cell is one outcome of one row, and a pattern has one cell in every row.
So a pattern's log-likelihood, or its score, is a matrix product with its cells' indicators.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import DiscreteDensity
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Index, Panel
from panelmpl._engine.profile import curvatures_of

# Smaller weights count for nothing, and their products would be slow subnormal numbers.
LEAST_LOG_WEIGHT = -27.0
_REACH = 4.5  # In standard deviations of the law.
_SPACING = 1.2  # In those of the narrowest posterior that a cluster can have.


@dataclass(frozen=True)
class Nodes:
    """Distances from a cluster's mean level, with weights that sum to one."""

    offsets: Array
    weights: Array

    @classmethod
    def normal(cls, sd: float, information: float) -> Self:
        """Return nodes for clusters that have at most this much information on their level."""
        narrowest = (1 + sd**2 * information) ** -0.5
        standard = np.linspace(-_REACH, _REACH, math.ceil(2 * _REACH / (_SPACING * narrowest)) + 1)
        weights = np.exp(-(standard**2) / 2)
        return cls(sd * standard, weights / weights.sum())


def one_outcome_a_row(panel: Panel, density: DiscreteDensity, unneeded: Mask) -> Panel:
    """Return a panel with no weights, and a row for each trial of the clusters that are needed."""
    unweighted = replace(panel, clusters=Clusters(panel.clusters.sizes))
    if (trials := density.row_weights(panel.y)) is None:
        return unweighted
    copies = np.where(panel.clusters.spread(unneeded), 1, trials).astype(np.intp)
    return replace(unweighted.repeated(copies), y=density.ungrouped(panel.y, copies))


class CellTable:
    """The cells of clusters of one size. Work on patterns is done in the type `precision`."""

    def __init__(
        self,
        panel: Panel,
        density: DiscreteDensity,
        x: Array,
        means: Array,
        nodes: Nodes,
        precision: type[np.floating] = np.float32,
    ) -> None:
        self._panel, self._size, self._precision = panel, int(panel.clusters.sizes[0]), precision
        self.n_params = panel.n_params
        indices = [self._folded(values) for values in panel.values(x, means)]
        indices[0] = indices[0] + nodes.offsets[:, None]
        self._terms = density.outcome_terms(panel.y.map(self._folded), indices)
        self._shape = (len(means), len(nodes.offsets), len(self._terms), self._size)

    def _folded(self, rows: Array) -> Array:
        return rows if rows.shape[-1] == 1 else rows.reshape(*rows.shape[:-1], -1, 1, self._size)

    def cells(self, key: tuple[int, ...]) -> Array:
        """Return one derivative of the log-probabilities, by (n, k, c, t)."""
        cells = np.empty(self._shape, self._precision)
        for outcome, terms in enumerate(self._terms):
            cells[:, :, outcome] = terms.get(key, 0.0)
        return cells

    def indicators(self, patterns: Array) -> Array:
        """Turn patterns (n, t, y) into their cells' indicators (n, cell, y)."""
        outcomes = np.arange(len(self._terms), dtype=np.int8)[:, None, None]
        occurs = (patterns[:, None] == outcomes).reshape(len(patterns), -1, patterns.shape[2])
        return np.asarray(occurs, self._precision)

    def mix(
        self, indicators: Array, weights: Array, ignored: Mask | None = None
    ) -> tuple[Array, Array]:
        """Return each pattern's posterior (n, k, y) and log-probability (n, y).

        The rows that are `ignored` (n, t) have probability one.
        """
        cells = self.cells(())
        if ignored is not None:
            cells *= ~ignored[:, None, None]
        cells[..., 0] += np.log(weights)[:, None]
        joint = cells.reshape(*self._shape[:2], -1) @ indicators
        top = joint.max(axis=1, keepdims=True)
        joint -= top
        np.exp(np.maximum(joint, LEAST_LOG_WEIGHT, out=joint), out=joint)
        total = joint.sum(axis=1, keepdims=True)
        joint *= 1 / total
        return joint, (top + np.log(total))[:, 0]

    def write_scores(self, indicators: Array, out: Array) -> None:
        """Write each pattern's score at each node, by (n, p, k, y)."""
        n, n_nodes, n_outcomes, size = self._shape
        cells = np.zeros((n, self.n_params, n_nodes, n_outcomes * size), self._precision)
        for a, index in enumerate(self._panel.indices):
            slopes = self.cells((a,)).reshape(n, 1, n_nodes, -1)
            cells[:, index.parameters] += self._columns(index)[:, :, None] * slopes
        flat = out.reshape(n, -1, indicators.shape[2])
        np.matmul(cells.reshape(n, -1, n_outcomes * size), indicators, out=flat)

    def mixed_scores(self, indicators: Array, posterior: Array) -> Array:
        """Return each pattern's score averaged over its posterior, by (n, p, y)."""
        n, n_nodes = self._shape[:2]
        scores = np.zeros((n, self.n_params, indicators.shape[2]), self._precision)
        for a, index in enumerate(self._panel.indices):
            if not len(index.columns):
                continue
            by_cell = self.cells((a,)).reshape(n, n_nodes, -1).swapaxes(1, 2) @ posterior
            by_cell *= indicators
            scores[:, index.parameters] += self._columns(index) @ by_cell
        return scores

    def _columns(self, index: Index) -> Array:
        """Return an index's columns by (n, p, cell)."""
        (n, _, n_outcomes, size), count = self._shape, len(index.columns)
        columns = np.broadcast_to(index.columns, (count, n * size)).reshape(count, n, size)
        return np.tile(columns.swapaxes(0, 1).astype(self._precision), n_outcomes)

    def hessian(self, weights: Array, indicators: Array) -> Array:
        """Sum the patterns' Hessians at the nodes, with `weights` (n, k, y)."""
        by_cell = (weights @ indicators.swapaxes(1, 2)).reshape(self._shape)
        rows: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(self._shape[::3]))
        for outcome, terms in enumerate(self._terms):
            own = by_cell[:, :, outcome].astype(float)
            summed = own.sum(axis=1, keepdims=True)
            for key, curvature in curvatures_of(terms).items():
                # Most curvatures are the same at every node.
                left = own if curvature.ndim > 1 and curvature.shape[-2] > 1 else summed
                rows[key] += np.einsum("nkt,nkt->nt", left, np.broadcast_to(curvature, left.shape))
        return self._panel.hessian({key: values.ravel() for key, values in rows.items()})
