"""Evaluate the Python expressions in a formula, so that what is missing stays missing."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from panelmpl._arrays import Array, Mask
from panelmpl._input import coding
from panelmpl._input.frames import column_or_values, has_column, named_column, no_such_column, plain

_PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
# With these a row's value need not be missing just because its input is.
_HANDLE_MISSING = {
    *("fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num"),
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
    *("shift", "diff", "pct_change", "rolling", "transform"),
}
_COMPARING_METHODS = {"eq", "ne", "lt", "le", "gt", "ge", "between", "isin"}


@dataclass
class Categorical:
    """What `C()` returns in a formula."""

    data: Any
    contrast: Any = None
    levels: Any = None


class Columns:
    """Some rows of the user's data, with each column made plain once."""

    def __init__(self, frame: pd.DataFrame, rows: Array | None = None) -> None:
        self.frame, self.rows = frame, rows
        self.index = frame.index if rows is None else frame.index[rows]
        self._plain: dict[object, pd.Series] = {}

    def __contains__(self, name: object) -> bool:
        return name in self._plain or has_column(self.frame, name)

    def __getitem__(self, name: object) -> pd.Series:
        if name not in self._plain:
            self._plain[name] = self._select(named_column(self.frame, name))
        return self._plain[name]

    def resolve(self, given: Any, role: str) -> pd.Series:
        """Return the column that `given` names or holds."""
        return self._select(column_or_values(self.frame, given, role))

    def add(self, name: str, given: Any) -> None:
        self._plain[name] = self.resolve(given, name)

    def _select(self, column: pd.Series) -> pd.Series:
        return plain(column if self.rows is None else column.iloc[self.rows])


@dataclass
class Expression:
    """One factor of a formula, with all it needs to be evaluated on new rows.

    `code` is its name and `program` the Python behind it. `transforms` are the stateful
    transforms that it calls, such as `center`, in order and as fitted.
    """

    code: str
    program: str
    columns: list[str]
    namespace: dict[str, Any] = field(default_factory=dict)
    transforms: list[Any] = field(default_factory=list)

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(name, f"Q({name!r})", [name])

    @classmethod
    def parse(cls, code: str, data: Columns, scope: Mapping[str, Any]) -> Expression:
        """Sort the names in `code` into data columns and things from the caller's scope."""
        try:
            nodes = list(ast.walk(ast.parse(code, mode="eval")))
        except SyntaxError:
            raise ValueError(
                f"Cannot read {code!r} in the formula. Put a column name that has spaces or "
                f"punctuation inside Q(), as in Q({code!r})."
            ) from None
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        quoted = [call.args[0] for call in calls if ast.unparse(call.func) == "Q" and call.args]
        expression = cls(code, code, [q.value for q in quoted if isinstance(q, ast.Constant)])  # type: ignore[misc]
        for node in (node for node in nodes if isinstance(node, ast.Name)):
            name, is_called = node.id, any(call.func is node for call in calls)
            if name in data and not is_called:
                expression.columns.append(name)
            elif name in scope and name not in ("C", "Q", "I"):
                value = scope[name]
                if holds_rows(value, len(data.frame)) and np.ndim(value) == 1:
                    data.add(name, value)
                    expression.columns.append(name)
                else:
                    expression.namespace[name] = value
        return expression

    @property
    def is_plain(self) -> bool:
        return any(self.program in (name, f"Q({name!r})", f'Q("{name}")') for name in self.columns)

    @property
    def handles_missing(self) -> bool:
        nodes = ast.walk(ast.parse(self.program, mode="eval"))
        return any(getattr(n, "attr", getattr(n, "id", "")) in _HANDLE_MISSING for n in nodes)

    def evaluate(self, data: Columns) -> tuple[Any, Mask]:
        """Return the value, and the rows where it rests on something missing."""
        inputs = {name: data[name] for name in self.columns}
        unknown = np.zeros(len(data.index), dtype=bool)
        if self.is_plain:
            return inputs[self.columns[0]], unknown
        if not self.handles_missing:
            for column in inputs.values():
                unknown |= column.isna().to_numpy()

        def compared(operand: Any) -> Any:
            # A comparison with NaN gives False, which would pass for an observed value.
            if np.shape(operand) == unknown.shape:
                np.logical_or(unknown, np.asarray(pd.isna(operand)), out=unknown)
            return operand

        wide = {name: self._operand(column) for name, column in inputs.items()}
        names = self._functions() | wide | {"Q": wide.__getitem__, "_compared": compared}
        tree = ast.fix_missing_locations(
            _WatchComparisons().visit(ast.parse(self.program, mode="eval"))
        )
        try:
            with np.errstate(all="ignore"):
                return eval(compile(tree, "<formula>", "eval"), names), unknown
        except NameError as error:
            raise ValueError(
                f"Cannot evaluate {self.code!r}. {no_such_column(data.frame, error.name)} "
                "If it is a function or a constant, define it or compute the column beforehand."
            ) from None
        except Exception as error:
            for name, column in inputs.items():
                coding.reject_numbers_as_text(column, name)
            raise ValueError(f"Cannot evaluate {self.code!r} in the formula: {error}") from error

    def _operand(self, column: pd.Series) -> pd.Series:
        """Return a copy of the column that behaves in arithmetic as its user expects."""
        if column.dtype.kind in "iu":
            return column.astype(np.int64)  # Narrow integers would wrap around.
        is_flag = column.dtype == object and pd.api.types.infer_dtype(column) == "boolean"
        return column.eq(True) if is_flag and not self.handles_missing else column.copy()

    def _functions(self) -> dict[str, Any]:
        names = {"np": np} | _PATSY_NAMES | self.namespace | {"C": Categorical}
        calls = count()
        for name, function in names.items():
            if hasattr(function, "__patsy_stateful_transform__"):
                names[name] = self._remembering(function.__patsy_stateful_transform__, calls)
        return names

    def _remembering(self, make: Callable[[], Any], calls: Iterator[int]) -> Callable[..., Array]:
        """Wrap a stateful transform, so that it is fitted once and never sees a NaN."""

        def transform(values: Any, *args: Any, **kwargs: Any) -> Array:
            values = np.asarray(values, dtype=float)
            known = np.isfinite(values).reshape(len(values), -1).all(axis=1)
            args = tuple(a[known] if np.shape(a)[:1] == known.shape else a for a in args)
            position = next(calls)
            if position == len(self.transforms):
                self.transforms.append(make())
                self.transforms[position].memorize_chunk(values[known], *args, **kwargs)
                self.transforms[position].memorize_finish()
            result = np.asarray(self.transforms[position].transform(values[known], *args, **kwargs))
            full = np.full((len(values), *result.shape[1:]), np.nan)
            full[known] = result
            return full

        return transform


def holds_rows(value: Any, n_rows: int) -> bool:
    """Say whether something from the caller's scope is data, not a function or a setting."""
    if isinstance(value, Mapping):
        return any(holds_rows(item, n_rows) for item in value.values())
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (n_rows,)


class _WatchComparisons(ast.NodeTransformer):
    """Pass both sides of every comparison through `_compared`."""

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        node.left, *node.comparators = map(self._watched, [node.left, *node.comparators])
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        self.generic_visit(node)
        if node.attr in _COMPARING_METHODS:
            node.value = self._watched(node.value)
        return node

    @staticmethod
    def _watched(operand: ast.expr) -> ast.expr:
        return ast.Call(ast.Name("_compared", ast.Load()), [operand], [])
