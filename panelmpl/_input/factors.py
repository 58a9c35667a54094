"""The values of a formula's factors: numbers, or codes of levels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl._arrays import Array, Mask
from panelmpl._errors import listing, warn
from panelmpl._input import coding
from panelmpl._input.expressions import Categorical, Columns, Expression
from panelmpl._input.frames import column_or_values, count_and_rows, plain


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
        value, unknown = expression.evaluate(data)
        for name in expression.columns:
            coding.warn_of_near_duplicates(data[name], name)
        explicit = isinstance(value, Categorical)
        declared = value if explicit else Categorical(value)
        columns = _as_columns(declared.data, unknown, expression, data)
        first = columns[0]
        if not explicit and (coding.is_numeric(first) or first.dtype.kind in "mM"):
            values = _numbers(columns, expression)
            undefined = np.isnan(values).any(axis=0) & ~unknown
            if undefined.any() and not (expression.is_plain or expression.handles_missing):
                warn(
                    f"{expression.code!r} is undefined in {count_and_rows(data.index, undefined)}, "
                    "though its inputs are not missing. Those rows are dropped.",
                    ValueWarning,
                )
            return cls(expression), values
        if not explicit:
            coding.reject_numbers_as_text(first, expression.code)
        levels = coding.labels(first)[1] if declared.levels is None else declared.levels
        factor = cls(expression, pd.Index(levels, tupleize_cols=False).tolist(), declared.contrast)
        return factor, factor._codes(first)

    def values(self, data: Columns) -> Array:
        """Encode new rows as the training rows were."""
        value, unknown = self.expression.evaluate(data)
        value = value.data if isinstance(value, Categorical) else value
        columns = _as_columns(value, unknown, self.expression, data)
        return (
            _numbers(columns, self.expression) if self.levels is None else self._codes(columns[0])
        )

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


def response_column(expression: Expression, data: Columns) -> pd.Series:
    value, unknown = expression.evaluate(data)
    value = value.data if isinstance(value, Categorical) else value
    columns = _as_columns(value, unknown, expression, data)
    if len(columns) != 1:
        raise ValueError(
            f"The response {expression.code!r} must be one column, not {len(columns)}."
        )
    if not expression.is_plain:
        for name in expression.columns:
            coding.warn_of_near_duplicates(data[name], name)
    return columns[0].rename(expression.code)


def _as_columns(
    value: Any, unknown: Mask, expression: Expression, data: Columns
) -> list[pd.Series]:
    if expression.is_plain:
        return [value]
    rows = pd.DataFrame(index=data.index)
    parts = list(np.asarray(value).T) if np.ndim(value) == 2 else [value]
    columns = [plain(column_or_values(rows, part, expression.code)) for part in parts]
    if not unknown.any():
        return columns
    return [(c.astype(object) if c.dtype == bool else c).mask(unknown) for c in columns]


def _numbers(columns: list[pd.Series], expression: Expression) -> Array:
    lines = [coding.numbers(column, expression.code) for column in columns]
    return lines[0][None] if len(lines) == 1 else np.array(lines)
