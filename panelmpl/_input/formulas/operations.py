"""One operation of an expression, guarded against the ways in which Python is quietly wrong.

Integers wrap around, `^` is no power, and True + True is True.
"""

import ast
from collections.abc import Callable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Mask
from panelmpl._input.columns.plain import plain

# Evaluates the operation with some of its operands replaced.
Operation = Callable[[Mapping[str, Any]], Any]


def as_operand(value: Any) -> Any:
    """Return row values with numbers of full width, and flags that can be missing."""
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
        value = plain(pd.Series(value)).array
        is_numbers = _kind(value) == "O" and all(isinstance(item, Real) for item in value)
        value = (
            value if _is_nullable_flag(value) else np.asarray(value, float if is_numbers else None)
        )
    if isinstance(value, pd.Series):
        value = plain(value)
    kind, size = _kind(value), getattr(getattr(value, "dtype", None), "itemsize", 8)
    if kind in "iu" and not (kind == "u" and size == 8 and (value >= 2**63).any()):
        return value.astype(np.int64)
    # Other single-precision numbers stay, so that `x == 0.1` and their rounding show as they are.
    return value.astype(float) if kind == "f" and size < 8 and not (value % 1 > 0).any() else value


def agree(first: Any, second: Any) -> Mask:
    """Say in which rows two results are the same but for rounding, or both missing."""
    first, second = (pd.DataFrame(np.asarray(value)) for value in (first, second))
    if first.shape != second.shape:
        return np.zeros(len(first), dtype=bool)
    try:
        one, two = (frame.to_numpy(float, na_value=np.nan) for frame in (first, second))
        scale = np.abs(one).max(initial=0.0, where=np.isfinite(one))
        same = np.isclose(one, two, 1e-9, 1e-12 * scale, equal_nan=True)
    except (TypeError, ValueError):
        same = first.astype(str).eq(second.astype(str)) | (first.isna() & second.isna())
    return np.asarray(np.all(np.asarray(same), axis=1))


def check_operator(node: ast.expr, sides: list[Any]) -> None:
    """Refuse bitwise operators on anything but flags, and sums that would act as `or`."""
    operator = getattr(node, "op", None)
    if isinstance(node, ast.Compare) and len(node.ops) > 1:
        raise ValueError("each comparison needs its own parentheses, as in I((x > 0) & (z < 1))")
    if isinstance(operator, ast.BitXor | ast.BitOr | ast.BitAnd):
        is_bit_mask = isinstance(operator, ast.BitAnd) and any(map(np.isscalar, sides))
        if not is_bit_mask and any(_kind(side) in "iuf" and not _is_flag(side) for side in sides):
            raise ValueError(
                "in Python ^ is no power, so write I(age**2)"
                if isinstance(operator, ast.BitXor)
                else "| and & join flags, as in I((x > 0) | (z > 0)). Pass the clusters as groups="
            )
    if isinstance(operator, ast.Invert) and _kind(sides[0]) in "iu" and _is_flag(sides[0]):
        raise ValueError("~ turns 0 and 1 into -1 and -2. Write (1 - flag)")
    adds_flags = isinstance(operator, ast.Add) and all(_kind(side) == "b" for side in sides)
    if adds_flags and (sides[0] & sides[1]).any():
        raise ValueError("True + True is True here, not 2. Write 1 * a + 1 * b, or a | b")


def attempt(operation: Operation, operands: Mapping[str, Any]) -> tuple[Any, Mask | bool, set[str]]:
    """Return the result, the rows where missing flags matter if it fails on them, and those."""
    try:
        return operation({}), False, set()
    except (TypeError, ValueError):
        flags = {name: value for name, value in operands.items() if _is_nullable_flag(value)}
        if not flags:
            raise
    low, high = (
        operation({name: value.fillna(fill).astype(bool) for name, value in flags.items()})
        for fill in (False, True)
    )
    return low, ~agree(low, high), set(flags)


def without_wrapping(operation: Operation, operands: Mapping[str, Any], result: Any) -> Any:
    """Return the result in floats if they disagree with it, unless exact integers agree."""
    integers = {name: value for name, value in operands.items() if _kind(value) in "iu"}
    if not integers or _kind(result) not in "iufb":
        return result
    with suppress(Exception):
        floats = operation({name: value.astype(float) for name, value in integers.items()})
        if not agree(result, floats).all():
            with suppress(Exception):
                exact = operation({name: value.astype(object) for name, value in integers.items()})
                floats = result if agree(result, exact).all() else floats
            return floats
    return result


def masked(value: Any, rows: Mask, index: pd.Index) -> Any:
    if not rows.any():
        return value
    if np.ndim(value) == 2:
        return np.where(rows[:, None], np.nan, value)
    column = pd.Series(getattr(value, "array", value), index)
    return (column.astype("boolean") if column.dtype == bool else column).mask(rows)


def _kind(value: Any) -> str:
    return str(
        getattr(np.asarray(value) if np.isscalar(value) else value, "dtype", np.dtype("O")).kind
    )


def _is_flag(value: Any) -> bool:
    return bool(_kind(value) in "iufb" and np.all((value == 0) | (value == 1) | pd.isna(value)))


def _is_nullable_flag(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.BooleanDtype)
