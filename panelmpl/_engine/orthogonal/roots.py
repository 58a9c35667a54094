"""Solve estimating equations that are nearly, but not quite, the gradient of a function."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.newton import Settings, uphill
from panelmpl._engine.orthogonal.equations import Evaluation
from panelmpl._engine.panels.panel import Extent

# A last step of this squared length, in standard errors, is taken on trust.
_LAST_STEP = 1e-3
# With many clusters, so is one that leaves at most about this error, in standard errors.
_MANY, _ERROR_LEFT, _LARGEST_MOVE = 20_000, 0.03, 0.06
# A slope that is good to 1% leaves as much of a step of this squared length.
_LAST_ROUGH_STEP = 9.0
_FIRST_RADIUS = 1.5


@dataclass(frozen=True)
class Root:
    """`inverse_slope` turns a change in the equations into the change in `x` that follows."""

    x: Array
    at: Evaluation
    inverse_slope: Array
    converged: bool
    iterations: int


def find_root(
    equations: Callable[[Array], Evaluation],
    extent: Extent,
    x: Array,
    basis: Array,
    settings: Settings,
) -> Root:
    """Move from `x` along `basis` to a root at which the equations fall.

    Where they rise, Newton's step would lead to a point at which they only come close to
    zero. Scoring steps, doubled each time, pass such a stretch.
    """
    radius, stride, previous = _FIRST_RADIUS, 1.0, np.zeros(len(x))
    for iteration in range(settings.maxiter + 1):
        at = equations(x)
        slope = basis.T @ at.slope @ basis
        if not np.isfinite(slope).all():
            return Root(x, at, np.full(at.slope.shape, np.nan), False, iteration)
        inverse = basis @ np.linalg.pinv(slope) @ basis.T
        falls = bool((np.linalg.eigvals(slope).real > 0).all())
        stride = 1.0 if falls else 2 * stride
        step = inverse @ at.total if falls else stride * uphill(-at.information, at.total, basis)
        size = abs(float(step @ at.information @ step))
        settings.report(f"iteration {iteration}: step of {np.sqrt(size):.2g} standard errors")
        length = float(np.linalg.norm(step))
        is_close = extent.n_clusters >= _MANY and length * max(np.sqrt(size), 1) < _ERROR_LEFT
        is_close &= at.has_exact_slope or size < _LAST_ROUGH_STEP
        if falls and (
            size < _LAST_STEP or (is_close and extent.largest_move(step) < _LARGEST_MOVE)
        ):
            return Root(x + step, at, inverse, True, iteration + 1)
        if iteration == settings.maxiter:
            break
        if step @ at.information @ previous < 0:
            # The last step overshot, so the root lies within it.
            radius = min(radius, 0.7 * float(np.linalg.norm(previous)))
        else:
            radius = min(1.2 * radius, _FIRST_RADIUS)
        previous = step * min(1.0, radius / length)
        x = x + previous
    return Root(x, at, inverse, False, iteration)


def falling_inverse(slope: Array, basis: Array) -> Array | None:
    """Invert the slope along `basis`, if the equations fall in every direction of it."""
    within = basis.T @ slope @ basis
    if not (np.isfinite(within).all() and (np.linalg.eigvals(within).real > 0).all()):
        return None
    return np.asarray(basis @ np.linalg.inv(within) @ basis.T)
