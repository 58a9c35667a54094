"""Find the calls of `lag()` and `event()` in a formula. Each becomes a column of its own."""

import ast
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from panelmpl._input.columns.frames import Columns
from panelmpl._input.formulas.expressions import Expression
from panelmpl._input.formulas.syntax import tree_of
from panelmpl._input.sample import Specification
from panelmpl._input.time.events import Event
from panelmpl._input.time.lags import Shift, lag_arguments

Parser = Callable[[str, Columns, Mapping[str, Any]], Expression]


def parse_in_time(
    code: str,
    data: Columns,
    scope: Mapping[str, Any],
    spec: Specification,
    parser: Parser = Expression.parse,
) -> Expression:
    """Parse `code`, and add its lags and events to `spec`, inner ones first."""
    inner = partial(parse_in_time, data=data, scope=scope, spec=spec, parser=parser)
    # A function of the user's own keeps its name.
    ours = [name for name in ("lag", "event") if name in code and not callable(scope.get(name))]
    if not ours:
        return parser(code, data, scope)

    class Rewriter(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> Any:
            name, function = ast.unparse(call), ast.unparse(call.func)
            if function not in ours:
                return self.generic_visit(call)
            if function == "event":
                spec.events[name] = Event.parse(call, inner, scope)
                return tree_of(spec.events[name].program(name))
            source, k = lag_arguments(call, scope)
            spec.shifts[name] = Shift(inner(source), k)
            return tree_of(f"Q({name!r})")

    try:
        tree = tree_of(code)
    except SyntaxError:
        return parser(code, data, scope)
    unchanged, program = ast.unparse(tree), ast.unparse(Rewriter().visit(tree))
    parsed = parser(code if program == unchanged else program, data, scope)
    parsed.code = code
    return parsed
