"""A trial's schedule: every subject gets a row at every visit, whether or not the data have one."""

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import Columns, reject_missing
from panelmpl._input.time.complete import donor_rows, grid_of_rows
from panelmpl._input.time.periods import Clock, numbered

_NEVER = "no visit attended"
_LATE = "before a late start"
_RETURNED = "missed visit before a return"


class Scheduled(Columns):
    """The rows of `given`, then one for each visit that a subject lacks.

    Where the response is missing, a column is filled in if the subject or the visit sets it.
    An added row takes its place in the input, and its label, from the subject's last row.
    """

    def __init__(self, given: Columns, groups: pd.Series, time: pd.Series, unseen: Mask) -> None:
        self._given, self.n_given = given, len(given.index)
        subject, (visit, self.schedule) = coding.labels(groups)[0], _visits(time)
        placed = np.flatnonzero((subject >= 0) & (visit >= 0))
        _require_a_schedule(subject[placed], len(self.schedule), time.name)
        source = grid_of_rows(
            subject[placed], visit[placed], given.index[placed], groups.name, time.name
        )
        new_subject, new_visit = np.divmod(np.flatnonzero(source < 0), visit[placed].max() + 1)
        last_row = np.full(subject.max() + 1, -1)
        last_row[subject[placed]] = placed
        is_known = last_row[new_subject] >= 0
        self._subject = np.append(subject, new_subject[is_known])
        self.visit = np.append(visit, new_visit[is_known])
        self._to_fill = np.append(unseen, np.ones(is_known.sum(), dtype=bool))
        self._to_fill &= (self._subject >= 0) & (self.visit >= 0)
        own = np.append(np.arange(self.n_given), last_row[new_subject[is_known]])
        super().__init__(
            given.frame, own if given.rows is None else given.rows[own], given.by_position
        )

    def __contains__(self, name: object) -> bool:
        return name in self._given

    def __getitem__(self, name: object) -> pd.Series:
        if name not in self._plain:
            self._plain[name] = self.filled(self._given[name])
        return self._plain[name]

    def filled(self, column: pd.Series, by_visit: bool = True) -> pd.Series:
        rows = np.full(len(self.index), -1)
        rows[: self.n_given] = np.where(column.isna(), -1, np.arange(self.n_given))
        for key in (self._subject, self.visit)[: 1 + by_visit]:
            donors = donor_rows(column, key[: self.n_given])
            if donors is not None:
                rows = np.where((rows < 0) & self._to_fill, donors[key], rows)
        return column.reset_index(drop=True).reindex(rows).set_axis(self.index)

    @property
    def visit_labels(self) -> list[str]:
        return [f"{time:g}" if isinstance(time, float) else str(time) for time in self.schedule]

    def unmodelled(self, seen: Mask, lacking: dict[str, Mask], strict: bool) -> dict[str, Mask]:
        """Return the rows to leave out by reason, and require what the visits after leaving need.

        A visit with a response but not all covariates is left out, but is no sign of leaving.
        """
        attended = seen & ~np.any(list(lacking.values()), axis=0)
        placed = (self._subject >= 0) & (self.visit >= 0)
        first, last = (np.full(self._subject.max() + 1, end) for end in (len(self.schedule), -1))
        np.minimum.at(first, self._subject[attended], self.visit[attended])
        np.maximum.at(last, self._subject[seen & placed], self.visit[seen & placed])
        early = placed & (self.visit < first[self._subject])
        gone = placed & ~early & (self.visit > last[self._subject])
        for reason, rows in lacking.items():
            if (rows & gone).any():
                visits = [self.visit_labels[k] for k in np.unique(self.visit[rows & gone])]
                raise ValueError(
                    f"{reason.removeprefix('missing ')!r} is needed at the visits after a subject "
                    f"left, but is unknown at {np.sum(rows & gone)} of them (visit "
                    f"{', '.join(visits[:6])}), and neither the subject nor the visit sets it. Add "
                    "rows with the values that it would have had, or write the formula in columns "
                    "that they set, as in month:arm."
                )
        incomplete = {reason: rows & (seen | ~placed) for reason, rows in lacking.items()}
        if strict:
            reject_missing(incomplete, self.index)
        never = placed & (first[self._subject] == len(self.schedule))
        missed = {_NEVER: never, _LATE: early, _RETURNED: placed & ~attended & ~gone}
        return incomplete | missed

    def padded(self, response: Array) -> Array:
        return np.append(response, np.full(len(self.index) - self.n_given, np.nan))


def clock_of_visits(time: pd.Series) -> Clock:
    return Clock(str(time.name), "visit", _visits(time)[1].tolist())


def _visits(time: pd.Series) -> tuple[Integers, pd.Index]:
    is_ordered = isinstance(time.dtype, pd.CategoricalDtype) and time.cat.ordered
    is_dates = pd.api.types.infer_dtype(time) in ("date", "datetime", "datetime64", "period")
    if not (is_ordered or is_dates or time.dtype.kind == "m"):
        time = pd.Series(numbered(time), name=time.name)
    return coding.labels(time)


def _require_a_schedule(subjects: Integers, n_visits: int, name: object) -> None:
    most = np.bincount(subjects).max(initial=0)
    if not most:
        raise ValueError(
            f"No rows have both a subject and a value of {name!r}. Check those columns."
        )
    if n_visits > 2 * most:
        raise ValueError(
            f"{name!r} takes {n_visits} values, but no subject has more than {most} rows. time "
            "must be the scheduled visit, the same for everyone, not the date of attendance."
        )
