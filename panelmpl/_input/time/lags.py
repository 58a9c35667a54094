"""`lag(x, k)` in a formula. Each call becomes a column, as if it had been computed beforehand."""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._input.arguments import MAX_SAMPLES, whole_number
from panelmpl._input.columns.frames import Columns
from panelmpl._input.columns.plain import plain
from panelmpl._input.formulas.expressions import Expression
from panelmpl._input.time.timeline import Timeline


@dataclass
class Shift:
    """The value of an expression `k` periods earlier."""

    expression: Expression
    k: int

    def source(self, data: Columns, learning: bool = False) -> pd.Series:
        expression = self.expression
        if not (learning or expression.is_rowwise):
            raise expression.depends_on_other_rows()
        value = expression.learn(data) if learning else expression.evaluate(data)
        if value.declared or len(value.columns) != 1:
            raise ValueError(
                f"lag() takes one column, which {expression.code!r} is not. Put the lag inside, as "
                "in C(lag(x)) or bs(lag(x), df=4)."
            )
        return value.columns[0]


def lag_arguments(call: ast.Call, scope: Mapping[str, Any]) -> tuple[str, int]:
    given = dict(zip("xk", call.args, strict=False)) | {k.arg or "": k.value for k in call.keywords}
    if "x" not in given or given.keys() - {"x", "k"} or len(call.args) > 2:
        raise ValueError(f"Cannot read {ast.unparse(call)!r}. Write lag(x) or lag(x, k).")
    k = ast.unparse(given["k"]) if "k" in given else "1"
    try:
        value = eval(k, {}, scope)
    except NameError:
        value = k
    return ast.unparse(given["x"]), whole_number("k in lag(x, k)", value, -MAX_SAMPLES)


def add_shifts(shifts: Mapping[str, Shift], data: Columns, timeline: Timeline) -> dict[str, Any]:
    """Give the rows to fit their lagged columns, and return the columns that were lagged."""
    sources = {}
    for name, shift in shifts.items():
        source = shift.source(data, learning=True)
        data.put(name, shifted([(timeline, source)], timeline, shift.k))
        sources[name] = source.array.copy()
    return sources


def shifted(histories: Sequence[tuple[Timeline, pd.Series]], rows: Timeline, k: int) -> Any:
    """Return each row's value `k` periods earlier, from the first history that has that period."""
    places, passed = np.full(len(rows.groups), -1), 0
    for timeline, values in histories:
        found = timeline.rows_before(rows, k)
        places = np.where((places < 0) & (found >= 0), found + passed, places)
        passed += len(values)
    columns = [values for _, values in histories]
    if len({str(column.dtype) for column in columns}) > 1:
        columns = [column.astype(object) for column in columns]
    return plain(pd.concat(columns, ignore_index=True).reindex(places)).array
