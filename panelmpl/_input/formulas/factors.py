"""The values of a formula's factors: numbers, or codes of levels."""

from __future__ import annotations

import re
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

_RECODES = re.compile(r"\.\s*(str|map|replace|apply|isin)\b")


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
        _require_clean_labels(expression, value, data)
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

    @property
    def reference(self) -> Any:
        """The level that the contrast names by its label or its place; None if it names none."""
        named = getattr(self.contrast, "reference", getattr(self.contrast, "omit", None))
        levels = self.levels or []
        if not isinstance(named, int) or named in levels or not -len(levels) <= named < len(levels):
            return named
        # A number beside the levels may be one that was lost, which patsy would take as a place.
        could_be_label = any(
            isinstance(own, int | float) and abs(own - named) <= 1 for own in levels
        )
        return named if could_be_label and named >= 0 else levels[named]

    def is_named_reference(self, scores: Any) -> bool:
        """Say whether a column's `scores` for the levels mark the one in ``Treatment(...)``."""
        if not hasattr(self.contrast, "reference") or self.levels is None:
            return False
        return bool(np.nansum(scores) == 1 and self.levels[np.nanargmax(scores)] == self.reference)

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


def _require_clean_labels(expression: Expression, value: Value, data: Columns) -> None:
    """A term that lists its levels, or that recodes the text itself, has said what is meant."""
    if getattr(value.declared, "levels", None) is None and not _RECODES.search(expression.code):
        for name in expression.columns:
            coding.reject_near_duplicates(data[name], name)


def _warn_if_undefined(expression: Expression, values: Array, data: Columns) -> None:
    undefined = is_missing(values)
    for name in expression.columns:
        undefined &= data[name].notna().to_numpy()
    if undefined.any():
        warn(
            f"{expression.code!r} is undefined in {count_and_rows(data.index, undefined)}, "
            "though its inputs are not missing. Those rows are dropped.",
            ValueWarning,
            about=("undefined", expression.code),
        )


def single_column(expression: Expression, data: Columns, role: str) -> pd.Series:
    value = expression.learn(data)
    columns = value.columns
    if len(columns) != 1:
        raise ValueError(f"The {role} {expression.code!r} must be one column, not {len(columns)}.")
    if not expression.is_plain:
        _require_clean_labels(expression, value, data)
    return columns[0].rename(expression.code)
