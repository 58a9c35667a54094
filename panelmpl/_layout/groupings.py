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
from panelmpl._input.time.complete import donor_rows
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
    column = _column(setup, given, role, sample.modelled)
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
    groups, column = np.full(len(sample.rows), -1), column_of_all_rows(setup, given, role)
    groups[sample.modelled], labels = coding.labels(column[sample.modelled])
    return groups, labels


def column_of_all_rows(setup: Setup, given: Any, role: str) -> pd.Series:
    """Return a column that every modelled row has. A missed visit's may be set by its subject."""
    sample, everyone = setup.layout.sample, slice(None)
    column = _column(setup, given, role, everyone)
    # A visit that a trial's data lack is in the user's frame as its subject's last row.
    is_given = np.arange(len(column)) < len(column) - sample.n_added
    source = np.where(is_given & column.notna().to_numpy(), np.arange(len(column)), -1)
    if (lacks := (source < 0) & np.isnan(sample.response)).any():
        visits = np.broadcast_to(-1 if sample.periods is None else sample.periods, len(source))
        for key in (sample.groups, pd.factorize(visits)[0]):
            if (donors := donor_rows(column.where(is_given), key)) is not None:
                source = np.where(lacks & (source < 0) & (key >= 0), donors[key], source)
        column = column.reset_index(drop=True).reindex(source).set_axis(column.index)
        if (source < 0).any() and (own := _own_column(sample, given, everyone)) is not None:
            column = column if own.count() <= column.count() else own
    coding.reject_near_duplicates(column, column.name)
    remedy = " A visit that has no row takes only what its subject or its time sets."
    _require_known(
        column, column.isna().to_numpy() & sample.modelled, remedy * bool(sample.n_added)
    )
    return column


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


def _require_known(column: pd.Series, unknown: Mask, more: str = "") -> None:
    if unknown.any():
        raise ValueError(
            f"{column.name!r} is missing in {count_and_rows(column.index, unknown)}. Fill it in."
            f"{more}"
        )


def _column(setup: Setup, given: Any, role: str, rows: Mask | slice) -> pd.Series:
    sample = setup.layout.sample
    # Without the user's frame, the model still has the columns of its formulas, and its lags.
    is_built = setup.frame is None or (isinstance(given, str) and given not in setup.frame)
    if is_built and (column := _own_column(sample, given, rows)) is not None:
        return column
    return setup.columns(given, sample.rows[rows]).resolve(given, role)


def _own_column(sample: Sample, name: Any, rows: Mask | slice) -> pd.Series | None:
    if not isinstance(name, str):
        return None
    spec = sample.specification
    sets = zip(roles_of("absorb", spec.arguments), sample.given_sets, strict=True)
    for role, (codes, labels) in [("groups", (sample.groups, sample.labels)), *sets]:
        if name == spec.arguments.get(role):
            return pd.Series(labels, name=name).reindex(codes[rows]).reset_index(drop=True)
    if sample.slopes is not None and name in spec.slopes:
        return pd.Series(sample.slopes[spec.slopes.index(name), rows], name=name)
    if name in sample.variables:
        return pd.Series(sample.variables[name][rows], name=name)
    for code, factor in spec.factors.items():
        if factor.expression.is_plain and name == factor.expression.code:
            return column_of_factor(sample, code)[rows].rename(name).reset_index(drop=True)
    return None


def column_of_factor(sample: Sample, code: str) -> pd.Series:
    values, levels = sample.values[code], sample.specification.factors[code].levels
    return pd.Series(values[0] if levels is None else pd.Categorical.from_codes(values, levels))
