"""The information that each row brings, from which a group's leverage follows.

It is the likelihood's own in a model with one index. With a shape, cuts or a missingness model,
each index is taken apart from the others, so that no group's information can be negative.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from panelmpl._arrays import Array, Integers
from panelmpl._engine.joint.own import net_of_own
from panelmpl._engine.objective import Point
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.profile import slopes_of
from panelmpl._estimators.covariance.plain import summed
from panelmpl._layout.data import Data
from panelmpl._layout.layout import Layout

# Past these, absorbed levels get no axes of their own.
_MOST_LEVELS, _MOST_LEVEL_CELLS = 300, 10_000_000
_TINY = 1e-300


class WorkingInformation:
    """Axes on which the information is the identity; `to_engine` takes them to the parameters.

    Each of the `parts` has a line for some of the axes, and a column for each row. The squares
    of a group's columns sum to its information.
    """

    def __init__(self, layout: Layout, rows: "_Rows", information: Sequence[Array]) -> None:
        self._panel = panel = layout.panel
        self._weights, self._residuals, self._others = rows.weights, rows.residuals, rows.others
        whitenings = dict(zip(rows.lines, map(_whitening, information), strict=True))
        self.parts = [own.T @ rows.lines[a] for a, own in whitenings.items()]
        axes = np.eye(panel.n_params)
        self.to_engine = np.hstack(
            [axes[:, panel.indices[a].parameters] @ own for a, own in whitenings.items()]
        )
        self._level_scores, self._level_slopes = np.empty((0, panel.n_rows)), axes[:0]

    @classmethod
    def of_data(cls, data: Data, point: Point) -> "WorkingInformation":
        """Return each part's own, on the axes of all."""
        rows = data.derive(_Rows, point)
        parts = data.gather(lambda _, own: [lines @ lines.T for lines in own.lines.values()], rows)
        return data.derive(cls, rows, [np.sum(own, axis=0) for own in zip(*parts, strict=True)])

    def add_levels(self) -> bool:
        """Give any absorbed levels axes, next to the covariates'; say whether they all fit."""
        if (absorbed := self._panel.absorbed) is None or len(self._level_scores):
            return True
        if len(absorbed) > min(_MOST_LEVELS, _MOST_LEVEL_CELLS // len(self._weights)):
            return False
        roots, k = np.sqrt(self._weights), len(self.parts[0])
        lines = (
            net_of_own(self._panel.effects, absorbed.on_rows(np.eye(len(absorbed))), self._weights)
            * roots
        )
        lines = _whitening(lines @ lines.T).T @ lines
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


class _Rows:
    """`lines` has each index's columns net of the effects, times the roots of its weights."""

    def __init__(self, layout: Layout, point: Point) -> None:
        panel, clusters = layout.panel, layout.panel.clusters
        with np.errstate(all="ignore"):
            d = layout.family.two_derivatives(panel.y, panel.values(point.x, point.intercepts))
        weights = {
            a: clusters.weighted_rows(np.nan_to_num(np.abs(d[a, a])) + np.zeros(clusters.n_rows))
            for a, index in enumerate(panel.indices)
            if not a or ((a, a) in d and len(index.columns))
        }
        self.weights, self.residuals = weights[0] + _TINY, clusters.weighted_rows(d[0,])
        self.others, first = (
            {a: slope for a, slope in slopes_of(d, 0).items() if a},
            panel.indices[0],
        )
        if panel.absorbed is None:
            net = net_of_own(panel.effects, first.columns, self.weights)
        else:
            net = first.columns + panel.effects.on_rows(point.drift[first.parameters])
        self.lines = {
            a: (panel.indices[a].columns if a else net) * np.sqrt(own) for a, own in weights.items()
        }


def _whitening(information: Array) -> Array:
    sizes, axes = np.linalg.eigh(information)
    is_firm = sizes > 1e-9 * sizes.max(initial=1.0)
    return np.asarray(axes[:, is_firm] / np.sqrt(sizes[is_firm]))
