"""Columns that sort clusters or rows into groups, such as the arms of a trial."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Integers, Mask
from panelmpl._errors import listing
from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import count_and_rows, is_table, unlabelled_columns
from panelmpl._input.effects import roles_of
from panelmpl._input.sample import Sample
from panelmpl._layout.setup import Setup


class SplitCluster(ValueError):
    """A grouping changes within a cluster."""


@dataclass(frozen=True)
class Grouping:
    """The groups of sandwich errors; by default the clusters. The arrays are as in `Options`.

    If the groups do not hold whole clusters, `split` says so in a sentence.
    """

    nests: Integers | None = None
    row_groups: Integers | None = None
    name: str = ""
    split: str = ""

    @classmethod
    def of_rows(cls, sample: Sample, codes: Integers, name: str) -> "Grouping":
        clusters, nests = sample.groups[sample.modelled], np.full(len(sample.labels), -1)
        nests[clusters] = codes[sample.modelled]
        if (nests[clusters] == codes[sample.modelled]).all():
            return cls(nests, name=name)
        return cls(None, codes, name, f"Errors by {name} split the clusters.")

    @classmethod
    def given(cls, setup: Setup, given: Any) -> "Grouping":
        role, pair = "cov_kwds['groups']", _two_groupings(setup, given)
        names = given if isinstance(given, list | tuple) and len(given) <= 2 else [given]
        names = [own if isinstance(own, str) else getattr(own, "name", None) for own in names]
        name = " and ".join(map(str, names)) if all(names) else ""
        try:
            if pair is None:
                return cls(group_of_each_cluster(setup, given, role)[0], name=name)
            split = "Errors over two groupings split the clusters."
        except SplitCluster as error:
            split = str(error)
        lines = [group_of_each_row(setup, own, role)[0] for own in pair or [given]]
        return cls(None, np.squeeze(lines), name, split)


def group_of_each_cluster(setup: Setup, given: Any, role: str) -> tuple[Integers, pd.Index]:
    """Return each cluster's code, -1 if it has no modelled row, and the groups' labels."""
    sample = setup.layout.sample
    column = _column(setup, given, role)
    coding.reject_near_duplicates(column, column.name)
    (codes, labels), clusters = coding.labels(column), sample.groups[sample.modelled]
    known, groups = codes >= 0, np.full(len(sample.labels), -1)
    groups[clusters[known]] = codes[known]
    _require_known(column, groups[clusters] < 0)
    split = np.unique(clusters[known & (groups[clusters] != codes)])
    if len(split):
        raise SplitCluster(
            f"{column.name!r} changes within the cluster {listing(sample.labels[split])}. "
            f"{role} needs a grouping that holds whole clusters."
        )
    return groups, labels


def group_of_each_row(setup: Setup, given: Any, role: str) -> tuple[Integers, pd.Index]:
    """Return each row's code, -1 if it is not modelled, and the groups' labels."""
    sample = setup.layout.sample
    groups = np.full(len(sample.rows), -1)
    # The visits that a trial's data lack have only what the model filled in, or the subject's own.
    column = _own_column(sample, given) if sample.n_added else _column(setup, given, role)
    if column is None:
        by_cluster, labels = group_of_each_cluster(setup, given, role)
        groups[sample.modelled] = by_cluster[sample.groups[sample.modelled]]
        return groups, labels
    coding.reject_near_duplicates(column, column.name)
    groups[sample.modelled], labels = coding.labels(column)
    _require_known(column, groups[sample.modelled] < 0)
    return groups, labels


def _two_groupings(setup: Setup, given: Any) -> list[Any] | None:
    """Split two names, or a frame or an array with two columns."""
    if is_table(given):
        return columns if len(columns := unlabelled_columns(given)) == 2 else None
    if isinstance(given, pd.DataFrame):
        return [column for _, column in given.items()] if given.shape[1] == 2 else None
    if isinstance(given, np.ndarray):
        return list(given.T) if given.shape[1:] == (2,) else None
    is_pair = isinstance(given, list | tuple) and len(given) == 2 != len(setup.layout.sample.index)
    return list(given) if is_pair else None


def _require_known(column: pd.Series, unknown: Mask) -> None:
    if unknown.any():
        raise ValueError(
            f"{column.name!r} is missing in {count_and_rows(column.index, unknown)}. Fill it in."
        )


def _column(setup: Setup, given: Any, role: str) -> pd.Series:
    sample = setup.layout.sample
    # Without the user's frame, the model still has the columns of its formulas, and its lags.
    is_built = setup.frame is None or (isinstance(given, str) and given not in setup.frame)
    if is_built and (column := _own_column(sample, given)) is not None:
        return column
    return setup.columns(given, sample.rows[sample.modelled]).resolve(given, role)


def _own_column(sample: Sample, name: Any) -> pd.Series | None:
    factors = sample.specification.factors
    if not isinstance(name, str):
        return None
    arguments = sample.specification.arguments
    sets = zip(roles_of("absorb", arguments), sample.given_sets, strict=True)
    for role, (codes, labels) in [("groups", (sample.groups, sample.labels)), *sets]:
        if name == arguments[role]:
            return pd.Series(labels[codes[sample.modelled]], name=name)
    if sample.slopes is not None and name in sample.specification.slopes:
        line = sample.slopes[sample.specification.slopes.index(name)]
        return pd.Series(line[sample.modelled], name=name)
    if name in sample.variables:
        return pd.Series(sample.variables[name][sample.modelled], name=name)
    if name not in factors or not factors[name].expression.is_plain:
        return None
    values, levels = sample.values[name][..., sample.modelled], factors[name].levels
    return pd.Series(
        values[0] if levels is None else pd.Categorical.from_codes(values, levels), name=name
    )
