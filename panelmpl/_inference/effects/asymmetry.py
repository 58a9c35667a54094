"""Intervals for effects that bend within the uncertainty of the slopes.

A probability saturates, so a large estimate has a small standard error, and its Wald interval
misses on that side. So each effect is taken again at the two ends of the parameters' own interval.
That one is lopsided the other way, so its ends are those of the likelihood ratio. An arm is only
ever lengthened, since shorter ones covered worse in simulations.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from panelmpl._arrays import Array
from panelmpl._estimators.fit import Fit
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.statistics import Statistic, statistic_for

_REACH, _MOST_SKEW = 1.96, 1.4
# In units of the linear predictor for each standard error, and as a share of the interval's arms.
_LEAST_MOVE, _LEAST_BEND = 0.15, 0.1
# The rows, times the square of the number of effects.
_MOST_WORK = 5_000_000


def stretches(
    analysis: Analysis, effects: Array, gradients: Array, at: Callable[[Fit], Array]
) -> Array:
    """Return how much further than its tangent each effect moves, downward and upward."""
    layout, fit, found = analysis.setup.layout, analysis.fit, np.ones((2, len(effects)))
    if not layout.family.is_discrete:
        return found
    if layout.share < 1 or len(layout.sample.rows) * len(effects) ** 2 > _MOST_WORK:
        return found
    statistic = cache(lambda: _statistic(analysis))
    for k, gradient in enumerate(gradients):
        if not (variance := gradient @ fit.covariance @ gradient) > 0:
            continue
        step = fit.covariance @ gradient / np.sqrt(variance)
        if layout.panel.indices[0].value(layout.to_engine(step)).std() < _LEAST_MOVE:
            continue
        with np.errstate(all="ignore"):
            reaches = _reaches(analysis, statistic(), gradient / np.sqrt(variance))
            ends = [at(_moved(fit, reach * step))[k] for reach in reaches]
        own = (ends - effects[k]) / (np.array([-1, 1]) * _REACH * np.sqrt(variance))
        if (own > 0).all() and own.max() > 1 + _LEAST_BEND:
            found[:, k] = np.maximum(own, 1)
    return found


def _statistic(analysis: Analysis) -> Statistic | None:
    # Its function has a maximum nested in it, which in so few data can be slow to converge.
    if analysis.fit.is_two_step:
        return None
    try:
        return statistic_for(analysis).quietly()
    except ValueError:
        return None


def _reaches(analysis: Analysis, statistic: Statistic | None, contrast: Array) -> Array:
    """Return about where the interval of a `contrast` with a unit error ends, from its estimate.

    The root of the statistic is nearly linear, so its value at Wald's end tells how far to go.
    """
    fit, wald = analysis.fit, np.array([-_REACH, _REACH])
    if statistic is None:
        return wald
    line = contrast[None] @ analysis.setup.layout.to_params
    try:
        roots = np.sqrt([statistic(line, contrast[None] @ fit.params + end) for end in wald])
    except ValueError:
        return wald
    factors = np.nan_to_num(_REACH / roots, nan=1.0)
    return np.asarray(wald * factors.clip(1 / _MOST_SKEW, _MOST_SKEW))


def _moved(fit: Fit, step: Array) -> Fit:
    values = fit.intercepts.values + step @ np.nan_to_num(fit.intercepts.slopes)
    return replace(fit, params=fit.params + step, intercepts=replace(fit.intercepts, values=values))
