"""Evaluate an expression one operation at a time, from the inside out."""

import ast
from collections.abc import Callable, Iterator, Mapping
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._input.formulas import gaps, operations
from panelmpl._input.formulas.scope import MOST_CONSTANTS, is_code, tree_of
from panelmpl._input.formulas.transforms import maker_of

_OPERATIONS = (ast.Call, ast.Attribute, ast.Subscript, ast.BinOp, ast.UnaryOp, ast.Compare)
# Their parts cannot be evaluated on their own.
_WHOLES = (ast.Lambda, ast.ListComp, ast.GeneratorExp, ast.DictComp, ast.IfExp, ast.BoolOp)


class NotFitted(Exception):
    """The expression needs something from the fitted rows that was not kept."""


class Evaluator(ast.NodeTransformer):
    """Each part that has a value for every row is replaced by a name bound to that value.

    While `learning`, stateful transforms are fitted and summaries of the rows, such as
    `x.mean()`, are kept in `constants`, and the resolutions of dates in `units`. Otherwise all
    are used as they stand.
    """

    def __init__(
        self,
        names: dict[str, Any],
        columns: Mapping[str, pd.Series],
        index: pd.Index,
        transforms: list[Any],
        constants: dict[str, Any],
        units: dict[str, str],
        learning: bool,
        own_fills: gaps.OwnFills,
    ) -> None:
        self._index, self._learning, self._own_fills = index, learning, own_fills
        self._transforms, self._constants, self._units = transforms, constants, units
        self._rows = {
            name: self._in_fitted_unit(name, operations.as_operand(column.copy()))
            for name, column in columns.items()
        }
        self._scope = names | {"Q": dict(self._rows).__getitem__}
        self._outside = {name: own for name, own in self._scope.items() if name not in self._rows}
        self._names = self._scope | self._rows

    def run(self, program: str) -> Any:
        tree = tree_of(program)
        for call in _calls(tree):
            # A column may be called Q, C or I, like the functions.
            if isinstance(call.func, ast.Name) and call.func.id in self._rows.keys() & self._scope:
                self._names[alias := f"{call.func.id} called"] = self._scope[call.func.id]
                call.func.id = alias
        self._stateful = [call for call in _calls(tree) if self._maker(call)]
        self._settings = {
            part
            for call in self._stateful
            for arg in [*call.args[1:], *call.keywords]
            for part in ast.walk(arg)
        }
        with np.errstate(all="ignore"):
            return self._evaluate(self.visit(tree))

    def visit(self, node: Any) -> Any:
        if not isinstance(node, _OPERATIONS + _WHOLES):
            return self.generic_visit(node)
        source, known = ast.unparse(node), set(self._constants)
        if source in self._constants:
            return self._bind(self._constants[source])
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        reads_scope = not all(is_code(self._scope[name]) for name in names & self._scope.keys())
        if node in self._stateful:
            node.func = self._bind(self._remembering(self._stateful.index(node), self._maker(node)))
        node = node if isinstance(node, _WHOLES) else self.generic_visit(node)
        used = (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
        operands = {name: self._rows[name] for name in used if name in self._rows}
        if operands and isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
            sides = (part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr))
            operations.check_operator(node, [self._evaluate(side) for side in sides])

        def operation(replaced: Mapping[str, Any]) -> Any:
            return self._evaluate(node, replaced)

        value, unknown, tried = operations.attempt(operation, operands)
        if self._has_rows(value, node):
            if not (tried or node in self._stateful):
                value = operations.without_wrapping(operation, operands, value)
            others = {name: own for name, own in operands.items() if name not in tried}
            unknown = unknown | gaps.unfilled(
                node, others, value, self._evaluate, self._outside, self._own_fills
            )
            value = self._in_fitted_unit(source, operations.masked(value, unknown, self._index))
            return self._bind(value, has_rows=True)
        if not (_is_summary(value) and (operands or (reads_scope and self._learning))):
            return node
        if operands and np.all(pd.isna(value)):
            # NumPy's summaries are NaN if any row is, and a comparison with that is False.
            complete = ~np.any([gaps.gaps_in(own) for own in operands.values()], axis=0)
            value = operation({name: own[complete] for name, own in operands.items()})
        if self._learning:
            for part in set(self._constants) - known:
                del self._constants[part]
            self._constants[source] = value
        elif node not in self._settings:
            raise NotFitted
        return self._bind(value)

    def _evaluate(self, node: ast.expr, replaced: Mapping[str, Any] | None = None) -> Any:
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, self._names | dict(replaced or {}))

    def _bind(self, value: Any, has_rows: bool = False) -> ast.Name:
        name = f"part {len(self._names)}"  # No column in a formula can have such a name.
        if has_rows:
            value = self._rows[name] = operations.as_operand(value)
        self._names[name] = value
        return ast.Name(name, ast.Load())

    def _in_fitted_unit(self, source: str, value: Any) -> Any:
        """As integers, dates count nanoseconds or microseconds, by how pandas came to read them."""
        if not (isinstance(value, pd.Series) and value.dtype.kind in "mM"):
            return value
        if self._learning:
            self._units.setdefault(source, value.dt.unit)
        return value.dt.as_unit(self._units.get(source, value.dt.unit))

    def _has_rows(self, value: Any, node: ast.expr) -> bool:
        if isinstance(value, pd.Series | pd.DataFrame):
            return bool(value.index.equals(self._index))
        if isinstance(value, list):
            return isinstance(node, ast.ListComp | ast.Call) and len(value) == len(self._index)
        is_array = isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray)
        return is_array and value.ndim in (1, 2) and len(value) == len(self._index)

    def _maker(self, call: ast.Call) -> Any:
        """Return what makes the stateful transform that is called, if one is."""
        first, *rest = ast.unparse(call.func).split(".")
        function = self._names.get(first)
        for attribute in rest if first not in self._rows else []:
            function = getattr(function, attribute, None)
        return maker_of(function)

    def _remembering(self, position: int, make: Callable[[], Any]) -> Callable[..., Array]:
        """Wrap a stateful transform, so that it is fitted once and never sees a NaN."""

        def transform(first: Any, *args: Any, **kwargs: Any) -> Array:
            rows = {id(value) for value in self._rows.values() if getattr(value, "ndim", 1) == 2}
            has_rows = [True, *(isinstance(a, pd.Series) or id(a) in rows for a in args)]
            given = [
                _floats(a) if own else a for a, own in zip([first, *args], has_rows, strict=True)
            ]
            matrices = [a for a, own in zip(given, has_rows, strict=True) if own]
            known = np.isfinite(np.column_stack(matrices)).all(axis=1)
            given = [a[known] if own else a for a, own in zip(given, has_rows, strict=True)]
            if position >= len(self._transforms):
                if not self._learning:
                    raise NotFitted
                self._transforms.append(make())
                self._transforms[position].memorize_chunk(*given, **kwargs)
                self._transforms[position].memorize_finish()
            result = np.asarray(self._transforms[position].transform(*given, **kwargs))
            full = np.full((len(known), *result.shape[1:]), np.nan)
            full[known] = result
            return full

        return transform


def _calls(node: ast.AST) -> Iterator[ast.Call]:
    """Yield the calls in the order in which Python makes them."""
    for child in ast.iter_child_nodes(node):
        yield from _calls(child)
    if isinstance(node, ast.Call):
        yield node


def _floats(values: Any) -> Array:
    if isinstance(values, pd.Series):
        return np.asarray(values.to_numpy(float, na_value=np.nan))
    return np.asarray(values, dtype=float)


def _is_summary(value: Any) -> bool:
    if isinstance(value, np.ndarray | list):
        return (
            len(np.atleast_1d(value)) <= MOST_CONSTANTS and np.asarray(value).dtype.kind in "fiub"
        )
    return isinstance(value, Number | np.generic | pd.Timestamp | pd.Timedelta)
