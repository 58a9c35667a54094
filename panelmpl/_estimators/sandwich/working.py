"""The information that each row brings, from which a group's leverage follows.

It is the likelihood's own in a model with one index. With a shape, cuts or a missingness model,
each index is taken apart from the others, so that no group's information can be negative.
"""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from panelmpl._arrays import Array, Integers
from panelmpl._engine.joint.own import net_of_own
from panelmpl._engine.objective import Point
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.profile import slopes_of
from panelmpl._estimators.sandwich.plain import summed
from panelmpl._layout.layout import Layout

# Past these, absorbed levels get no axes of their own.
_MOST_LEVELS, _MOST_LEVEL_CELLS = 300, 10_000_000
_TINY = 1e-300


class WorkingInformation:
    """Axes on which the information is the identity; `to_engine` takes them to the parameters.

    Each of the `parts` has a line for some of the axes, and a column for each row. The squares
    of a group's columns sum to its information.
    """

    def __init__(self, layout: Layout, point: Point) -> None:
        self._panel = panel = layout.panel
        clusters = panel.clusters
        with np.errstate(all="ignore"):
            d = layout.family.two_derivatives(panel.y, panel.values(point.x, point.intercepts))
        weights = {
            a: clusters.weighted_rows(np.nan_to_num(np.abs(d[a, a])) + np.zeros(clusters.n_rows))
            for a, index in enumerate(panel.indices)
            if not a or ((a, a) in d and len(index.columns))
        }
        self._weights, self._residuals = weights[0] + _TINY, clusters.weighted_rows(d[0,])
        self._others = {a: slope for a, slope in slopes_of(d, 0).items() if a}
        self.parts, axes = [], []
        for a, own in weights.items():
            index = panel.indices[a]
            columns = index.columns if a else self._net_of_effects(point)
            lines, whitening = _whitened(columns * np.sqrt(own))
            self.parts.append(lines)
            axes.append(np.eye(panel.n_params)[:, index.parameters] @ whitening)
        self.to_engine, self._level_scores = np.hstack(axes), np.empty((0, clusters.n_rows))
        self._level_slopes = np.empty((0, panel.n_params))

    def _net_of_effects(self, point: Point) -> Array:
        first = self._panel.indices[0]
        if self._panel.absorbed is None:
            return self._centred(first.columns)
        return np.asarray(
            first.columns + self._panel.effects.on_rows(point.drift[first.parameters])
        )

    def _centred(self, lines: Array) -> Array:
        return net_of_own(self._panel.effects, lines, self._weights)

    def add_levels(self) -> bool:
        """Give any absorbed levels axes, next to the covariates'; say whether they all fit."""
        if (absorbed := self._panel.absorbed) is None or len(self._level_scores):
            return True
        if len(absorbed) > min(_MOST_LEVELS, _MOST_LEVEL_CELLS // len(self._weights)):
            return False
        roots, k = np.sqrt(self._weights), len(self.parts[0])
        lines = _whitened(self._centred(absorbed.on_rows(np.eye(len(absorbed)))) * roots)[0]
        self.parts[0] = np.vstack([lines, self.parts[0]])
        self.to_engine = np.pad(self.to_engine, ((0, 0), (len(self.parts[0]) - k, 0)))
        self._level_scores = lines * self._residuals / roots
        cross = self._panel.row_gradients(self._others)
        self._level_slopes = lines / roots @ self._panel.clusters.weighted_rows(cross).T
        return True

    def on_levels(self, runs: Clusters, rows: Integers, influence: Array) -> Array:
        """Return the influence along the levels' axes of `runs` with this on the parameters."""
        scores = runs.sum(self._level_scores[:, rows]) + self._level_slopes @ influence
        return np.pad(scores, ((0, self.to_engine.shape[1] - len(scores)), (0, 0)))

    def lost_to_levels(self, groups: Integers, count: int) -> Array:
        """Return the share of each group's score variance that fitting the levels takes away."""
        absorbed, lines = self._panel.absorbed, self.parts[0]
        assert absorbed is not None
        lost, information = np.zeros(count), absorbed.sum(self._weights)
        for codes in absorbed.codes:
            cells, keys = pd.factorize(groups * len(absorbed) + codes)
            owners, levels = np.divmod(keys, len(absorbed))
            shared = (summed(lines * np.sqrt(self._weights), cells) ** 2).sum(axis=0)
            lost += np.bincount(owners, shared / information[levels], count)
        return lost / (np.bincount(groups, (lines**2).sum(axis=0), count) + _TINY)

    def leverages(self) -> Array:
        """Return each row's share of the information, summed over the axes."""
        return np.sum([np.einsum("kn,kn->n", lines, lines) for lines in self.parts], axis=0)

    def of_all(self, scale: Array) -> Array:
        """Return the information of all the rows, each counted `scale` times."""
        return np.asarray(block_diag(*(lines * scale @ lines.T for lines in self.parts)))

    def of(self, runs: Clusters, rows: Integers, scale: Array | None = None) -> Array:
        """Return the information of `runs` of some rows. `scale` says how often any row counts."""
        count = self.to_engine.shape[1]
        information = np.zeros((len(runs), count, count))
        for size in np.unique(runs.sizes):
            alike, first = np.flatnonzero(runs.sizes == size), 0
            own = rows[runs.starts[alike, None] + np.arange(size)]
            for part in self.parts:
                lines, axes = part[:, own].swapaxes(0, 1), slice(first, first + len(part))
                counted = lines if scale is None else lines * scale[own][:, None]
                information[alike, axes, axes], first = counted @ lines.swapaxes(1, 2), axes.stop
        return information


def _whitened(lines: Array) -> tuple[Array, Array]:
    sizes, axes = np.linalg.eigh(lines @ lines.T)
    is_firm = sizes > 1e-9 * sizes.max(initial=1.0)
    whitening = axes[:, is_firm] / np.sqrt(sizes[is_firm])
    return whitening.T @ lines, whitening
