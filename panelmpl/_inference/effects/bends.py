"""Intervals for effects that bend within the uncertainty of the slopes.

A probability saturates, so a large estimate has a small standard error, and its Wald interval
misses on that side. So each effect is taken again at the two ends of the parameters' own interval.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.density import DiscreteDensity
from panelmpl._estimators.fit import Fit
from panelmpl._layout.layout import Layout

_REACH = 1.96
# In units of the linear predictor for each standard error, and as a share of the interval's arms.
_LEAST_MOVE, _LEAST_BEND = 0.15, 0.1
# The rows, times the square of the number of effects.
_MOST_WORK = 5_000_000


def stretches(
    layout: Layout, fit: Fit, effects: Array, gradients: Array, at: Callable[[Fit], Array]
) -> Array:
    """Return how much further than its tangent each effect moves, downward and upward."""
    found = np.ones((2, len(effects)))
    if not isinstance(layout.family, DiscreteDensity):
        return found
    if len(layout.sample.rows) * len(effects) ** 2 > _MOST_WORK:
        return found
    for k, gradient in enumerate(gradients):
        if not (variance := gradient @ fit.covariance @ gradient) > 0:
            continue
        step = fit.covariance @ gradient / np.sqrt(variance)
        if layout.panel.indices[0].value(layout.to_engine(step)).std() < _LEAST_MOVE:
            continue
        with np.errstate(all="ignore"):
            ends = [at(_moved(fit, side * _REACH * step))[k] for side in (-1, 1)]
        own = (ends - effects[k]) / (np.array([-1, 1]) * _REACH * np.sqrt(variance))
        if (own > 0).all() and np.abs(own - 1).max() > _LEAST_BEND:
            found[:, k] = own
    return found


def _moved(fit: Fit, step: Array) -> Fit:
    values = fit.intercepts.values + step @ np.nan_to_num(fit.intercepts.slopes)
    return replace(fit, params=fit.params + step, intercepts=replace(fit.intercepts, values=values))
