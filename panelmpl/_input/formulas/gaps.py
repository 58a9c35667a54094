"""Which rows of an operation's result are missing.

A row is missing if any operand is, unless the operation is shown to fill it: by its name, or by
an argument or code of the user's that deals with missing values. Its result cannot show that,
since NaN fails every comparison and so passes for an ordinary value.
"""

import ast
from collections.abc import Callable, Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Mask

_FILLING = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"),
    *("fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmax", "fmin"),
    *("nanmean", "nanmedian", "nansum", "nanmax", "nanmin"),
}
_FILLERS, _SWITCHES = {"na", "na_value", "na_option", "fill_value"}, {"dummy_na", "skipna"}
# Their value in a row is not made from that row's own, or they keep its gap.
_TRUSTED = {"shift", "roll", "replace"}
_WINDOWS = {"rolling", "expanding", "ewm"}
_OF_A_GROUP = {"mean", "median", "min", "max", "sum", "std", "var", "count", "first", "last"}
_CHOOSING = {"where", "mask", "select"}
_DEPTH_OF_HELPERS = 3

Evaluate = Callable[[ast.expr], Any]


def gaps_in(value: Any) -> Mask:
    missing = np.asarray(pd.isna(value))
    return np.asarray(missing.any(axis=1) if missing.ndim == 2 else missing)


def unfilled(node: ast.expr, operands: Mapping[str, Any], result: Any, evaluate: Evaluate) -> Mask:
    """Return the rows to which the operation gave a value that it did not have."""
    gaps = {name: own for name, value in operands.items() if (own := gaps_in(value)).any()}
    unknown = np.zeros(len(result), dtype=bool)
    if not gaps:
        return unknown
    for part in _needed(node, result, evaluate):
        for name in _names(part) & gaps.keys():
            unknown |= gaps[name]
    if isinstance(result, np.ndarray) and result.dtype.kind == "U" and result.ndim == 1:
        # Among text, NumPy spells a gap out.
        unknown |= np.any(list(gaps.values()), axis=0) & (result == "nan")
    return unknown & ~gaps_in(result)


def _needed(node: ast.expr, result: Any, evaluate: Evaluate) -> list[ast.AST]:
    """Return the parts without which a row has no value."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        # Flags that can be missing keep their own account: True | NA is True.
        return [] if isinstance(getattr(result, "dtype", None), pd.BooleanDtype) else [node]
    if isinstance(node, ast.Subscript):
        return [node.slice]
    if not isinstance(node, ast.Call):
        is_code = isinstance(node, ast.ListComp | ast.IfExp)
        return [] if is_code and _names(node) & _FILLING else [node]
    name = getattr(node.func, "attr", None) or getattr(evaluate(node.func), "__name__", "")
    if name in _CHOOSING and node.args and not callable(evaluate(node.args[0])):
        return [node.args[0]]
    is_filled = name in _FILLING | _TRUSTED or _is_told_to_fill(node, evaluate)
    return [] if is_filled or _fills(name, node, evaluate) else [node]


def _is_told_to_fill(call: ast.Call, evaluate: Evaluate) -> bool:
    given = {k.arg: evaluate(k.value) for k in call.keywords if k.arg in _FILLERS | _SWITCHES}
    return any(value if name in _SWITCHES else value is not None for name, value in given.items())


def _fills(name: str, call: ast.Call, evaluate: Evaluate) -> bool:
    function = evaluate(call.func)
    arguments = [evaluate(part) for part in call.args if not isinstance(part, ast.Starred)]
    first = arguments[0] if arguments else None
    if name == "isin" and isinstance(getattr(function, "__self__", None), pd.Series):
        return isinstance(first, list | tuple | set) and any(map(pd.isna, first))
    if name == "map" and (type(first) is dict or isinstance(first, pd.Series)):
        return True
    if name == "transform" and arguments and _is_of_the_group(call.args[0], first):
        return True
    if name in _OF_A_GROUP and _names(call.func) & _WINDOWS:
        return True
    return any(_FILLING.intersection(_names_in_code(own)) for own in [function, *arguments])


def _is_of_the_group(node: ast.expr, function: Any) -> bool:
    """Say whether a transform only summarises or shifts a group, as `lambda s: s.mean()` does."""
    if isinstance(node, ast.Lambda) and isinstance(node.body, ast.Call):
        method = node.body.func
        is_direct = isinstance(method, ast.Attribute) and isinstance(method.value, ast.Name)
        function = getattr(method, "attr", None) if is_direct else None
    name = function if isinstance(function, str) else getattr(function, "__name__", None)
    return name in _OF_A_GROUP | _TRUSTED | {"size", "nunique"}


def _names(node: ast.AST) -> set[str]:
    return {getattr(part, "id", None) or getattr(part, "attr", "") for part in ast.walk(node)}


def _names_in_code(function: Any, depth: int = _DEPTH_OF_HELPERS) -> Iterator[str]:
    """Yield the names that a function of the user's own mentions, and those of its helpers."""
    function = getattr(function, "pyfunc", None) or getattr(function, "func", function)
    if not (depth and isinstance(function, FunctionType)):
        return
    # A library looks for missing values for its own ends.
    if "-packages" in function.__code__.co_filename:
        yield function.__name__
        return
    pending = [function.__code__]
    while pending:
        code = pending.pop()
        pending += [part for part in code.co_consts if isinstance(part, CodeType)]
        for name in code.co_names:
            yield name
            if isinstance(helper := function.__globals__.get(name), FunctionType):
                yield from _names_in_code(helper, depth - 1)
