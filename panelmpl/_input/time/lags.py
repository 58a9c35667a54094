"""`lag(x, k)` in a formula. Each call becomes a column, as if it had been computed beforehand."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._input.arguments import MAX_SAMPLES, whole_number
from panelmpl._input.columns.frames import Columns
from panelmpl._input.columns.plain import plain
from panelmpl._input.formulas.expressions import Expression
from panelmpl._input.time.timeline import Timeline

Parser = Callable[[str, Columns, Mapping[str, Any]], Expression]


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


def parse_with_lags(
    code: str,
    data: Columns,
    scope: Mapping[str, Any],
    shifts: dict[str, Shift],
    parser: Parser = Expression.parse,
) -> Expression:
    """Parse `code`, and add its lags to `shifts`, inner ones first."""

    class Rewriter(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> Any:
            if ast.unparse(call.func) != "lag":
                return self.generic_visit(call)
            name, (inner, k) = ast.unparse(call), _arguments(call, scope)
            shifts[name] = Shift(parse_with_lags(inner, data, scope, shifts, parser), k)
            return ast.parse(f"Q({name!r})", mode="eval").body

    # A function of the user's own keeps its name.
    if "lag" not in code or callable(scope.get("lag")):
        return parser(code, data, scope)
    try:
        tree = ast.parse(code, mode="eval")
    except SyntaxError:
        return parser(code, data, scope)
    unchanged, program = ast.unparse(tree), ast.unparse(Rewriter().visit(tree))
    parsed = parser(code if program == unchanged else program, data, scope)
    parsed.code = code
    return parsed


def _arguments(call: ast.Call, scope: Mapping[str, Any]) -> tuple[str, int]:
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
