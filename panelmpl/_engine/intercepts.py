"""Solve every cluster's score equation at once, by safeguarded Newton steps."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.response import on_rows

_TOLERANCE = 1e-6  # The error after a Newton step is about its square.
_PLAIN_STEPS = 4
_LONGEST_FIRST_STEP = 2.0
_MAX_STEPS = 200
_ROWS_WORTH_SETTING_ASIDE = 1000

Score = Callable[[Array, Sequence[Any]], tuple[Array, Array]]


def solve_intercepts(
    score: Score,
    eta: Array,
    given: Sequence[Any],
    clusters: Clusters,
    start: Array,
    unit: float,
    tolerance: float = _TOLERANCE,
) -> Array:
    """Return the intercepts at which each cluster's score falls through zero.

    A warm start needs only a few plain steps. Clusters that these do not settle get a
    bracket, and those that nothing settles get NaN.
    """
    solution, current = np.empty(len(clusters)), start
    pending = np.arange(len(clusters))
    longest, tolerance = _LONGEST_FIRST_STEP * unit, tolerance * unit
    for count in range(1, _PLAIN_STEPS + 1):
        _, step = _newton(score, eta, given, clusters, current)
        current = current + np.minimum(np.maximum(step, -longest), longest)
        solution[pending] = current
        moving = ~(np.abs(step) <= tolerance)
        if not moving.any():
            return solution
        few_left = clusters.n_rows > _ROWS_WORTH_SETTING_ASIDE and 3 * moving.sum() < len(moving)
        if few_left or count == _PLAIN_STEPS:
            clusters, rows = clusters.select(moving)
            given = [on_rows(own, rows) for own in given]
            eta, current, pending = eta[rows], current[moving], pending[moving]
    solution[pending] = _solve_in_brackets(score, eta, given, clusters, current, unit)
    return solution


def _newton(
    score: Score, eta: Array, given: Sequence[Any], clusters: Clusters, intercepts: Array
) -> tuple[Array, Array]:
    """Return each cluster's score and its Newton step, which always points uphill."""
    slope, curvature = score(eta + clusters.spread(intercepts), given)
    total = clusters.sum(slope)
    return total, total / np.maximum(-clusters.sum(curvature), 1e-300)


def _solve_in_brackets(
    score: Score, eta: Array, given: Sequence[Any], clusters: Clusters, start: Array, unit: float
) -> Array:
    current = start
    low, high = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    previous = np.full(len(start), 2 * _LONGEST_FIRST_STEP * unit)
    settled = np.zeros(len(start), dtype=bool)
    for _ in range(_MAX_STEPS):
        total, step = _newton(score, eta, given, clusters, current)
        low, high = np.where(total > 0, current, low), np.where(total < 0, current, high)
        trusted = (
            (np.abs(step) <= previous / 2) & (low <= current + step) & (current + step <= high)
        )
        bisect_or_widen = np.where(
            np.isfinite(high - low), (low + high) / 2 - current, 2 * previous * np.sign(total)
        )
        step = np.where(settled, 0.0, np.where(trusted, step, bisect_or_widen))
        current, previous = current + step, np.abs(step)
        settled |= ~(previous > np.where(trusted, _TOLERANCE, _TOLERANCE**2) * unit)
        if settled.all():
            break
    return np.where(settled, current, np.nan)
