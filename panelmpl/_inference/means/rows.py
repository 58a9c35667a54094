"""The rows over which means are taken: every subject at every visit, or every subject once."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._families.survival.follow_up.histories import Histories
from panelmpl._families.survival.lifetime import Times
from panelmpl._inference.analysis import Analysis
from panelmpl._input.columns import coding
from panelmpl._input.formulas.design import build
from panelmpl._input.sample import Sample
from panelmpl._input.time.complete import donor_rows
from panelmpl._layout.groupings import column_of_all_rows
from panelmpl._layout.rows import observations, sort_into_clusters

_INCOMPLETE = (
    "Some clusters have no row at some values of {0}, and their covariates there are not known. "
    "Each mean is over those that have one."
)


def first_rows(analysis: Analysis) -> Mask:
    """Mark each subject's first row, and then all its rows up to its first event."""
    sample, design = analysis.setup.layout.sample, analysis.description.design
    marks = np.array([sample.modelled, sample.modelled])
    if sample.entry is not None:
        rows = sort_into_clusters(sample, np.flatnonzero(sample.modelled))[0]
        y, columns = Times.of(observations(sample, rows)), build(design, sample.values, rows)
        location = analysis.fit.params[: len(design)] @ np.nan_to_num(columns)
        histories = Histories(y, location, Histories.recur(y))
        marks[:, rows] = histories.is_first, histories.earlier_sum(y.event) == 0
    return marks


class Population:
    """The model's `sample`, perhaps with more rows, of which those `chosen` count.

    `codes` has their values in each of the `by` columns, or -1, and `labels` names those.
    """

    def __init__(self, analysis: Analysis, by: list[Any]) -> None:
        layout, self._description = analysis.setup.layout, analysis.description
        self.sample, self.notes = layout.sample, list[str]()
        pairs = [coding.labels(column_of_all_rows(analysis.setup, own, "by")) for own in by]
        self.codes, self.labels = [own for own, _ in pairs], [own for _, own in pairs]
        if layout.family.is_censored:
            self.chosen = np.flatnonzero(first_rows(analysis)[0])
        else:
            if self._description.total is None:
                self._add_missed_visits()
            self.chosen = np.flatnonzero(self._are_known())
        groups, own = self.sample.groups, self.sample.row_weights
        weights = np.ones(len(groups)) if layout.weights is None else layout.weights[groups]
        self.weights = np.nan_to_num(weights if own is None else weights * own)

    def _are_known(self) -> Mask:
        sample = self.sample
        columns = build(self._description.design, sample.values, np.arange(len(sample.groups)))
        is_known = np.isfinite(columns).all(axis=0) & np.isfinite(sample.offset)
        is_known &= (np.array([sample.groups, *self.codes]) >= 0).all(axis=0)
        if sample.specification.events:
            # A row that was left out for want of controls has no effect of its own.
            is_known &= sample.modelled | np.isnan(sample.response)
        return np.asarray(is_known)

    def _add_missed_visits(self) -> None:
        """Any column that looks like a schedule will do, if it or the subject sets all the rest."""
        sample = self.sample
        placed = np.flatnonzero(sample.groups >= 0)
        longest = np.bincount(sample.groups[placed]).max()
        own = (line for values in sample.values.values() for line in np.atleast_2d(values))
        for k, column in enumerate([*self.codes, *sample.absorbed, *own]):
            if len(pd.unique(column[:2000])) > 2 * longest:
                continue
            is_unknown = np.isnan(column) if column.dtype.kind == "f" else column < 0
            visits, times = pd.factorize(np.where(is_unknown, np.nan, column))
            if (lacking := _lacking(sample.groups, visits, len(times), longest)) is None:
                continue
            if not len(lacking[0]) or self._extend(visits, *lacking):
                return
            if k < len(self.codes):
                self.notes.append(_INCOMPLETE.format(self.labels[k].name))

    def _extend(self, visits: Integers, subjects: Integers, missed: Integers) -> bool:
        sample = self.sample
        if sample.row_weights is not None or sample.specification.n_lags:
            return False

        def extended(column: Any, is_coded: bool = False) -> Any:
            known = pd.Series(column).where(column >= 0) if is_coded else pd.Series(column)
            for key, new in [(sample.groups, subjects), (visits, missed)]:
                if (donors := donor_rows(known, key)) is not None and (donors[new] >= 0).all():
                    return column[np.append(np.arange(len(key)), donors[new])]
            raise LookupError

        def of_factor(values: Array) -> Any:
            return (
                extended(values, True) if values.ndim == 1 else np.array([*map(extended, values)])
            )

        try:
            codes = [extended(own, True) for own in self.codes]
            self.sample = _padded(
                sample,
                subjects,
                values={code: of_factor(own) for code, own in sample.values.items()},
                variables={name: extended(own) for name, own in sample.variables.items()},
                offset=extended(sample.offset),
                absorbed=[extended(own, True) for own in sample.absorbed],
                slopes=None if sample.slopes is None else of_factor(sample.slopes),
            )
        except LookupError:
            return False
        self.codes = codes
        self.notes.append(f"That includes {len(subjects)} missed visits which the data lack.")
        return True


def _lacking(
    groups: Integers, visits: Integers, count: int, longest: int
) -> tuple[Integers, Integers] | None:
    """Return the pairs of a cluster and a visit that have no row, if `visits` are a schedule."""
    rows = np.flatnonzero((groups >= 0) & (visits >= 0))
    if not 1 < count <= 2 * longest or (groups.max() + 1) * count > 20 * len(groups):
        return None
    seen = np.bincount(groups[rows] * count + visits[rows], minlength=(groups.max() + 1) * count)
    seen = seen.reshape(-1, count)
    if seen.max() > 1:
        return None
    subjects, missed = np.nonzero((seen == 0) & seen.any(axis=1, keepdims=True))
    return subjects, missed


def _padded(sample: Sample, subjects: Integers, **fields: Any) -> Sample:
    """Return a sample that serves only to be predicted for."""
    more = 0, len(subjects)
    return replace(
        sample,
        rows=np.pad(sample.rows, more),
        groups=np.append(sample.groups, subjects),
        response=np.pad(sample.response, more, constant_values=np.nan),
        modelled=np.pad(sample.modelled, more),
        n_added=sample.n_added + len(subjects),
        **fields,
    )
