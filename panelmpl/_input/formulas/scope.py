"""An expression's syntax, and what it takes from the caller's scope: settings, code or data."""

import ast
import threading
from collections.abc import Mapping
from datetime import date, timedelta, tzinfo
from numbers import Number
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._input.columns.frames import is_table

# Some releases of Python 3.11 raise SystemError if two threads parse at once, as Dask's do.
_ONE_AT_A_TIME = threading.RLock()


def tree_of(code: str) -> ast.expr:
    with _ONE_AT_A_TIME:
        return ast.parse(code, mode="eval").body


MOST_CONSTANTS = 50
_SCALARS = (Number, str, bytes, np.generic, date, timedelta, tzinfo, pd.Period, pd.Interval)
_TOOLS = ("patsy.contrasts", "scipy.stats._continuous_distns", "scipy.stats._discrete_distns")


def is_code(value: Any) -> bool:
    """Say whether this is saved by its name, or is one of the libraries' own tools."""
    if isinstance(value, BuiltinFunctionType):  # A method of an array would bring the array.
        return value.__self__ is None or isinstance(value.__self__, ModuleType)
    return isinstance(value, ModuleType | FunctionType | type | np.ufunc) or (
        type(value).__module__.startswith(_TOOLS) or type(value) is type(np.where)
    )


def is_setting(value: Any) -> bool:
    """Only what is known to hold no rows is a setting: code, a scalar, or a few scalars."""
    if value is None or isinstance(value, _SCALARS) or is_code(value):
        return True
    if isinstance(value, pd.Series):  # A short one is a table to look values up in.
        return len(value) <= MOST_CONSTANTS and is_setting(value.to_dict())
    if type(value) is dict:
        return is_setting(list(value)) and is_setting(list(value.values()))
    is_array = type(value) is np.ndarray and value.dtype.names is None
    if is_array or type(value) in (list, tuple, set, frozenset, range):
        items = np.atleast_1d(value) if is_array else value
        return len(items) <= MOST_CONSTANTS and all(map(is_setting, items))
    return False


def is_frame(value: Any) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame) or is_table(value)


def holds_rows(value: Any, n_rows: int) -> bool:
    """Say whether this has a value for each row."""
    if isinstance(value, Mapping):
        return any(holds_rows(item, n_rows) for item in value.values())
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (n_rows,)
