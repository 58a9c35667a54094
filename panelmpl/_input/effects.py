"""Read `absorb` and `slopes`, each of which may stand for several columns.

Each column gets a role of its own, such as "absorb" and "absorb 2", and is read like any other.
"""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._input.columns.frames import Columns, is_table, unlabelled_columns

KINDS = "absorb", "slopes"
_MOST_COLUMNS = 20


def with_a_role_each(given: Mapping[str, Any], data: Columns) -> dict[str, Any]:
    roles = {role: value for role, value in given.items() if role not in KINDS}
    for kind in KINDS:
        for k, value in enumerate(_columns(given.get(kind), data), start=1):
            role = kind if k == 1 else f"{kind} {k}"
            roles[role] = _combination(value, data) if kind == "absorb" else value
    return roles


def roles_of(kind: str, roles: Iterable[str]) -> list[str]:
    return [role for role in roles if role.split()[0] == kind]


def holds_labels(role: str) -> bool:
    """Say whether several columns may be given, each combination of which is one label."""
    return role.endswith(("groups", "subjects")) or role.startswith("absorb")


def name_of(labels: pd.Index) -> str:
    return ":".join(map(str, labels.names))


def one_stratum(index: pd.Index) -> pd.Series:
    """Return the clusters of a survival model that was given no `groups`."""
    return pd.Series(0, index, name="no strata")


def _columns(given: Any, data: Columns) -> list[Any]:
    if given is None:
        return []
    if is_table(given):
        return unlabelled_columns(given)
    if isinstance(given, pd.DataFrame):
        return [column for _, column in given.items()]
    if isinstance(given, np.ndarray) and given.ndim == 2:
        return list(given.T)
    if not isinstance(given, list | tuple):
        return [given]
    # A list with an entry for each row is one column, unless its entries plainly are columns.
    are_columns = all(
        own.split(":")[0] in data if isinstance(own, str) else np.shape(own) == (len(data.frame),)
        for own in given
    )
    is_short = len(given) != len(data.frame) and not any(isinstance(own, Real) for own in given)
    return list(given) if are_columns or (is_short and len(given) < _MOST_COLUMNS) else [given]


def _combination(given: Any, data: Columns) -> Any:
    if not isinstance(given, str) or given in data or ":" not in given or "(" in given:
        return given
    names = [name.strip() for name in given.split(":")]
    for name in (name for name in names if name not in data):
        raise ValueError(data.no_such_column(name))
    return names
