"""Move each cluster's rows into one part. Which part depends only on its label."""

from __future__ import annotations

import math
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from panelmpl._arrays import Array
from panelmpl._divided.recipe import Recipe
from panelmpl._divided.tasks import PerPart
from panelmpl._errors import held_warnings
from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import Columns
from panelmpl._layout.rows import cluster_keys

# A part has about this many cells, counting those that a fit needs beside the design.
PART_CELLS, _CELLS_BESIDE = 25_000_000, 25
# A column with more values than this is taken as no factor.
_MOST_LEVELS = 500


def into_parts(data: Any, recipe: Recipe) -> tuple[PerPart, int]:
    """Return the parts' frames and the number of rows. A cluster's rows keep their order."""
    groups = recipe.arguments["groups"]
    if not groups:
        raise TypeError("Pass groups, the name of the column that holds each row's cluster.")
    labels = [groups] if isinstance(groups, str) else list(groups)
    # A mistake in a name is best told while all the columns are there.
    for name in labels:
        Columns(make_meta(data))[name]
    used = [name for name in data.columns if str(name) in recipe.text]
    data = _with_known_categories(data[used], labels)
    discrete = [name for name in used if name not in labels and _may_be_factor(data[name], recipe)]
    surveys = PerPart(data[discrete or used[:1]].to_delayed()).gather(_survey)
    n_rows, width = sum(count for count, _ in surveys), _CELLS_BESIDE
    for name in discrete:
        levels = set().union(*(found[name] for _, found in surveys))
        width += len(levels) - 2 if 2 < len(levels) <= _MOST_LEVELS else 0
    count = max(math.ceil(n_rows * width / PART_CELLS), 1)
    join = partial(_join, labels if count > 1 else [])
    return PerPart(data.to_delayed()).regrouped(partial(_split, labels, count), count, join), n_rows


def _may_be_factor(column: Any, recipe: Recipe) -> bool:
    name, absorbed = str(column.name), str(recipe.arguments.get("absorb"))
    is_time = name == recipe.arguments.get("time") and "event(" in recipe.text
    return (
        column.dtype.kind not in "fiu" or f"C({name}" in recipe.text or name in absorbed or is_time
    )


def _with_known_categories(data: Any, labels: list[str]) -> Any:
    """Partitions that were read from files have categories of their own."""
    kinds = {n: d for n, d in data.dtypes.items() if isinstance(d, pd.CategoricalDtype)}
    unknown = [name for name in kinds if not data[name].cat.known]
    data = data.astype({name: object for name in unknown if name in labels})
    if unknown := [name for name in unknown if name not in labels]:
        found = PerPart(data[unknown].to_delayed()).gather(attrgetter("dtypes"))
        for name in unknown:
            kind = _common_type(name, [own[name] for own in found])
            data[name] = data[name].cat.set_categories(kind.categories, ordered=kind.ordered)
    return data


def _common_type(name: str, kinds: list[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """Dask's own union loses the order, which an ordered response and a reference level need."""
    fullest = max(kinds, key=lambda kind: len(kind.categories))
    order = fullest.categories
    if not fullest.ordered:
        return pd.CategoricalDtype(order[:0].append([own.categories for own in kinds]).unique())
    if any(list(order[order.isin(own.categories)]) != list(own.categories) for own in kinds):
        raise ValueError(
            f"The partitions do not agree on the order of the categories of {name!r}. Give it with "
            f"data[{name!r}].cat.set_categories([lowest, ..., highest], ordered=True)."
        )
    return fullest


def _survey(frame: pd.DataFrame) -> tuple[int, dict[Any, set[Any]]]:
    distinct = {name: column.dropna().unique() for name, column in frame.items()}
    return len(frame), {name: set(own[: _MOST_LEVELS + 1]) for name, own in distinct.items()}


def _keys_of_rows(frame: pd.DataFrame, groups: list[str]) -> Array:
    column = Columns(frame).resolve_labels(groups, "groups")
    if column.dtype.kind in "iu":
        return cluster_keys(pd.Index(column))
    with held_warnings():
        codes, labels = coding.labels(column)
    return np.asarray(np.append(cluster_keys(labels), np.uint64(0))[codes])


def _split(groups: list[str], count: int, frame: pd.DataFrame) -> list[pd.DataFrame]:
    if count == 1 or frame.empty:
        return [frame] * count
    parts = (_keys_of_rows(frame, groups) >> np.uint64(32)).astype(np.int64) * count >> 32
    order = np.argsort(parts.astype(np.min_scalar_type(count)), kind="stable")
    ends = np.cumsum(np.bincount(parts, minlength=count))
    return [frame.take(rows) for rows in np.split(order, ends[:-1])]


def _join(groups: list[str], pieces: list[pd.DataFrame]) -> pd.DataFrame:
    """Every pass over a part is quicker if its rows are sorted into their clusters."""
    frame = pd.concat([piece for piece in pieces if len(piece)] or pieces[:1])
    if not groups:
        return frame
    with held_warnings():
        codes = coding.labels(Columns(frame).resolve_labels(groups, "groups"))[0]
    return frame.take(np.argsort(codes, kind="stable"))
