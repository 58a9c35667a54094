"""Recognise an outcome that happens once, or a state that is never left.

A subject's own intercept cannot be fitted then: the event is in the last row by construction, so
any covariate that drifts seems to cause it. Rows are taken in the order of `time`, or else of the
input. Matched sets may list the case last too, so the order alone proves nothing.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy import special

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._checks.base import Case, Verdict
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._errors import EstimationError
from panelmpl._estimators.findings import Kind
from panelmpl._input.sample import Sample
from panelmpl._layout.data import Data
from panelmpl._layout.layout import Layout

_MOST_ROWS = 20_000
# A pattern must hold in all but this share of cases, where chance would have broken it this often.
_EXCEPTIONS, _LEAST_EVIDENCE = 0.02, 12
_CRITICAL, _FEWEST_CENSORED = 4.0, 5
_REMEDY = (
    "Fit a survival model, such as StratCox, to the rows up to the event. Give it each row's start "
    "as entry=, and as groups wider units than subjects, such as centres."
)


def check_single_event(case: Case) -> Iterator[Verdict]:
    if problem := single_event(case.layout):
        yield Verdict(Kind.SINGLE_EVENT, problem, _REMEDY)
    elif _applies(case.layout):
        yield Verdict()


def single_event(layout: Layout) -> str:
    """Return the problem, if there is one."""
    if "single event" not in layout.memo:
        layout.memo["single event"] = (
            _Histories.of(layout.sample).sign() if _applies(layout) else ""
        )
    if not (sign := layout.memo["single event"]):
        return ""
    return (
        f"{layout.description.specification.response!r} {sign}. Such an outcome cannot be fitted "
        "with an intercept for each subject: whatever drifts with time seems to cause it."
    )


@contextmanager
def naming_the_cause(data: Data) -> Iterator[None]:
    """Time itself separates such an outcome, and removing it would be the wrong remedy."""
    try:
        yield
    except EstimationError:
        if problem := data.on_pilot(single_event):
            raise EstimationError(f"No finite estimate exists. {problem} {_REMEDY}") from None
        raise


def _applies(layout: Layout) -> bool:
    """Counts of 0 and 1 are a common form for survival data."""
    if "rate" in layout.family.ratios:
        return bool(layout.sample.response[layout.rows].max() == 1)
    return layout.family.is_discrete and layout.sample.trials is None


@dataclass(frozen=True)
class _Histories:
    """The observed rows of some clusters, in order."""

    sample: Sample
    rows: Integers
    clusters: Clusters
    response: Array

    @classmethod
    def of(cls, sample: Sample) -> "_Histories":
        is_seen = ~np.isnan(sample.response) & (sample.groups >= 0)
        chosen = Clusters(np.bincount(sample.groups[is_seen])).thinned(_MOST_ROWS)
        rows = np.flatnonzero(is_seen)[chosen[sample.groups[is_seen]]]
        times = rows if sample.periods is None else sample.periods[rows]
        rows = rows[np.lexsort((times, sample.groups[rows]))]
        sizes = np.bincount(sample.groups[rows])
        return cls(sample, rows, Clusters(sizes[sizes > 0]), sample.response[rows])

    def sign(self) -> str:
        once = "happens at most once in a cluster, whose rows end there"
        later = np.delete(np.arange(len(self.rows)), self.clusters.starts)
        steps = self.response[later] - self.response[later - 1]
        rises, falls = (steps > 0).sum(), (steps < 0).sum()
        is_event = self._single_events()
        if is_event is not None and self._events_cut_rows_short(is_event):
            return once
        if rises + falls < _LEAST_EVIDENCE or min(rises, falls) > _EXCEPTIONS * (rises + falls):
            return ""
        has_time = self.sample.periods is not None
        if is_event is None:
            is_in_time = has_time or self._drifts(later, steps != 0)
            return f"never {'falls' if rises > falls else 'rises'} within a cluster" * is_in_time
        with_event, without = self._sizes_by(is_event)
        # A matched set that has lost its case is shorter than the others.
        is_censored = len(without) >= _FEWEST_CENSORED and without.mean() >= with_event.mean()
        is_followed = has_time and with_event.std() > 0
        if is_censored or is_followed:
            return once
        return once * (bool(has_time or with_event.std() > 0) and self._drifts(later, steps != 0))

    def _single_events(self) -> Mask | None:
        """Mark the rows with the rarer response, if no cluster has several."""
        values, counts = np.unique(self.response, return_counts=True)
        if len(values) != 2:
            return None
        is_event = self.response == values[int(counts[1] <= counts[0])]
        totals = self.clusters.sum(1.0 * is_event)
        return is_event if (totals > 1).sum() <= _EXCEPTIONS * (totals > 0).sum() else None

    def _sizes_by(self, is_event: Mask) -> tuple[Integers, Integers]:
        has_event = self.clusters.max(is_event)
        return self.clusters.sizes[has_event], self.clusters.sizes[~has_event]

    def _events_cut_rows_short(self, is_event: Mask) -> bool:
        """If events could recur, longer clusters would have more. This holds in any order."""
        with_event, without = self._sizes_by(is_event)
        if min(len(with_event), len(without)) < _FEWEST_CENSORED:
            return False
        noise = self.clusters.sizes.std() * np.sqrt(1 / len(with_event) + 1 / len(without))
        expected_repeats = special.bdtrc(1, self.clusters.sizes, is_event.mean()).sum()
        is_shorter = without.mean() - with_event.mean() > _CRITICAL * noise
        return bool(is_shorter and expected_repeats >= _LEAST_EVIDENCE)

    def _drifts(self, later: Integers, is_change: Mask) -> bool:
        """Say whether a covariate moves one way, both where the response changes and elsewhere.

        If the rows were merely sorted, it would fall back at each change.
        """
        for values in self.sample.values.values():
            for line in np.atleast_2d(values)[:, self.rows]:
                moves = np.sign(np.nan_to_num(line[later] - line[later - 1]))
                steady, changing = moves[~is_change], moves[is_change]
                # The signs of successive steps in a random order vary a third as much as coins.
                is_plain = abs(steady.sum()) > _CRITICAL * np.linalg.norm(steady) / np.sqrt(2)
                if is_plain and steady.sum() * changing.sum() > 0:
                    return True
        return False
