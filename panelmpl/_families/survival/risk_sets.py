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
    """`tie` is l/d for the l-th of d failures at one time, counting from 0; for Breslow it is 0.

    Rows have `weights` if those vary within strata.
    """

    event: Array
    stratum: Array
    first: Array
    last: Array
    tie: Array
    weights: Array | None = None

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
        self.weights = np.ones(len(ranks)) if ranks.weights is None else ranks.weights
        # Tied failures share their weight evenly.
        counts = self.weights[self.failing]
        self.counts = counts if ranks.weights is None else self.mean_of_ties(counts)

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

    def mean_of_ties(self, failures: Array) -> Array:
        return self.over_ties(failures) / self.over_ties(np.ones(len(failures)))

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
    """The partial likelihood at log relative hazards `eta`, which are centred in each stratum.

    At each failure the `totals` are those of the risks, and the baseline rises by its `steps`.
    `terms` are the rows' shares of the log-likelihood, and `exposure` their expected failures.
    """

    def __init__(self, sets: RiskSets, eta: Array) -> None:
        self.centres = np.bincount(sets.stratum, eta) / np.maximum(np.bincount(sets.stratum), 1)
        self.sets, eta, failing = sets, eta - self.centres[sets.stratum], sets.failing
        risk = np.exp(eta, np.zeros(len(eta)), where=sets.is_exposed)
        self._risk = risk * sets.weights
        self.totals = sets.at_failures(self._risk)
        self.steps = sets.counts / self.totals
        self.terms = np.zeros(len(eta))
        self.terms[failing] = sets.weights[failing] * eta[failing]
        self.terms[failing] -= sets.counts * np.log(self.totals)
        self.exposure = risk * sets.while_at_risk(self.steps)
        self.residuals = sets.weights * (sets.event - self.exposure)

    def means(self, columns: Array) -> Array:
        """Return the mean of each column in each failure's risk set."""
        sums = [self.sets.at_failures(self._risk * own) for own in columns]
        return np.reshape(sums, (len(columns), len(self.totals))) / self.totals

    def information(self, columns: Array, counts: Array) -> Array:
        """Return the covariance of the columns in each risk set, summed with these `counts`."""
        means, exposure = self.means(columns), self.sets.while_at_risk(counts * self.steps)
        squares = columns * (self._risk * exposure) @ columns.T
        return np.asarray(squares - means * (counts * self.sets.counts) @ means.T)

    def integral(self, failures: Array) -> Array:
        """Integrate a function of the failures' times over each row's martingale residual."""
        sets = self.sets
        rows = -self._risk * sets.while_at_risk(failures * self.steps)
        rows[sets.failing] += sets.weights[sets.failing] * sets.mean_of_ties(failures)
        return rows

    def row_scores(self, columns: Array, in_time: Array | None = None) -> Array:
        """The columns may be multiplied by a function `in_time`, given at the failures."""
        residuals = self.residuals if in_time is None else self.integral(in_time)
        means = self.means(columns) * (1.0 if in_time is None else in_time)
        return np.asarray(columns * residuals - [self.integral(own) for own in means])
