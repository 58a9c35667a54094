"""Scores for groups that split the clusters."""

from functools import partial

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.objective import Point
from panelmpl._engine.profile import slopes_of
from panelmpl._estimators.sandwich.plain import summed
from panelmpl._layout.layout import Layout


def split_scores(
    layout: Layout, point: Point, scores: Array, groups: Integers, allow_for_leverage: bool
) -> tuple[Array, Integers]:
    """Split the clusters' `scores` into cells, by the rows' `groups`; also return those groups.

    The intercepts are partialled out of the row scores. What a method adds to a cluster's score
    is shared out by information. A fitted intercept shrinks the mean residual of a cell that holds
    the share h of its information by sqrt(1 - h), which would halve the variance in pairs.
    """
    panel, clusters = layout.panel, layout.panel.clusters
    d = layout.family.derivatives(panel.y, panel.values(point.x, point.intercepts))
    width = groups.max() + 1
    keys, cell = np.unique(clusters.owners * width + groups, return_inverse=True)
    owner = keys // width
    by_cell = partial(summed, groups=cell)
    rows = clusters.weighted_rows(layout.family.row_scores(panel, point, d))
    weights = np.maximum(-d[0, 0], 1e-300)
    residual, share = by_cell(
        np.array([clusters.weighted_rows(d[0,]), weights / clusters.spread(clusters.sum(weights))])
    )
    split = by_cell(rows) + share * (scores - clusters.sum(rows))[:, owner]
    if allow_for_leverage:
        root, information = np.sqrt((1 - share).clip(1e-6)), clusters.sum(weights)[owner]
        cross = by_cell(panel.row_gradients(slopes_of(d, 0), point.drift))
        split -= cross * residual / (information * root * (1 + root))
    return split, keys % width
