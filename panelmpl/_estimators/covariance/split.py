"""Scores for groups that split the clusters."""

from functools import partial

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.matrices import eigen, times
from panelmpl._engine.objective import Point
from panelmpl._engine.panels.effects import Effects
from panelmpl._engine.profile import slopes_of
from panelmpl._estimators.covariance.plain import summed
from panelmpl._layout.layout import Layout


def split_scores(
    layout: Layout, point: Point, scores: Array, groups: Integers, allow_for_leverage: bool
) -> tuple[Array, Integers]:
    """Split the clusters' `scores` into cells, by the rows' `groups`; also return those groups.

    The intercepts are partialled out of the row scores. What a method adds to a cluster's score
    is shared out by information. A fitted intercept shrinks the mean residual of a cell that holds
    the share h of its information by sqrt(1 - h), which would halve the variance in pairs.
    With slopes, h is a matrix.
    """
    panel, clusters = layout.panel, layout.panel.clusters
    d = layout.family.derivatives(panel.y, panel.values(point.x, point.intercepts))
    width = groups.max() + 1
    keys, cell = np.unique(clusters.owners * width + groups, return_inverse=True)
    owner = keys // width
    by_cell = partial(summed, groups=cell)
    rows = clusters.weighted_rows(layout.family.row_scores(panel, point, d))
    weights = np.maximum(-d[0, 0], 1e-300)
    share = by_cell(weights[None] / clusters.spread(clusters.sum(weights)))[0]
    split = by_cell(rows) + share * (scores - clusters.sum(rows))[:, owner]
    if allow_for_leverage:
        lines = _orthonormal(panel.effects, weights)
        shares, axes = eigen(np.array([by_cell(lines * weights * own) for own in lines]))
        roots = np.sqrt((1 - shares).clip(1e-6))
        residuals = times(axes, by_cell(lines * clusters.weighted_rows(d[0,])))
        moves = times(axes.swapaxes(0, 1), residuals / (roots * (1 + roots)))
        cross = panel.row_gradients(slopes_of(d, 0), point.drift)
        split -= by_cell(cross * (lines * moves[:, cell]).sum(axis=0))
    return split, keys % width


def _orthonormal(effects: Effects, weights: Array) -> Array:
    """Return lines that span the own effects, on which each cluster's information is one."""
    sizes, axes = eigen(effects.own_information(weights))
    return effects.own_on_rows(axes / np.sqrt(np.maximum(sizes, 1e-300))[:, None])
