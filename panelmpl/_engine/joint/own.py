"""Each cluster's intercept and slopes: their best values, and the rows that they separate."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Density
from panelmpl._engine.matrices import inverse_and_pivots, times
from panelmpl._engine.panels.effects import ByIndex, Effects
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.profile import slopes_of
from panelmpl._engine.response import on_rows

_TOLERANCE, _ROUNDING, _MOST_STEPS = 1e-6, 1e-11, 100
_FIRST_RADIUS = 2.0
# A step moves a separated row by about one, and the others by ever less.
_SEPARATED, _UNMOVED, _MOST_STEPS_TO_SEPARATE = 0.01, 1e-7, 40


def best_own_effects(
    density: Density, panel: Panel, indices: Sequence[Array], start: Array | None
) -> Array:
    """Take Newton steps in each cluster, halving any that lowers its likelihood."""
    effects = replace(panel.effects, absorbed=None)
    if effects.slopes is None:
        return density.intercepts(panel, indices, None if start is None else start[0])[None]
    if start is None:
        start = np.zeros((effects.per_cluster, len(panel.clusters)))
        start[0] = density.rough_intercepts(panel.y, indices[0], panel.clusters)
    given, unit = [panel.y, *indices], panel.indices[0].unit if density.is_linear else 1.0
    solution, pending = start.copy(), np.flatnonzero(panel.clusters.sizes)
    best, step, height = start, 0 * start, np.full(len(pending), -np.inf)
    radius = np.full(len(pending), np.inf if density.is_linear else _FIRST_RADIUS)
    for _ in range(_MOST_STEPS):
        d = density.two_derivatives(given[0], effects.added_to(given[1:], best + step))
        value = effects.clusters.sum(d[()])
        rises = value >= height - _ROUNDING * (1 + np.abs(height))
        following = np.where(
            rises, _newton(effects, slopes_of(d), effects.weights_from(d)), step / 2
        )
        best, height = np.where(rises, best + step, best), np.where(rises, value, height)
        length = effects.clusters.max(
            reduce(np.maximum, (np.abs(effects.own_on_rows(following, a)) for a in effects.indices))
        )
        step = following * np.fmin(radius / length, 1.0)
        solution[:, pending], radius = best + step, radius * (1 + (length > radius))
        if not (moving := length > _TOLERANCE * unit).any():
            break
        clusters, rows = effects.clusters.select(moving)
        effects = effects.take(clusters, rows)
        given = [on_rows(own, rows) for own in given]
        best, step, height, radius = (own[..., moving] for own in (best, step, height, radius))
        pending = pending[moving]
    return solution


@np.errstate(all="ignore")
def separating_directions(effects: Effects, sides: Array) -> tuple[Array, Mask]:
    """Return own effects that can grow for ever, and the rows that they come to predict exactly.

    A row's side is 1 if it is best with an infinite predictor, -1 if with minus that, and else 0.
    Newton's steps on an exponential loss vanish, or else settle on such a direction.
    """
    directions = np.zeros((effects.per_cluster, len(effects.clusters)))
    is_separated, places = np.zeros(len(sides), dtype=bool), np.arange(len(sides))
    pending, eta = np.arange(len(effects.clusters)), np.zeros(len(sides))
    for _ in range(_MOST_STEPS_TO_SEPARATE):
        up, down, clusters = np.exp(-eta), np.exp(eta), effects.clusters
        up, down = np.where(sides >= 0, up, 0.0), np.where(sides <= 0, down, 0.0)
        step = _newton(effects, up - down, up + down)
        moves = effects.own_on_rows(step)
        gains = np.where(sides == 0, -np.abs(moves), sides * moves)
        is_settled = ~(clusters.max(-gains) > _UNMOVED)
        escapes = is_settled & (clusters.max(gains) > _SEPARATED)
        directions[:, pending[escapes]] = step[:, escapes]
        is_separated[places] = clusters.spread(escapes) & (gains > _SEPARATED)
        if is_settled.all():
            break
        eta += moves / clusters.spread(np.maximum(clusters.max(-gains), 1.0))
        clusters, rows = clusters.select(~is_settled)
        effects, pending = effects.take(clusters, rows), pending[~is_settled]
        eta, sides, places = eta[rows], sides[rows], places[rows]
    return directions, is_separated


def net_of_own(effects: Effects, lines: Array, weights: Array) -> Array:
    """Return what the clusters' own effects leave of each line, by weighted least squares."""
    if effects.slopes is None:
        means = effects.clusters.weighted_sum(lines, weights) / effects.clusters.sum(weights)
        return lines - effects.clusters.spread(means)
    return lines - effects.own_on_rows(_newton(effects, lines * weights, weights))


def _newton(effects: Effects, scores: ByIndex, weights: ByIndex) -> Array:
    inverse = inverse_and_pivots(effects.own_information(weights))[0]
    return times(inverse, effects.own_sums(scores))
