"""Sum scores within groups, which may hold whole clusters or split them, and square the sums."""

from functools import partial

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.matrices import eigen, times
from panelmpl._engine.objective import Point
from panelmpl._engine.panels.effects import Effects
from panelmpl._engine.profile import slopes_of
from panelmpl._errors import EstimationError
from panelmpl._layout.layout import Layout


def sandwich(influence: Array, nests: Integers | None, repeats: Array | None = None) -> Array:
    """Return the covariance from each cluster's influence, summed within any nests.

    A cluster that stands for several `repeats` has the influence of them all.
    """
    if nests is not None:
        influence = summed(influence, np.unique(nests, return_inverse=True)[1])
    count = influence.shape[1] if repeats is None else repeats.sum()
    influence = influence if repeats is None else influence / np.sqrt(repeats)
    return with_one_degree_lost(influence @ influence.T, count)


def with_one_degree_lost(products: Array, count: float) -> Array:
    if count < 2:
        raise EstimationError(
            "Sandwich errors need at least two informative clusters or groups of clusters. "
            "Use a likelihood method with cov_type='nonrobust'."
        )
    return products * count / (count - 1)


def summed(lines: Array, groups: Integers, count: int = 0) -> Array:
    sums = [np.bincount(groups, line, count) for line in lines]
    return np.array(sums) if sums else np.empty((0, count))


def crossed(first: Integers, second: Integers) -> Integers:
    """Number the pairs of groups that occur."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def two_way(first: Array, second: Array, both: Array) -> Array:
    """Add the covariances over two groupings, less that over the rows that share both groups.

    Along an axis on which that is negative, the larger of the two parts takes its place.
    """
    sizes, axes = np.linalg.eigh(first + second - both)
    larger = np.max([np.einsum("ka,kl,la->a", axes, part, axes) for part in (first, second)], 0)
    return np.asarray(axes * np.where(sizes > 0, sizes, larger) @ axes.T)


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
