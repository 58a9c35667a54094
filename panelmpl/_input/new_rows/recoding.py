"""Code other rows as the fitted ones were, or refuse."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._input.columns.frames import Columns
from panelmpl._input.formulas.expressions import Expression, Value
from panelmpl._input.formulas.factors import Factor, is_missing
from panelmpl._input.formulas.operations import agree
from panelmpl._input.sample import Sample, Specification


@dataclass(frozen=True)
class Recoder:
    """`sample` holds the fitted rows, against which to check, unless they were removed."""

    spec: Specification
    sample: Sample | None

    def factor(self, code: str, data: Columns, changed: bool = False) -> Array:
        """If the rows are the fitted ones `changed`, they must not depend on each other."""
        fitted = None if self.sample is None else self.sample.values[code]
        return self._recode(self.spec.factors[code], fitted, data, changed)

    def argument(self, role: str, data: Columns) -> pd.Series:
        """Evaluate an argument that was given as an expression."""
        expression = self.spec.computed[role]
        if role != "offset":
            if expression.is_rowwise is False:
                raise expression.depends_on_other_rows()
            return expression.evaluate(data).columns[0].rename(expression.code)
        # With an exposure, the fitted offset is more than this expression.
        fitted = (
            None
            if self.sample is None or "exposure" in self.spec.arguments
            else self.sample.offset[None]
        )
        values = self._recode(Factor(expression), fitted, data, False)
        return pd.Series(values[0], data.index)

    def _recode(self, factor: Factor, fitted: Array | None, data: Columns, changed: bool) -> Array:
        expression = factor.expression
        if expression.is_plain:
            return factor.values(data)
        expression.require_names()
        own = None if self.sample is None else Columns(self.sample.inputs_of(expression))
        _settle_units(expression, own, data)
        if expression.own_fills == "dropped" and own is not None and fitted is not None:
            # Only the fitted rows show whether an earlier release let a function fill gaps.
            were_filled = own.frame.isna().any(axis=1).to_numpy() & ~is_missing(fitted)
            expression.own_fills = "kept" if were_filled.any() else "dropped"
        if own is not None and expression.is_rowwise is None:
            # Format 1 did not look, and kept no categories, without which this can fail.
            with suppress(ValueError):
                expression.learn(own)
        if own is None or fitted is None or expression.is_rowwise is None:
            value = None if expression.is_rowwise is False else expression.evaluate(data)
            if value is None or not expression.reproduces(value, data):
                raise expression.depends_on_other_rows()
            return factor.encode(value)
        if expression.is_rowwise:
            _require_unchanged(factor, fitted, own)
            return factor.values(data)
        try:
            values = factor.values(data)
        except ValueError:
            raise expression.depends_on_other_rows() from None
        # Rows that were fitted, and come out as they did then, are coded rightly after all.
        known = np.isin(_digest(expression, data, values), _digest(expression, own, fitted))
        if changed or not known.all():
            raise expression.depends_on_other_rows()
        return values


def _settle_units(expression: Expression, own: Columns | None, data: Columns) -> None:
    """Earlier formats kept the resolution of dates only with the rows."""
    dates = [name for name in expression.columns if data[name].dtype.kind in "mM"]
    if not (unknown := [name for name in dates if name not in expression.units]):
        return
    if own is not None:
        expression.units |= {n: own[n].dt.unit for n in unknown if own[n].dtype.kind in "mM"}
        return
    coarse, fine = (
        replace(expression, units=dict.fromkeys(unknown, unit)).evaluate(data).columns
        for unit in ("us", "ns")
    )
    if not all(agree(*pair).all() for pair in zip(coarse, fine, strict=True)):
        raise ValueError(
            f"{expression.code!r} depends on the resolution of its dates, which this file did not "
            "keep. Count days from an origin, as in (date - origin).dt.days, and refit."
        )


def _require_unchanged(factor: Factor, fitted: Array, own: Columns) -> None:
    """A name may have come to mean another function, or a list may have been edited."""
    if not factor.expression.namespace and not factor.expression.transforms:
        return
    if factor.levels is None:
        columns = [pd.Series(line) for line in fitted]
    else:
        levels = pd.Index(factor.levels, dtype=object, tupleize_cols=False)
        columns = [pd.Series(levels, dtype=object).reindex(fitted)]
    # Earlier releases gave values to some rows that are missing.
    complete = np.flatnonzero(own.frame.notna().all(axis=1))
    columns, own = [column.iloc[complete] for column in columns], Columns(own.frame.iloc[complete])
    if not factor.expression.reproduces(Value(columns), own):
        raise ValueError(
            f"{factor.expression.code!r} no longer gives the values that were fitted: something "
            "that it uses has changed or was not saved. Compute the column beforehand, and refit."
        )


def _digest(expression: Expression, data: Columns, values: Array) -> Array:
    inputs = [pd.Series(data[name].array) for name in expression.columns]
    inputs = [column.astype(float) if column.dtype.kind in "iuf" else column for column in inputs]
    rounded = [pd.Series(line).astype(np.float32) for line in np.atleast_2d(values)]
    labels = pd.Series(data.index.to_flat_index().astype(str))
    table = pd.concat([labels, *inputs, *rounded], axis=1, ignore_index=True)
    return np.asarray(pd.util.hash_pandas_object(table, index=False))
