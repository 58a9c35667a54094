"""The values of a formula's factors: numbers, or codes of levels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl._arrays import Array, Mask
from panelmpl._errors import listing, warn
from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import Columns, count_and_rows
from panelmpl._input.formulas.expressions import Expression, Value


@dataclass
class Factor:
    """A covariate as the formula defines it. `levels` is None if it is numeric.

    Its values are kept apart: a line of floats per column, or integer codes with -1 for
    a missing level.
    """

    expression: Expression
    levels: list[Any] | None = None
    contrast: Any = None

    @classmethod
    def learn(cls, expression: Expression, data: Columns) -> tuple[Factor, Array]:
        """Find out what kind of factor this is, and return it with its values."""
        value = expression.learn(data)
        for name in expression.columns:
            coding.warn_of_near_duplicates(data[name], name)
        declared, first = value.declared, value.columns[0]
        is_numeric = coding.is_numeric(first) or first.dtype.kind in "mMc"
        if len(value.columns) > 1 or (declared is None and is_numeric):
            values = cls(expression).encode(value)
            if expression.is_rowwise and not expression.is_plain:
                _warn_if_undefined(expression, values, data)
            return cls(expression), values
        if declared is None:
            coding.reject_numbers_as_text(first, expression.code)
        levels = getattr(declared, "levels", None)
        levels = pd.Index(
            coding.labels(first)[1] if levels is None else levels, tupleize_cols=False
        )
        factor = cls(expression, levels.tolist(), getattr(declared, "contrast", None))
        return factor, factor.encode(value)

    def values(self, data: Columns) -> Array:
        """Encode other rows as the training rows were."""
        return self.encode(self.expression.evaluate(data))

    def encode(self, value: Value) -> Array:
        if self.levels is not None:
            return self._codes(value.columns[0])
        lines = [coding.numbers(column, self.expression.code) for column in value.columns]
        return lines[0][None] if len(lines) == 1 else np.array(lines)

    def is_named_reference(self, scores: Any) -> bool:
        """Say whether a column's `scores` for the levels mark the one in ``Treatment(...)``."""
        reference = getattr(self.contrast, "reference", None)
        if reference is None or self.levels is None or np.nansum(scores) != 1:
            return False
        present = [self.levels[k] for k in np.flatnonzero(~np.isnan(scores))]
        named = reference if reference in present else present[reference]
        return bool(self.levels[np.nanargmax(scores)] == named)

    def _codes(self, column: pd.Series) -> Array:
        codes, seen = pd.factorize(column)
        position = {level: k for k, level in enumerate(self.levels or [])}
        unseen = [level for level in seen if level not in position]
        if unseen:
            raise ValueError(
                f"{self.expression.code!r} has the level {listing(unseen)}, which is not among "
                f"the model's: {listing(position)}. Recode or drop those rows."
            )
        recoded: Array = np.array([*(position[level] for level in seen), -1])[codes]
        return recoded


def is_missing(values: Array) -> Mask:
    return np.asarray(values < 0 if values.ndim == 1 else np.isnan(values).any(axis=0))


def _warn_if_undefined(expression: Expression, values: Array, data: Columns) -> None:
    undefined = is_missing(values)
    for name in expression.columns:
        undefined &= data[name].notna().to_numpy()
    if undefined.any():
        warn(
            f"{expression.code!r} is undefined in {count_and_rows(data.index, undefined)}, "
            "though its inputs are not missing. Those rows are dropped.",
            ValueWarning,
        )


def single_column(expression: Expression, data: Columns, role: str) -> pd.Series:
    columns = expression.learn(data).columns
    if len(columns) != 1:
        raise ValueError(f"The {role} {expression.code!r} must be one column, not {len(columns)}.")
    if not expression.is_plain:
        for name in expression.columns:
            coding.warn_of_near_duplicates(data[name], name)
    return columns[0].rename(expression.code)
