"""The calls of `lag()`, `event()` and `att()` in a formula. Each becomes a column of its own."""

import ast
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from panelmpl._input.columns.frames import Columns
from panelmpl._input.formulas.expressions import Expression
from panelmpl._input.formulas.scope import tree_of
from panelmpl._input.sample import Needs, Specification
from panelmpl._input.time.events import FUNCTIONS, Event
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
    ours = [name for name in ("lag", *FUNCTIONS) if name in code and not callable(scope.get(name))]
    if not ours:
        return parser(code, data, scope)

    class Rewriter(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> Any:
            name, function = ast.unparse(call), ast.unparse(call.func)
            if function not in ours:
                return self.generic_visit(call)
            if function in FUNCTIONS:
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


def allow_for_lagged_response(
    spec: Specification,
    response: Expression,
    expressions: dict[str, Expression],
    needs: Needs,
    given: Mapping[str, Any],
) -> dict[str, Expression]:
    """Return the covariates, less any that become the model's own lags.

    Those do if a dynamic model has them as they stand. Any other function of earlier responses is
    feedback. Where the model can take neither, a check of the fit says so.
    """
    outcome = {name for name, _ in _sources(spec, response)}
    lagged = {
        code: expression
        for code, expression in expressions.items()
        if outcome and outcome <= {name for name, k in _sources(spec, expression) if k > 0}
    }
    if not lagged or given.get("time") is None:
        return expressions
    orders = {code: _order(spec, own) for code, own in lagged.items()}
    wanted = range(spec.n_lags + 1, spec.n_lags + len(lagged) + 1)
    is_alone = all(len(term) == 1 for term in spec.terms if lagged.keys() & term)
    # No dynamic model takes trials, or weights that vary within a cluster.
    by_row = given.get("trials") is not None or (
        needs.weighs_rows and given.get("weights") is not None
    )
    if (
        sorted(orders.values()) == [*wanted]
        and wanted[-1] <= needs.most_lags
        and is_alone
        and not by_row
    ):
        spec.lag_names = spec.lags + sorted(lagged, key=orders.__getitem__)
        spec.n_lags, spec.terms = wanted[-1], [t for t in spec.terms if t[0] not in lagged]
        for own in lagged.values():
            del spec.shifts[own.columns[0]]
        return {code: own for code, own in expressions.items() if code not in lagged}
    spec.feedback = needs.is_complete and given.get("slopes") is None
    return expressions


def _sources(spec: Specification, expression: Expression) -> set[tuple[str, int]]:
    """Return the data's columns behind an expression, each with how many periods back it looks."""
    found = set()
    for name in expression.columns:
        if (shift := spec.shifts.get(name)) is None:
            found.add((name, 0))
        else:
            found |= {(own, k + shift.k) for own, k in _sources(spec, shift.expression)}
    return found


def _order(spec: Specification, expression: Expression) -> int:
    """Return k if this is `lag(response, k)` and no more, or else zero."""
    shift = spec.shifts.get(expression.columns[0]) if expression.is_plain else None
    if shift is None:
        return 0
    inner, response = (ast.dump(tree_of(code)) for code in (shift.expression.code, spec.response))
    return shift.k * (inner == response)
