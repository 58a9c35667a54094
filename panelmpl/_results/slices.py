"""Maxima of the fitted function under constraints, and the intervals they give."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelmpl._arrays import Array
from panelmpl._engine.newton import POLE_HEADROOM
from panelmpl._engine.subspace import Subspace
from panelmpl._errors import warn
from panelmpl._fitting.fit import Fit
from panelmpl._fitting.layout import Layout
from panelmpl._fitting.likelihood import Surface

_GROWTH = 1.6
_MOST_STEPS = 40
_FARTHEST = 150.0  # In the engine's units; past this an interval has no end.
_NEAR_INFINITY = 12.0


@dataclass(frozen=True)
class Slices:
    """The fitted function, with its draws, maximised over sets of parameters."""

    layout: Layout
    fit: Fit
    surface: Surface

    def drop(self, matrix: Array, values: Array) -> float:
        """Return how far the maximum falls when `matrix @ x == values`; NaN if it has none."""
        problem, top = self.layout.problem, self.surface.top
        space = Subspace.whole(len(top.x)).where(matrix, values)
        for start in self._starts(space):
            best = problem.maximise(
                self.surface.objective, start, space, self.fit.options.settings, top
            ).best
            if best.point.is_valid and best.point.headroom >= POLE_HEADROOM:
                if not best.converged:
                    warn(
                        "A constrained fit did not converge. Refit with a larger maxiter.",
                        ConvergenceWarning,
                    )
                drop = top.value - best.point.value
                return max(drop, 0.0) if drop > -1e-4 else np.nan
        return np.nan

    def _starts(self, space: Subspace) -> list[Array]:
        """Return the estimate, then a point of `space` that keeps any shape as it is."""
        x, k = self.surface.top.x, len(self.layout.description.design)
        shift = np.linalg.lstsq(space.basis[k:], x[k:] - space.origin[k:], rcond=None)[0]
        return [x, space.origin + space.basis @ shift]

    def drop_at(self, position: int, value: float) -> float:
        return self.drop(self.layout.to_params[[position]], np.array([value]))

    def unit(self, position: int) -> float:
        return float(np.linalg.norm(self.layout.to_params[position]))

    def interval(self, position: int, cutoff: float) -> tuple[float, float]:
        """Return the least and greatest values at which the drop is within `cutoff`."""
        inside = [self.fit.params[position], *(params[position] for params in self._rivals(cutoff))]
        return self._end(position, cutoff, min(inside), -1), self._end(
            position, cutoff, max(inside), 1
        )

    def _rivals(self, cutoff: float) -> list[Array]:
        """Return good points along gamma2, so that an interval takes in a second mode."""
        problem, top = self.layout.problem, self.surface.top
        if problem.tails is None:
            return []
        whole = Subspace.whole(len(top.x))
        stops = problem.maximise(
            self.surface.objective, top.x, whole, self.fit.options.settings
        ).stops
        points = [
            stop.point
            for stop in stops.values()
            if len(stop.point.intercepts) == len(top.intercepts)
        ]
        return [
            self.layout.to_params @ point.x for point in points if top.value - point.value < cutoff
        ]

    def _end(self, position: int, cutoff: float, inside: float, sign: int) -> float:
        unit, error = self.unit(position), self.fit.bse[position]
        step = min(np.sqrt(2 * cutoff) * error, 3 * unit) if error > 0 else unit
        origin = self.fit.params[position]
        if self.fit.limits[position] != 0:
            if not self.fit.limits[position] * sign < 0:
                return sign * np.inf
            origin = 0.0
            if abs(inside) > _NEAR_INFINITY * unit:
                step = abs(inside) - _NEAR_INFINITY * unit
        if sign * (inside - origin) > _FARTHEST * unit:
            return sign * np.inf

        def excess(value: float) -> float:
            # On this scale the function is nearly linear, so its root takes few steps.
            return float(np.sqrt(self.drop_at(position, value)) - np.sqrt(cutoff))

        for _ in range(_MOST_STEPS):
            trial = inside + sign * step
            beyond = excess(trial)
            if beyond > 0:
                return float(optimize.brentq(excess, inside, trial, xtol=1e-7 * min(step, unit)))
            if np.isnan(beyond):
                step /= 2
                continue
            inside = trial
            if sign * (inside - origin) > _FARTHEST * unit:
                break
            step = min(step * _GROWTH, unit + max(sign * (inside - origin), 0.0))
        return sign * np.inf
