"""Who is at risk at each failure of a stratum, and Cox's partial likelihood on those sets.

A stratum's distinct times of failure are numbered from 1. A row is at risk at those after
`first`, up to and including `last`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.response import Response

# Times that differ by no more than this share were meant to be equal.
_ROUNDING = 1.5e-8


@dataclass(frozen=True, eq=False)
class Ranks(Response):
    """`tie` is l/d for the l-th of d failures at one time, counting from 0."""

    event: Array
    stratum: Array
    first: Array
    last: Array
    tie: Array

    @classmethod
    def of(cls, time: Array, event: Array, entry: Array | None, stratum: Integers) -> Ranks:
        count, late = len(time), np.flatnonzero(entry is not None and entry > 0)
        times = time if entry is None else np.append(time, entry[late])
        strata, fails = np.append(stratum, stratum[late]), np.append(event > 0, late < 0)
        order = _by_stratum_and_time(strata, times)
        times, strata, fails = times[order], strata[order], fails[order]
        opens = np.diff(strata, prepend=strata[0] - 1) != 0
        moment = (opens | (np.diff(times, prepend=0.0) > _ROUNDING * np.abs(times))).cumsum() - 1
        failures = np.bincount(moment, fails)
        passed = (failures > 0).cumsum()
        before = np.maximum.accumulate(opens * (passed - (failures > 0))[moment])
        earlier = fails.cumsum() - 1 - (failures.cumsum() - failures)[moment]
        places, first = np.empty((2, len(order))), np.zeros(count)
        places[0, order] = passed[moment] - before
        places[1, order] = fails * earlier / np.maximum(failures[moment], 1)
        # A row too short for the rounding is still at risk of its own failure.
        first[late] = np.minimum(places[0, count:], places[0, late] - event[late])
        return cls(event, 1.0 * stratum, first, *places[:, :count])


def _by_stratum_and_time(strata: Integers, times: Array) -> Integers:
    """Two plain sorts of numbers are several times faster than `lexsort`."""
    order = np.argsort(times)
    return order[np.sort(strata[order] * len(order) + np.arange(len(order))) % len(order)]


class RiskSets:
    """Sums over risk sets, with a slot for each stratum's origin and each of its failure times.

    Strata with about as many slots are the columns of one matrix, so no running sum crosses from
    one to the next and loses its digits.
    """

    def __init__(self, ranks: Ranks) -> None:
        self.stratum = (ranks.stratum - ranks.stratum.min()).astype(np.intp)
        self.event, self.failing = ranks.event, np.flatnonzero(ranks.event)
        self.tie, self.is_exposed = ranks.tie[self.failing], ranks.last > ranks.first
        times = np.bincount(self.stratum[self.failing], self.tie == 0, self.stratum.max() + 1)
        heights = 2 ** np.ceil(np.log2(times + 1)).astype(np.intp)
        origins, strides = np.empty((2, len(times)), dtype=np.intp)
        self._shapes: list[tuple[int, int]] = []
        self._count = 0
        for height in np.unique(heights):
            own = np.flatnonzero(heights == height)
            origins[own], strides[own] = self._count + np.arange(len(own)), len(own)
            self._shapes.append((height, len(own)))
            self._count += height * len(own)
        origins, strides = origins[self.stratum], strides[self.stratum]
        self._last = origins + strides * ranks.last.astype(np.intp)
        self._first = origins + strides * ranks.first.astype(np.intp) if ranks.first.any() else None
        self._failed, self._has_ties = self._last[self.failing], bool(self.tie.any())

    def _matrices(self, slots: Array) -> Iterator[Array]:
        start = 0
        for height, width in self._shapes:
            yield slots[start : (start := start + height * width)].reshape(height, width)

    def at_failures(self, rows: Array) -> Array:
        """Sum over each failure's risk set, from which tied failures fade out, as Efron has it."""
        slots = np.bincount(self._last, rows, self._count)
        if self._first is not None:
            slots -= np.bincount(self._first, rows, self._count)
        for matrix in self._matrices(slots):
            np.cumsum(matrix[::-1], axis=0, out=matrix[::-1])
        sums = slots[self._failed]
        return sums - self.tie * self.over_ties(rows[self.failing]) if self._has_ties else sums

    def over_ties(self, failures: Array) -> Array:
        return np.bincount(self._failed, failures, self._count)[self._failed]

    def while_at_risk(self, failures: Array) -> Array:
        """Sum for each row over the failures in whose risk sets it is."""
        slots = np.bincount(self._failed, failures, self._count)
        for matrix in self._matrices(slots):
            np.cumsum(matrix, axis=0, out=matrix)
        sums = slots[self._last] if self._first is None else slots[self._last] - slots[self._first]
        if self._has_ties:
            sums[self.failing] -= self.over_ties(self.tie * failures)
        return sums


class Hazards:
    """The partial likelihood at log relative hazards `eta`.

    `terms` are the rows' shares of its log, and `exposure` their expected failures.
    """

    def __init__(self, sets: RiskSets, eta: Array) -> None:
        sizes = np.maximum(np.bincount(sets.stratum), 1)
        eta = eta - (np.bincount(sets.stratum, eta) / sizes)[sets.stratum]
        self._sets, self._risk = sets, np.exp(eta, np.zeros(len(eta)), where=sets.is_exposed)
        self._totals = sets.at_failures(self._risk)
        self.terms = np.zeros(len(eta))
        self.terms[sets.failing] = eta[sets.failing] - np.log(self._totals)
        self.exposure = self._risk * sets.while_at_risk(1 / self._totals)
        self.residuals = sets.event - self.exposure

    def means(self, columns: Array) -> Array:
        """Return the mean of each column in each failure's risk set."""
        return (
            np.array([self._sets.at_failures(self._risk * own) for own in columns]) / self._totals
        )

    def information(self, columns: Array, weights: Array) -> Array:
        """`weights` has one for each row, and is the same throughout a stratum."""
        means = self.means(columns)
        squares = columns * (weights * self.exposure) @ columns.T
        return np.asarray(squares - means * weights[self._sets.failing] @ means.T)

    def row_scores(self, columns: Array) -> Array:
        sets, scores = self._sets, columns * self.residuals
        ties = sets.over_ties(np.ones(len(sets.failing)))
        for line, means in zip(scores, self.means(columns), strict=True):
            line += self._risk * sets.while_at_risk(means / self._totals)
            line[sets.failing] -= sets.over_ties(means) / ties
        return np.asarray(scores)
