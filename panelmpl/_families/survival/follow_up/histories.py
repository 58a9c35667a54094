"""Find the rows that make up one subject's history.

Unless the subjects are named, a row continues another of its cluster if it enters just as that one
ends. The likelihood needs no more than who is at risk when, so any such matching describes the
data. Among ties, rows with the same location are matched first.
"""

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._families.survival.lifetime import Times

# With coarse times, a smaller share of events could be followed by an entry through chance.
_MOSTLY = 0.75


class Histories:
    """Histories go on `through_events`, or else end there."""

    def __init__(
        self, y: Times, location: Array | float = 0.0, through_events: bool = False
    ) -> None:
        count = len(y)
        self.previous, self.is_continued = np.full(count, -1), np.zeros(count, dtype=bool)
        if y.subject is not None:
            self._follow_subjects(y, through_events)
        else:
            self._match_times(y, location, through_events)
        first = np.where(self.previous < 0, np.arange(count), self.previous)
        while (first != first[first]).any():
            first = first[first]
        self._order = np.lexsort((y.log_time, first))
        self._opens = self.previous[self._order] < 0

    def _follow_subjects(self, y: Times, through_events: bool) -> None:
        assert y.subject is not None
        order = np.lexsort((y.log_time, y.subject))
        earlier, later = order[:-1], order[1:]
        goes_on = (y.subject[earlier] == y.subject[later]) & (
            (y.event[earlier] == 0) | through_events
        )
        self.previous[later[goes_on]], self.is_continued[earlier[goes_on]] = earlier[goes_on], True

    def _match_times(self, y: Times, location: Array | float, through_events: bool) -> None:
        assert y.opens is not None
        count, (ends, entries) = len(y), np.round([y.log_time, y.log_entry], 10)
        cluster = y.opens.cumsum() * (y.censoring_group.max() + 1) + y.censoring_group
        location = np.broadcast_to(np.float32(location), count)
        # Most rows of a large study meet no other, and are spared the sorting.
        may_end, may_enter = np.isin(ends, entries), np.isin(entries, ends)
        for exactly in (location, np.zeros(count)):
            for event in range(1 + through_events):
                left = np.flatnonzero(may_end & (y.event == event) & ~self.is_continued)
                right = np.flatnonzero(may_enter & (self.previous < 0))
                earlier, later = _matched(
                    np.array([entries, location, ends, exactly, cluster])[:, left],
                    np.array([ends, location, entries, exactly, cluster])[:, right],
                )
                self.previous[right[later]], self.is_continued[left[earlier]] = left[earlier], True
        # A row too short for the rounding would continue itself.
        self.previous[ends <= entries] = -1

    @classmethod
    def recur(cls, y: Times) -> bool:
        """Say whether subjects stay at risk after an event."""
        is_continued = cls(y, through_events=True).is_continued[y.event > 0]
        return bool(is_continued.sum() > max(_MOSTLY * len(is_continued), 1))

    def earlier_sum(self, values: Array, rows: slice = slice(0, None)) -> Array:
        """Sum over the earlier rows of each row's history; `rows` are whole clusters."""
        order, opens = self._order[rows] - rows.start, self._opens[rows]
        histories = Clusters(np.diff(np.flatnonzero(opens), append=len(opens)))
        in_order = histories.earlier_sum(values[..., order])
        sums = np.empty_like(in_order)
        sums[..., order] = in_order
        return sums

    @property
    def is_first(self) -> Mask:
        return self.previous < 0


def _matched(left: Array, right: Array) -> tuple[Integers, Integers]:
    """Pair columns that agree in their last three lines, in the order of the first two."""
    keys = np.hstack([left, right])
    is_right = np.arange(keys.shape[1]) >= left.shape[1]
    order = np.lexsort([*keys[:2], is_right, *keys[2:]])
    is_new = np.ones(len(order), dtype=bool)
    is_new[1:] = np.diff(keys[2:, order]).any(axis=0)
    group = is_new.cumsum() - 1
    lefts = np.bincount(group, ~is_right[order]).astype(np.intp)[group]
    rank = np.arange(len(order)) - np.flatnonzero(is_new)[group] - lefts
    paired = np.flatnonzero((rank >= 0) & (rank < lefts))
    return order[paired - lefts[paired]], order[paired] - left.shape[1]
