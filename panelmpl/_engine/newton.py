"""Newton's method with a line search, within a subspace, and the curvature at which it ends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.objective import LARGE, LARGEST_MOVE, Point


@dataclass(frozen=True)
class Subspace:
    """The points `origin + basis @ t`; the basis is orthonormal."""

    origin: Array
    basis: Array

    @classmethod
    def whole(cls, n_params: int) -> Subspace:
        return cls(np.zeros(n_params), np.eye(n_params))

    def where(self, matrix: Array, values: Array) -> Subspace:
        """Add the independent constraints `matrix @ x == values`."""
        lengths = np.linalg.norm(matrix, axis=1)
        matrix, values = matrix / lengths[:, None], values / lengths
        left, singular, right = np.linalg.svd(matrix @ self.basis)
        shift = right[: len(matrix)].T @ (left.T @ (values - matrix @ self.origin) / singular)
        return Subspace(self.origin + self.basis @ shift, self.basis @ right[len(matrix) :].T)

    def holding(self, position: int, value: float) -> Subspace:
        return self.where(np.eye(len(self.origin))[[position]], np.array([value]))

    def nearest(self, x: Array) -> Array:
        nearest: Array = self.origin + self.basis @ (self.basis.T @ (x - self.origin))
        return nearest

    def share_along(self, direction: Array) -> float:
        """Return 1 if the subspace runs along `direction`, and 0 if it runs across it."""
        return float(np.linalg.norm(self.basis.T @ direction) / np.linalg.norm(direction))


# The decrement is the squared length of the next step, in standard errors.
_DECREMENT = 1e-11
_NEAR_TOP = 1e-6
# A last step this short is taken on trust. It is the relative error left in the Hessian,
# and its square is the error left in the estimates; large data are allowed the longer ones.
_LAST_STEP, _LAST_STEP_IF_MANY, _LAST_STEP_IF_LARGE = 1e-7, 1e-4, 2e-3
_MANY_CLUSTERS = 10_000
# In more rows still, so short a step is many standard errors, and leaves a hundredth of one.
_HUGE, _MOST_SLACK = 10_000_000, 10.0
_FIRST_RADIUS = 3.0
_MAX_HALVINGS = 30
_ROUNDING = 1e-11
AT_POLE = 1e-7


class Evaluate(Protocol):
    def __call__(self, x: Array, near: Point | None = None, *, rough: bool = False) -> Point: ...


@dataclass(frozen=True)
class Settings:
    """What the user controls of a maximisation."""

    maxiter: int = 100
    report: Callable[[str], None] = lambda message: None


@dataclass(frozen=True)
class Ascent:
    """Where Newton's method stopped, and the step that it would have taken next."""

    point: Point
    space: Subspace
    converged: bool
    iterations: int
    step: Array

    @property
    def predicted_maximum(self) -> float:
        """The maximum that the last quadratic model promises."""
        if not self.point.is_valid:
            return -np.inf
        return self.point.value + 0.5 * float(self.point.gradient @ self.step)


def uphill(hessian: Array, gradient: Array, basis: Array) -> Array:
    """Return Newton's step, with curvatures of the wrong sign turned over."""
    if basis.shape[1] == 0:
        return np.zeros(len(gradient))
    curvatures, axes = np.linalg.eigh(basis.T @ hessian @ basis)
    sizes = np.abs(curvatures)
    axes = basis @ axes
    step: Array = axes @ (axes.T @ gradient / np.maximum(sizes, 1e-14 * sizes.max() + 1e-30))
    return step


def _is_last(point: Point, step: Array, decrement: float) -> bool:
    def is_within(longest: float, slack: float = 1.0) -> bool:
        return float(np.sqrt(step @ step)) < longest and decrement < 1e4 * longest * slack

    panel = point.extent
    count = max(len(point.intercepts), 0 if panel is None else panel.n_clusters)
    if is_within(_LAST_STEP if count < _MANY_CLUSTERS else _LAST_STEP_IF_MANY):
        return True
    if panel is None or panel.n_rows < LARGE:
        return False
    # The largest move takes a pass over the rows, so it comes last.
    slack = min(max(panel.n_rows / _HUGE, 1.0), _MOST_SLACK)
    return is_within(_LAST_STEP_IF_LARGE, slack) and panel.largest_move(step) < LARGEST_MOVE


def ascend(
    objective: Evaluate,
    x: Array,
    space: Subspace,
    settings: Settings,
    near: Point | None = None,
    enough: Callable[[float, float], bool] | None = None,
) -> Ascent:
    """Go from the point of `space` nearest to `x` to a local maximum.

    `enough(value, decrement)` ends a rough ascent, which spares the exact Hessian.
    """
    rough = enough is not None
    point = objective(space.nearest(x), near, rough=rough)
    if not point.is_valid:
        return Ascent(point, space, False, 0, np.zeros(len(x)))
    radius, iteration = _FIRST_RADIUS, 0
    while True:
        step = uphill(point.hessian, point.gradient, space.basis)
        decrement, length = float(point.gradient @ step), float(np.sqrt(step @ step))
        settings.report(f"iteration {iteration}: log-likelihood {point.value:.6f}")
        if _is_last(point, step, decrement):
            return Ascent(point.advanced(step), space, True, iteration + 1, 0 * step)
        if decrement < _DECREMENT or (enough is not None and enough(point.value, decrement)):
            return Ascent(point, space, True, iteration, step)
        if iteration == settings.maxiter or point.pole_distance < AT_POLE:
            return Ascent(point, space, False, iteration, step)
        taken = step * min(1.0, radius / length)
        # Close to the top the gradient is a better guide than the last digits of the value.
        slack = _ROUNDING * (1 + abs(point.value)) + (_NEAR_TOP if decrement < _NEAR_TOP else 0.0)
        for _ in range(_MAX_HALVINGS):
            trial = objective(point.x + taken, point, rough=rough)
            if trial.is_valid and trial.value >= point.value - slack:
                break
            taken = taken / 2
        else:
            return Ascent(point, space, decrement < _NEAR_TOP, iteration, step)
        radius = max(_FIRST_RADIUS, 2 * float(np.sqrt(taken @ taken)))
        point, iteration = trial, iteration + 1


# Parameters are scaled so that a row carries information of about one.
_FLAT_PER_ROW = 1e-8


@dataclass(frozen=True)
class Curvature:
    """The inverse information over the firm directions, and a basis of the flat ones."""

    covariance: Array
    flat: Array
    is_maximum: bool

    @classmethod
    def of(cls, hessian: Array, basis: Array, n_rows: int) -> Curvature:
        sizes, axes = np.linalg.eigh(-basis.T @ hessian @ basis)
        flat = np.abs(sizes) < _FLAT_PER_ROW * n_rows
        firm = basis @ axes[:, ~flat]
        return cls(
            (firm / sizes[~flat]) @ firm.T, basis @ axes[:, flat], bool((sizes[~flat] > 0).all())
        )
