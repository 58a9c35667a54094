"""Intercepts under a hazard that stays bounded as the location falls, like the log-logistic.

If all the rows of a cluster enter late, its likelihood then ends in a plateau on the left, which
may be higher than its peak.
"""

from collections.abc import Sequence

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Density
from panelmpl._engine.panels.panel import Panel

# Distances from the earliest entry and the latest time, in widths of the law.
_FAR, _LEFT, _RIGHT = 25.0, 9.0, 4.0
_GRID = np.linspace(0, 1, 32)[:, None]


def has_plateau(panel: Panel) -> Mask:
    return ~panel.clusters.max(np.isinf(panel.y.log_entry))


def height_above_plateau(
    density: Density, panel: Panel, indices: Sequence[Array], width: float
) -> Array:
    """`indices[0]` includes the intercepts."""
    far = _earliest(panel, indices) - _FAR * width
    return _heights(density, panel, indices, 0 * far) - _heights(density, panel, indices, far)


def highest_intercepts(
    density: Density, panel: Panel, indices: Sequence[Array], width: float
) -> Array:
    """A point far out on the plateau stands for an intercept of minus infinity."""
    earliest = _earliest(panel, indices)
    low = earliest - _LEFT * width
    high = panel.clusters.max(panel.y.log_time - indices[0]) + _RIGHT * width
    grid = low + _GRID * (high - low)
    heights = np.array([_heights(density, panel, indices, line) for line in grid])
    rising = np.where(np.diff(heights, axis=0) > 0, heights[1:], -np.inf)
    has_peak, best = np.isfinite(rising.max(axis=0)), earliest - _FAR * width
    start = np.take_along_axis(grid[1:], rising.argmax(axis=0)[None], axis=0)[0]
    plateau, peaks = _heights(density, panel, indices, best), best.copy()
    if has_peak.any():
        own = [indices[0][panel.clusters.spread(has_peak)], indices[1]]
        peaks[has_peak] = Density.intercepts(density, panel.select(has_peak), own, start[has_peak])
    return np.where(_heights(density, panel, indices, peaks) > plateau + 1e-9, peaks, best)


def _earliest(panel: Panel, indices: Sequence[Array]) -> Array:
    return -panel.clusters.max(indices[0] - panel.y.log_entry)


def _heights(density: Density, panel: Panel, indices: Sequence[Array], intercepts: Array) -> Array:
    moved = [indices[0] + panel.clusters.spread(intercepts), *indices[1:]]
    return panel.clusters.sum(density.log_density(panel.y, moved))
