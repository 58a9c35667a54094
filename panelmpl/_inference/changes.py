"""The changes in covariates whose partial effects are reported.

A factor changes on its own, unless it has several columns or shares a variable with another,
as in `x + I(x**2)`. Then the variable changes and its factors follow, except those that are
steps in it, such as `x >= 65`: a small change cannot show their effect, so they have their own.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._input import coding
from panelmpl._input.frames import Columns
from panelmpl._input.recoding import Recoder
from panelmpl._layout.layout import Layout

Values = Mapping[str, Array]

_RELATIVE_STEP = 1e-5


@dataclass(frozen=True)
class Change:
    """Factor values before and after a change: a small one of size `step`, or a jump."""

    name: str
    before: Values
    after: Values
    step: float | None = None


class Changes:
    """One change for each variable whose effect the intercepts do not absorb."""

    def __init__(self, layout: Layout, dummy: bool) -> None:
        self._sample, self._dummy, self._design = layout.sample, dummy, layout.description.design
        self._rows, self._clusters = layout.rows, layout.panel.clusters
        codes = (code for column in self._design for code in column.pieces)
        self._factors = {code: self._sample.specification.factors[code] for code in codes}
        self._readers: dict[str, list[str]] = {}
        for code, factor in self._factors.items():
            for name in dict.fromkeys(factor.expression.columns):
                self._readers.setdefault(name, []).append(code)

    def __iter__(self) -> Iterator[Change]:
        shared = {name: list(self._of_variable(name)) for name in self._readers}
        moved = {code for changes in shared.values() for c in changes for code in c.after}
        for code, factor in self._factors.items():
            values = self._sample.values[code]
            if code in moved:
                for name in factor.expression.columns:
                    yield from shared.pop(name, [])
            elif not self._varies(values):
                continue
            elif factor.levels is not None:
                yield from self._by_level(code, partial(_all_at, code, len(values)))
            elif len(values) == 1:
                yield self._of_numbers(code, values, partial(_as_factor, code))
            else:
                raise ValueError(
                    f"{code!r} has several columns and no numeric variable behind them, so it has "
                    "no partial effect. Give its columns as terms of their own."
                )

    def _of_variable(self, name: str) -> Iterator[Change]:
        readers, values = self._readers[name], self._sample.values
        if name not in self._sample.variables or self._stands_alone(name, readers):
            return
        variable = pd.Series(self._sample.variables[name])
        codes = pd.factorize(variable)[0]
        if not self._varies(codes):
            return
        for code in readers:
            if values[code].ndim == 1 and self._is_one_to_one(codes, values[code]):
                yield from self._by_level(code, partial(self._at_level_of, name, code))
                return
        if not (coding.is_numeric(variable) or pd.api.types.infer_dtype(variable) == "boolean"):
            return
        numbers = variable.to_numpy(float, na_value=np.nan)
        if self._is_dummy(numbers):
            zero, one = (self._rows[numbers[self._rows] == value][0] for value in (0, 1))
            yield Change(name, self._as_in_row(name, zero), self._as_in_row(name, one))
            return
        smooth = [code for code in readers if values[code].ndim == 2]
        if not self._stands_alone(name, smooth):
            smooth = [code for code in smooth if self._is_smooth(name, numbers, code)]
        if smooth and not self._stands_alone(name, smooth):
            yield self._of_numbers(name, numbers, partial(self._with_variable, name, smooth))

    def _stands_alone(self, name: str, readers: list[str]) -> bool:
        """Say whether a variable acts through one factor, with one column and nothing shared."""
        if len(readers) != 1:
            return False
        values, others = (
            self._sample.values[readers[0]],
            self._factors[readers[0]].expression.columns,
        )
        is_unshared = all(len(self._readers[other]) == 1 for other in others if other != name)
        return is_unshared and (values.ndim == 1 or len(values) == 1)

    def _is_one_to_one(self, codes: Array, levels: Array) -> bool:
        codes, levels = codes[self._rows], levels[self._rows]
        pairs = len(np.unique(codes * (levels.max() + 1) + levels))
        return pairs == len(np.unique(codes)) == len(np.unique(levels))

    def _by_level(self, code: str, at_level: Callable[[int], Values]) -> Iterator[Change]:
        """Compare each level with the design's reference, or failing one with the first."""
        levels = np.unique(self._sample.values[code][self._rows])
        scores = np.array([c.pieces[code][levels] for c in self._design if code in c.pieces])
        reference = levels[(~scores.any(axis=0)).argmax()]
        for level in levels[levels != reference]:
            name = f"{code}[T.{(self._factors[code].levels or [])[level]}]"
            yield Change(name, at_level(reference), at_level(level))

    def _is_smooth(self, name: str, numbers: Array, code: str) -> bool:
        """Say whether a factor has a slope in a variable; refuse if it also jumps in the data."""
        evaluate = partial(self._with_variable, name, [code])

        def slopes(shrink: float) -> Array:
            change = self._of_numbers(name, numbers, evaluate, shrink)
            return np.asarray(
                (change.after[code] - change.before[code])[:, self._rows] / change.step
            )

        wide, narrow = np.abs(slopes(1.0)), np.abs(slopes(0.25))
        has_slope = bool(((wide > 0) & np.isclose(narrow, wide, 0.01, 0.0)).any())
        if np.isnan(wide).any() or (
            has_slope and not np.isclose(narrow.sum(), wide.sum(), 0.01, 0)
        ):
            raise ValueError(
                f"{code!r} jumps or is undefined as {name!r} moves, so {name!r} has no derivative. "
                "Compute the term beforehand, and it will have an effect of its own."
            )
        return has_slope

    def _of_numbers(
        self, name: str, values: Array, evaluate: Callable[[Array], Values], shrink: float = 1.0
    ) -> Change:
        if self._is_dummy(values):
            return Change(name, evaluate(np.zeros_like(values)), evaluate(np.ones_like(values)))
        known = np.nan_to_num(values[..., self._rows], nan=float(np.nanmean(values)))
        # Steps stop at the ends of the range, outside which a spline is not defined.
        step = shrink * _RELATIVE_STEP * float(self._clusters.centre(known).std())
        low = np.clip(values - step, np.nanmin(values), np.nanmax(values) - 2 * step)
        high = np.minimum(low + 2 * step, np.nanmax(values))
        return Change(name, evaluate(low), evaluate(high), 2 * step)

    def _is_dummy(self, values: Array) -> bool:
        return self._dummy and bool(np.isin(values[..., self._rows], (0, 1)).all())

    def _varies(self, values: Array) -> bool:
        own = values[..., self._rows]
        return bool((self._clusters.max(own) > -self._clusters.max(-own)).any())

    def _at_level_of(self, name: str, code: str, level: int) -> Values:
        return self._as_in_row(name, self._rows[self._sample.values[code][self._rows] == level][0])

    def _as_in_row(self, name: str, row: int) -> Values:
        variable = self._sample.variables[name]
        return self._with_variable(name, self._readers[name], variable[np.full(len(variable), row)])

    def _with_variable(self, name: str, codes: list[str], moved: Any) -> Values:
        data = Columns(pd.DataFrame(self._sample.variables | {name: moved}))
        recoder = Recoder(self._sample.specification, self._sample)
        return {code: recoder.factor(code, data, changed=True) for code in codes}


def _all_at(code: str, n_rows: int, level: int) -> Values:
    return {code: np.full(n_rows, level)}


def _as_factor(code: str, moved: Array) -> Values:
    return {code: moved}
