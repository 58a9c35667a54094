"""Find the covariates whose partial effects are reported.

A factor changes on its own, unless it has several columns or shares a variable with another,
as in `x + I(x**2)`. Then the variable changes and its factors follow, except those that are
steps in it, such as `x >= 65`: a small change cannot show their effect, so they have their own.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._inference.effects.scenario import Covariate, Scenario, numbers_of
from panelmpl._input.columns import coding
from panelmpl._input.effects import roles_of
from panelmpl._layout.layout import Layout

_RELATIVE_STEP = 1e-5


class Covariates:
    """Those whose effect the intercepts do not absorb. With `dummy`, 0 and 1 are levels."""

    def __init__(self, layout: Layout, dummy: bool) -> None:
        self._sample, self._dummy, self._design = layout.sample, dummy, layout.description.design
        self._rows, self._clusters = layout.rows, layout.panel.clusters
        codes = (code for c in self._design if not c.is_hidden for code in c.pieces)
        self.factors = {code: self._sample.specification.factors[code] for code in codes}
        self.readers: dict[str, list[str]] = {}
        for code, factor in self.factors.items():
            for name in dict.fromkeys(factor.expression.columns):
                self.readers.setdefault(name, []).append(code)

    def __iter__(self) -> Iterator[Covariate]:
        return (found for found in self._candidates() if not self.has_own_slopes(found.codes))

    def has_own_slopes(self, codes: Iterable[str]) -> bool:
        """Say whether factors share a variable with the clusters' slopes, which hold its effect."""
        spec, variables = self._sample.specification, set(self._sample.specification.slopes)
        for role in roles_of("slopes", spec.computed):
            variables.update(spec.computed[role].columns)
        return any(variables.intersection(self.factors[code].expression.columns) for code in codes)

    def _candidates(self) -> Iterator[Covariate]:
        shared = {name: found for name in self.readers if (found := self._of_variable(name))}
        moved = {code for covariate in shared.values() for code in covariate.codes}
        for code, factor in self.factors.items():
            values = self._sample.values[code]
            if code in moved:
                yield from (
                    shared.pop(name) for name in factor.expression.columns if name in shared
                )
            elif not self.varies(values):
                continue
            elif factor.levels is not None:
                yield Covariate(code, [code], levels=self._levels(code))
            elif len(values) == 1:
                yield self._of_numbers(Covariate(code, [code]), values[0])
            else:
                raise ValueError(
                    f"{code!r} has several columns and no numeric variable behind them, so it has "
                    "no partial effect. Give its columns as terms of their own."
                )

    def varies(self, values: Array) -> bool:
        own = values[..., self._rows]
        first = self._clusters.spread(self._clusters.first(own))
        return bool((own > first).any() or (own < first).any())

    def variable_behind(self, code: str) -> str | None:
        """Name a variable that moves this factor together with others."""
        found = map(self._of_variable, self.factors[code].expression.columns)
        return next((own.variable for own in found if own and code in own.codes), None)

    def _of_variable(self, name: str) -> Covariate | None:
        readers, values = self.readers[name], self._sample.values
        if name not in self._sample.variables or self._stands_alone(name, readers):
            return None
        variable = pd.Series(self._sample.variables[name])
        codes = pd.factorize(variable)[0]
        if not self.varies(codes):
            return None
        for code in readers:
            if values[code].ndim == 1 and self._is_one_to_one(codes, values[code]):
                return self._with_examples(
                    Covariate(code, readers, name, self._levels(code)), values[code]
                )
        if not (coding.is_numeric(variable) or pd.api.types.infer_dtype(variable) == "boolean"):
            return None
        numbers = numbers_of(variable)
        covariate = self._of_numbers(Covariate(name, readers, name), numbers)
        if covariate.levels:
            return self._with_examples(covariate, numbers)
        smooth = [code for code in readers if values[code].ndim == 2]
        if not self._stands_alone(name, smooth):
            smooth = [code for code in smooth if self._is_smooth(covariate, code)]
        is_shared = smooth and not self._stands_alone(name, smooth)
        return replace(covariate, codes=smooth) if is_shared else None

    def _stands_alone(self, name: str, readers: list[str]) -> bool:
        """Say whether a variable acts through one factor, with one column and nothing shared."""
        if len(readers) != 1:
            return False
        values = self._sample.values[readers[0]]
        others = self.factors[readers[0]].expression.columns
        is_unshared = all(len(self.readers[other]) == 1 for other in others if other != name)
        return is_unshared and (values.ndim == 1 or len(values) == 1)

    def _is_one_to_one(self, codes: Array, levels: Array) -> bool:
        codes, levels = codes[self._rows], levels[self._rows]
        pairs = len(np.unique(codes * (levels.max() + 1) + levels))
        return pairs == len(np.unique(codes)) == len(np.unique(levels))

    def _levels(self, code: str) -> dict[int, str]:
        """The reference is the design's, or failing one the first level."""
        levels = np.unique(self._sample.values[code][self._rows])
        scores = np.array([c.pieces[code][levels] for c in self._design if code in c.pieces])
        reference, labels = levels[(~scores.any(axis=0)).argmax()], self.factors[code].levels or []
        return {int(level): f"{code}[T.{labels[level]}]" for level in [reference, *levels]}

    def _with_examples(self, covariate: Covariate, values: Array) -> Covariate:
        own, levels = values[self._rows], list(covariate.levels)
        rows = [self._rows[own == level][0] for level in levels]
        found = self._sample.variables[covariate.variable or ""][rows]
        return replace(covariate, examples=pd.Series(found, levels, found.dtype))

    def _of_numbers(self, covariate: Covariate, values: Array) -> Covariate:
        own = values[self._rows]
        if self._dummy and np.isin(own, (0, 1)).all():
            return replace(covariate, levels=dict.fromkeys((0, 1), covariate.name))
        spread = self._clusters.centre(np.nan_to_num(own, nan=float(np.nanmean(values)))).std()
        return replace(covariate, step=_RELATIVE_STEP * float(spread))

    def _is_smooth(self, covariate: Covariate, code: str) -> bool:
        """Say whether a factor has a slope in a variable; refuse if it also jumps in the data."""

        def slopes(step: float) -> Array:
            alone = replace(covariate, codes=[code], step=step)
            before, after = Scenario.observed(self._sample).around(alone)
            return np.asarray(
                np.abs(after.values[code] - before.values[code])[:, self._rows] / step
            )

        wide, narrow = slopes(covariate.step), slopes(covariate.step / 4)
        has_slope = bool(((wide > 0) & np.isclose(narrow, wide, 0.01, 0.0)).any())
        if np.isnan(wide).any() or (
            has_slope and not np.isclose(narrow.sum(), wide.sum(), 0.01, 0)
        ):
            name = covariate.name
            raise ValueError(
                f"{code!r} jumps or is undefined as {name!r} moves, so {name!r} has no derivative. "
                "Compute the term beforehand, and it will have an effect of its own."
            )
        return has_slope
