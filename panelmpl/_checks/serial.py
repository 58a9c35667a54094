"""Measure how a row's score follows the last one's.

Few clusters say little about their own variance, but their rows can show dependence plainly.
"""

import numpy as np
from scipy import special

from panelmpl._arrays import Array, Integers
from panelmpl._engine.objective import Point
from panelmpl._layout.layout import Layout

# Rows that were sorted by their response would seem dependent.
_MOST_SORTED = 0.9
_MOST_PERSISTENT = 0.8


def serial_inflation(layout: Layout, point: Point, level: float) -> Array:
    """Return the factor by which each slope's variance grows; one if that may be chance.

    The scores and the covariates are each taken as a first-order autoregression.
    """
    panel, clusters = layout.panel, layout.panel.clusters
    (now, last), first = _neighbours(layout), panel.indices[0]
    factors = np.ones(len(first.columns))
    if _are_sorted(layout, now, last):
        return factors

    d = layout.family.two_derivatives(panel.y, panel.values(point.x, point.intercepts))
    weights = np.abs(d[0, 0]) + np.full(clusters.n_rows, 1e-300)
    # Large clusters must not drown the others, nor a cluster's level pass for dependence.
    scale = clusters.spread(clusters.sum(d[0,] ** 2) / np.maximum(clusters.sizes - 1, 1)) + 1e-300
    scores, shares = d[0,] / np.sqrt(scale), weights / clusters.spread(clusters.mean(weights))
    terms = scores[now] * scores[last]
    terms += (shares / clusters.spread(clusters.sizes))[now] * shares[last]
    if not terms.sum() > -special.ndtri(level) * np.linalg.norm(terms):
        return factors

    slopes = layout.to_params[first.parameters, first.parameters]
    columns = np.sqrt(weights) * (
        first.columns + panel.effects.on_rows(point.drift[first.parameters])
    )
    lines = slopes @ np.linalg.pinv(columns @ columns.T) @ columns
    persistence = (lines[:, now] * lines[:, last]).sum(axis=1) / (lines**2).sum(axis=1)
    product = (terms.mean() * persistence).clip(0, _MOST_PERSISTENT)
    return np.asarray((1 + product) / (1 - product))


def is_sorted_by_response(layout: Layout) -> bool:
    return _are_sorted(layout, *_neighbours(layout))


def _are_sorted(layout: Layout, now: Integers, last: Integers) -> bool:
    response = layout.sample.response[layout.rows]
    rises, falls = (response[now] > response[last]).sum(), (response[now] < response[last]).sum()
    return bool(max(rises, falls) >= _MOST_SORTED * (rises + falls))


def _neighbours(layout: Layout) -> tuple[Integers, Integers]:
    """Return rows, and those before them: by `time`, the first absorbed set, or as they came."""
    sample, clusters = layout.sample, layout.panel.clusters
    times = next(iter(sample.absorbed), None) if sample.periods is None else sample.periods
    order = np.lexsort((layout.rows if times is None else times[layout.rows], clusters.owners))
    later = np.flatnonzero(clusters.places)
    return order[later], order[later - 1]
