"""The fitted rows, with some covariates set to other values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers
from panelmpl._input.columns.frames import Columns
from panelmpl._input.formulas.design import Column, piece_on
from panelmpl._input.new_rows.recoding import Recoder
from panelmpl._input.sample import Sample


@dataclass(frozen=True, eq=False)
class Covariate:
    """What can be set on its own: a factor, or else a `variable` that the factors `codes` follow.

    A discrete one has `levels`, the reference first, each with the name of its effect. If it is
    a variable, `examples` has its value at each level. Any other moves by `step`.
    """

    name: str
    codes: Sequence[str]
    variable: str | None = None
    levels: Mapping[int, str] = field(default_factory=dict)
    examples: pd.Series | None = None
    step: float = 0.0


@dataclass(frozen=True)
class Scenario:
    """`shares` spreads each row over a discrete covariate's levels, as its mean would."""

    sample: Sample
    values: Mapping[str, Array]
    variables: Mapping[str, Any]
    shares: Mapping[Covariate, Mapping[int, Array]] = field(default_factory=dict)

    @classmethod
    def observed(cls, sample: Sample) -> Scenario:
        return cls(sample, sample.values, sample.variables)

    def value_of(self, covariate: Covariate) -> Array:
        """Return each row's number, or the code of its level."""
        own = self.values.get(covariate.name)
        if covariate.variable is None or (own is not None and own.ndim == 1):
            return np.ravel(self.values[covariate.name])
        return numbers_of(self.variables[covariate.variable])

    def with_value(self, covariate: Covariate, value: Any) -> Scenario:
        """`value` is one for all rows or one for each; of a discrete covariate, a level."""
        every_row = np.broadcast_to(value, len(self.sample.rows))
        rest = replace(self, shares={c: s for c, s in self.shares.items() if c is not covariate})
        if covariate.variable is None:
            return rest.with_factor(covariate.name, every_row)
        if covariate.examples is not None:
            every_row = covariate.examples.reindex(every_row).array
        return rest.with_variable(covariate.variable, every_row, covariate.codes)

    def with_factor(self, code: str, values: Array) -> Scenario:
        return replace(self, values={**self.values, code: values.reshape(self.values[code].shape)})

    def with_variable(self, name: str, values: Any, codes: Sequence[str]) -> Scenario:
        """Only the factors `codes` follow."""
        variables = {**self.variables, name: values}
        data = Columns(pd.DataFrame(variables))
        recoder = Recoder(self.sample.specification, self.sample)
        recoded = {code: recoder.factor(code, data, changed=True) for code in codes}
        return replace(self, values={**self.values, **recoded}, variables=variables)

    def around(self, covariate: Covariate) -> tuple[Scenario, Scenario]:
        """Return the scenarios two steps apart, on either side of this one."""
        values, step = self.value_of(covariate), covariate.step
        both = np.append(values, self.observed(self.sample).value_of(covariate))
        # Steps stop at the ends of the range, outside which a spline is not defined.
        low = np.clip(values - step, np.nanmin(both), np.nanmax(both) - 2 * step)
        high = np.minimum(low + 2 * step, np.nanmax(both))
        return self.with_value(covariate, low), self.with_value(covariate, high)

    def design(self, columns: Sequence[Column], rows: Integers) -> Array:
        matrix = np.ones((len(columns), len(rows)))
        for line, column in zip(matrix, columns, strict=True):
            for code, piece in column.pieces.items():
                line *= self._piece(code, piece, rows)
        return matrix

    def _piece(self, code: str, piece: Any, rows: Integers) -> Any:
        for covariate, shares in self.shares.items():
            if code in covariate.codes:
                return sum(
                    share[rows] * self._piece_at(covariate, level, code, piece, rows)
                    for level, share in shares.items()
                    if covariate.variable or piece[level]
                )
        return piece_on(piece, self.values[code], rows)

    def _piece_at(
        self, covariate: Covariate, level: int, code: str, piece: Any, rows: Integers
    ) -> Any:
        if covariate.variable is None:
            return piece[level]
        return self.with_value(covariate, level)._piece(code, piece, rows)  # noqa: SLF001


def numbers_of(variable: Any) -> Array:
    return np.asarray(pd.Series(variable).to_numpy(float, na_value=np.nan))
