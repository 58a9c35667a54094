"""Standard errors from the influence of each cluster, or part of one, on the estimates."""

from collections.abc import Callable

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.objective import Point
from panelmpl._engine.profile import slopes_of
from panelmpl._errors import EstimationError
from panelmpl._layout.layout import Layout


def sandwich(influence: Array, nests: Integers | None, repeats: Array | None = None) -> Array:
    """Return the covariance from each cluster's influence, summed within any nests.

    A cluster that stands for several `repeats` has the influence of them all.
    """
    if nests is not None:
        nests = np.unique(nests, return_inverse=True)[1]
        influence = np.array([np.bincount(nests, line) for line in influence])
    count = influence.shape[1] if repeats is None else repeats.sum()
    influence = influence if repeats is None else influence / np.sqrt(repeats)
    if count < 2:
        raise EstimationError(
            "Sandwich errors need at least two informative clusters or groups of clusters. "
            "Use a likelihood method with cov_type='nonrobust'."
        )
    covariance: Array = influence @ influence.T * count / (count - 1)
    return covariance


def two_way(over: Callable[[Integers], Array], first: Integers, second: Integers) -> Array:
    """Add the covariances over two groupings, less that over the rows that share both groups.

    Along an axis on which that is negative, the larger of the two parts takes its place.
    """
    both = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
    parts = over(first), over(second)
    sizes, axes = np.linalg.eigh(parts[0] + parts[1] - over(both))
    larger = np.max([np.einsum("ka,kl,la->a", axes, part, axes) for part in parts], axis=0)
    return np.asarray(axes * np.where(sizes > 0, sizes, larger) @ axes.T)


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
    keys, cell = np.unique(
        clusters.spread(np.arange(len(clusters))) * width + groups, return_inverse=True
    )
    owner = keys // width

    def by_cell(lines: Array) -> Array:
        return np.array([np.bincount(cell, line) for line in lines])

    rows = clusters.weighted_rows(panel.row_gradients(slopes_of(d), point.drift))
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
