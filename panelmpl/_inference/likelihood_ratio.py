"""Likelihood-ratio inference, always within the one function or the equations that were fitted."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize

from panelmpl._arrays import Array
from panelmpl._errors import EstimationError
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.reference import critical_value
from panelmpl._inference.statistics import PLAIN, statistic_for
from panelmpl._inference.wald import independent, joint_law, parse

_GROWTH = 1.6
_MOST_STEPS = 40
_FARTHEST = 150.0  # In the engine's units; past this an interval has no end.
_NEAR_INFINITY = 12.0
_PROFILE_POINTS = 41
_PROFILE_DEPTH = 4.0


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """A likelihood-ratio test.

    Attributes
    ----------
    statistic : float
    df : int
    pvalue : float
    kind : str
        What the statistic is: a ``"likelihood ratio"``, one that is scaled to sandwich errors,
        or for a fit with no likelihood the ``"robust score"`` or the ``"Wald"`` statistic.
    df_denom : float
        Infinite if the statistic is referred to chi-squared. With few groups it is referred to
        an F distribution instead, as in `wald_test`.
    """

    statistic: float
    df: int
    pvalue: float
    kind: str = PLAIN
    df_denom: float = np.inf


class LikelihoodRatios:
    """Tests, intervals and profiles from one statistic. A drop is half of it."""

    def __init__(self, analysis: Analysis) -> None:
        analysis.require_convergence("likelihood ratio")
        self._analysis, self.data, self.fit = analysis, analysis.setup.data, analysis.fit
        self._statistic = statistic_for(analysis)
        self.params = self._statistic.params
        self._has_floor = self.data.family.has_floor

    @property
    def kind(self) -> str:
        """The name of the statistic behind all that was asked so far."""
        return " or ".join(sorted(self._statistic.kinds, key=str.lower)) or PLAIN

    def test(self, constraints: Any) -> LikelihoodRatioTest:
        matrix, values = parse(constraints, self.data.description)
        return self.test_in_engine_units(*independent(matrix @ self.data.to_params, values))

    def test_in_engine_units(self, matrix: Array, values: Array) -> LikelihoodRatioTest:
        statistic, df = 2 * self._drop(matrix, values), len(values)
        if np.isnan(statistic) and not self._analysis.estimator.has_likelihood:
            raise EstimationError(
                "These constraints are on an infinite estimate, where the equations have no "
                "root. Simplify missing_formula."
            )
        if np.isnan(statistic):
            raise EstimationError(
                "The fitted function has no maximum under these constraints: they are outside its "
                "range (a shape or sigma must be positive) or too far from the estimates. Use "
                "wald_test()."
            )
        law = joint_law(self._analysis, np.linalg.solve(self.data.to_params.T, matrix.T).T)
        pvalue = law.pvalue(statistic)
        is_last = df == 1 and abs(matrix[0, :-1]).sum() < 1e-9 * abs(matrix[0, -1])
        if self._has_floor and is_last and values[0] == 0:
            # Under a true value at the end of the range, half the statistics are zero.
            pvalue = pvalue / 2 if statistic > 1e-8 else 1.0
        return LikelihoodRatioTest(float(statistic), df, pvalue, self.kind, float(law.df_denom))

    def interval(self, position: int, alpha: float) -> tuple[float, float]:
        return self._within(position, self.cutoff(position, alpha))

    def cutoff(self, position: int, alpha: float) -> float:
        return float(critical_value(alpha, self._analysis.df_inference[position]) ** 2 / 2)

    def profile(self, position: int, values: Any = None) -> tuple[Array, Array]:
        """Return values of a parameter, and the relative log-likelihood at each."""
        values = self._grid(position) if values is None else values
        values = np.atleast_1d(np.asarray(values, dtype=float))
        if not np.isfinite(values).all():
            raise ValueError("values must be finite. Put large numbers in place of infinite ones.")
        return values, np.array([-self._drop_at(position, value) for value in values])

    def _grid(self, position: int) -> Array:
        low, high = self._within(position, max(_PROFILE_DEPTH, self.cutoff(position, 0.05) + 1))
        known = [v for v in (low, self.fit.reported[position], high) if np.isfinite(v)] or [0.0]
        reach = 8 * self._unit(position)
        low = low if np.isfinite(low) else self._open_end(position, known[0], -reach)
        high = high if np.isfinite(high) else self._open_end(position, known[-1], reach)
        return np.linspace(low, high, _PROFILE_POINTS)

    def _open_end(self, position: int, inside: float, reach: float) -> float:
        """Go `reach` further, or only to the foot of the mode if a pole lies that way."""
        if self.fit.limits.any() or np.isfinite(self._drop_at(position, inside + reach)):
            return inside + reach
        inside, lowest = self.params[position], 0.0
        step = np.copysign(min(self.fit.bse[position] / 8, abs(reach) / _MOST_STEPS), reach)
        for _ in range(5 * _MOST_STEPS):
            drop = self._drop_at(position, inside + step)
            if not drop >= lowest:
                break
            inside, lowest = inside + step, drop
        return float(inside)

    def _drop(self, matrix: Array, values: Array) -> float:
        return self._statistic(matrix, values) / 2

    def _drop_at(self, position: int, value: float) -> float:
        return self._drop(self.data.to_params[[position]], np.array([value]))

    def _unit(self, position: int) -> float:
        return float(np.linalg.norm(self.data.to_params[position]))

    def _within(self, position: int, cutoff: float) -> tuple[float, float]:
        """Return the least and greatest values at which the drop is within `cutoff`."""
        inside = [self.params[position]]
        others = (params[position] for params in self._statistic.other_modes())
        inside += [value for value in others if self._drop_at(position, value) < cutoff]
        low = self._end(position, cutoff, min(inside), -1)
        return low, self._end(position, cutoff, max(inside), 1)

    def _end(self, position: int, cutoff: float, inside: float, sign: int) -> float:
        has_floor = self._has_floor and position == len(self.params) - 1
        if has_floor and sign < 0 and self._drop_at(position, 0.0) <= cutoff:
            return 0.0
        unit, error = self._unit(position), self.fit.bse[position]
        step = min(np.sqrt(2 * cutoff) * error, 3 * unit) if error > 0 else unit
        origin = self.params[position]
        if self.fit.limits[position] != 0:
            if not self._analysis.estimator.has_likelihood:
                return np.nan
            if not self.fit.limits[position] * sign < 0:
                return sign * np.inf
            origin = 0.0
            if abs(inside) > _NEAR_INFINITY * unit:
                step = abs(inside) - _NEAR_INFINITY * unit
        if sign * (inside - origin) > _FARTHEST * unit:
            return sign * np.inf

        @cache
        def excess(value: float) -> float:
            # On this scale the function is nearly linear, so its root takes few steps. A trial
            # can land on the root, where a second evaluation might round to the other sign.
            return float(np.sqrt(self._drop_at(position, value)) - np.sqrt(cutoff))

        for _ in range(_MOST_STEPS):
            trial = inside + sign * step
            beyond = excess(trial)
            if beyond > 0:
                return float(
                    optimize.brentq(
                        excess, inside, trial, xtol=self._statistic.precision * min(step, unit)
                    )
                )
            if np.isnan(beyond):
                step /= 2
                continue
            inside = trial
            if sign * (inside - origin) > _FARTHEST * unit:
                break
            step = min(step * _GROWTH, unit + max(sign * (inside - origin), 0.0))
        return sign * np.inf
