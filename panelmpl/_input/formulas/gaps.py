"""Which rows of an operation's result are missing.

A row is missing if any operand is, unless the formula's text shows that the operation fills it.
The result cannot show that, since NaN fails every comparison and so passes for an ordinary value.
The text says nothing of what a function of the user's does, so that must keep its gaps.
"""

import ast
import builtins
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy.builtins

from panelmpl._arrays import Mask

_FILLING = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"),
    *("fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmax", "fmin"),
}
_SKIPPING = {"nanmean", "nanmedian", "nansum", "nanmax", "nanmin"}
_FILLERS, _SWITCHES = {"na", "na_value", "na_option", "fill_value"}, {"dummy_na", "skipna"}
# Their value in a row is not made from that row's own, or they keep its gap.
_TRUSTED = {"shift", "roll", "replace"}
_WINDOWS = {"rolling", "expanding", "ewm"}
_OF_A_GROUP = {"mean", "median", "min", "max", "sum", "std", "var", "count", "first", "last"}
_CHOOSING = {"where", "mask", "select"}
_LIBRARIES, _BY_BARE_NAME = ("numpy", "pandas", "scipy", "math"), (np, pd, patsy.builtins, builtins)

Evaluate = Callable[[ast.expr], Any]
# What becomes of the values that a function of the user's gives for missing inputs.
OwnFills = Literal["refused", "dropped", "kept"]


def gaps_in(value: Any) -> Mask:
    missing = np.asarray(pd.isna(value))
    return np.asarray(missing.any(axis=1) if missing.ndim == 2 else missing)


def unfilled(
    node: ast.expr,
    operands: Mapping[str, Any],
    result: Any,
    evaluate: Evaluate,
    scope: Mapping[str, Any],
    own_fills: OwnFills,
) -> Mask:
    """Return the rows to which the operation gave a value that it did not have."""
    gaps = {name: own for name, value in operands.items() if (own := gaps_in(value)).any()}
    unknown = np.zeros(len(result), dtype=bool)
    if not gaps:
        return unknown
    own_function = next(_functions_of_the_user(node, scope), None)
    filled = np.any(list(gaps.values()), axis=0) & ~gaps_in(result)
    if own_function and own_fills != "refused":
        return np.asarray(filled & (own_fills == "dropped"))
    if own_function and filled.any():
        raise ValueError(
            f"{own_function}() returns values where its input is missing, and they may or may "
            "not be meant. Compute the column beforehand, with NaN in the rows that have no value."
        )
    for part in _needed(node, result, evaluate):
        for name in _names(part) & gaps.keys():
            unknown |= gaps[name]
    if isinstance(result, np.ndarray) and result.dtype.kind == "U" and result.ndim == 1:
        # Among text, NumPy spells a gap out.
        unknown |= filled & (result == "nan")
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
    is_filled = name in _FILLING | _SKIPPING | _TRUSTED or _is_told_to_fill(node, evaluate)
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
    return bool(_names(call) & _FILLING)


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


def _functions_of_the_user(node: ast.AST, scope: Mapping[str, Any]) -> Iterator[str]:
    """Yield the functions named in `node` that are neither the libraries' nor a column's own."""
    if not isinstance(node, ast.Name | ast.Attribute):
        for child in ast.iter_child_nodes(node):
            yield from _functions_of_the_user(child, scope)
        return
    root, *attributes = ast.unparse(node).split(".")
    if not all(map(str.isidentifier, [root, *attributes])):
        yield from _functions_of_the_user(getattr(node, "value", ast.Pass()), scope)
        return
    named = None if root == "Q" else scope.get(root)
    if isinstance(named, ModuleType) and named.__name__.split(".")[0] in _LIBRARIES:
        return
    for attribute in attributes:
        named = getattr(named, attribute, None)
    name = getattr(named, "__name__", "")
    if callable(named) and not any(getattr(own, name, None) is named for own in _BY_BARE_NAME):
        yield ast.unparse(node)
