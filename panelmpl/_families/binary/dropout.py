"""Binary responses with dropout.

A visit is a row of the model for missing responses, with the last response among its covariates.
The indices are eta, a, gamma_lag and gamma2.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives
from panelmpl._engine.montecarlo import as_thresholds, random_bits
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._families.base import Observations
from panelmpl._families.binary.response import BinaryResponse
from panelmpl._families.binary.selection import Seen, Selection
from panelmpl._families.leaving import DROPOUT, Leaving, Visits, hazard_index, stays_and_leaves
from panelmpl._families.links import Link
from panelmpl._families.outcomes import OutcomeSimulator

_GONE = 2  # The state after leaving. The other two are the last response.


@dataclass(frozen=True, eq=False)
class BinaryVisits(Visits):
    """`zero` and `one` indicate an observed response, and `last` a one at the visit before."""

    zero: Array
    one: Array
    last: Array

    @property
    def seen(self) -> Seen:
        """The rows after a subject has left show nothing."""
        return Seen(self.zero, self.one, 1.0 * self.leaves)


class Dropout(Leaving, BinaryResponse):
    parameters = (DROPOUT,)
    n_outcomes = 7
    without_dropout = "PanelLogit or PanelProbit"

    def __init__(self, link: type[Link]) -> None:
        super().__init__(link)
        self._visit = Selection(link)

    def encode(self, observed: Observations) -> BinaryVisits:
        response, first = observed.response, observed.opens
        last = np.where(first, 0.0, np.roll(response, 1))
        leaves = np.isnan(response) & ~np.isnan(last)
        seen = np.array([response == 0, response == 1, last == 1], float)
        return BinaryVisits(leaves, first, first | observed.nobody_leaves, *seen)

    def decode(self, y: BinaryVisits, observed: Observations) -> Observations:
        return replace(observed, response=np.where(y.zero + y.one > 0, y.one, np.nan))

    def intercept_limits(self, y: BinaryVisits, clusters: Clusters) -> Array:
        return self._visit.intercept_limits(y.seen, clusters)

    def rough_intercepts(self, y: BinaryVisits, eta: Array, clusters: Clusters) -> Array:
        return self._visit.rough_intercepts(Seen(y.zero, y.one, 1 - y.zero - y.one), eta, clusters)

    def held_fixed(self, y: BinaryVisits, others: Sequence[Array]) -> Sequence[Any]:
        a, by_lag, gamma2 = others
        return self._visit.held_fixed(y.seen, [hazard_index(y, a, by_lag, y.last), gamma2])

    def score(self, eta: Array, given: Sequence[Any]) -> tuple[Array, Array]:
        return self._visit.score(eta, given)

    def derivatives(self, y: BinaryVisits, indices: Sequence[Array]) -> Derivatives:
        return _of_visits(self._visit.derivatives, y, indices)

    def two_derivatives(self, y: BinaryVisits, indices: Sequence[Array]) -> Derivatives:
        return _of_visits(self._visit.two_derivatives, y, indices)

    def outcome_numbers(self, y: BinaryVisits) -> Integers:
        present = (y.one + 2 * y.leaves + 3 * y.last).astype(np.intp)
        return np.where(y.zero + y.one + y.leaves > 0, present, self.n_outcomes - 1)

    def transitions(self) -> tuple[Integers, Integers]:
        return np.array([0, 0, 0, 1, 1, 1, _GONE]), np.array([0, 1, _GONE] * 2 + [_GONE])

    def outcome_terms(self, y: BinaryVisits, indices: Sequence[Array]) -> list[Derivatives]:
        eta, a, by_lag, gamma2 = indices
        terms = []
        for last in (0.0, 1.0):
            own = [eta, hazard_index(y, a, by_lag, last), gamma2]
            terms += [_with_lag(d, last) for d in self._visit.outcome_terms(y.seen, own)]
        return [*terms, {(): np.zeros(1)}]

    def simulator(self, y: BinaryVisits, fitted: Sequence[Array]) -> OutcomeSimulator:
        thresholds = as_thresholds(self._chances(y, fitted))

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> list[Mask]:
            bits = [random_bits(rng, size, rows.stop - rows.start) for _ in range(2)]
            *kinds, last = _follow(bits, thresholds[:, rows], y.is_first[rows])
            return [kind & after for after in (~last, last) for kind in kinds]

        return simulate

    def sample(
        self, rng: np.random.Generator, y: BinaryVisits, indices: Sequence[Array]
    ) -> BinaryVisits:
        zero, one, leaves, last = _follow(
            rng.random((2, len(y))), self._chances(y, indices), y.is_first
        )
        return replace(y, leaves=leaves, zero=1.0 * zero, one=1.0 * one, last=1.0 * last)

    def _chances(self, y: BinaryVisits, indices: Sequence[Array]) -> Array:
        """Return the chance of a one, then of leaving by the last response and the current."""
        eta, a, by_lag, gamma2 = indices
        hazards = (
            hazard_index(y, a, by_lag, last) + gamma2 * now for last in (0, 1) for now in (0, 1)
        )
        return np.array([self.link.cdf(eta), *map(expit, hazards)])


def _of_visits(
    terms: Callable[..., Derivatives], y: BinaryVisits, indices: Sequence[Array]
) -> Derivatives:
    eta, a, by_lag, gamma2 = indices
    d = terms(y.seen, [eta, hazard_index(y, a, by_lag, y.last), gamma2])
    d[()] = d[()] * (y.zero + y.one + y.leaves)
    return _with_lag(d, y.last)


def _with_lag(d: Derivatives, last: Array | float) -> Derivatives:
    """Turn derivatives in eta, the hazard's index and gamma2 into those in all four indices."""
    expanded: Derivatives = {}
    for key, value in d.items():
        others = (0,) * key.count(0), (3,) * key.count(2)
        for by_lag in range(key.count(1) + 1):
            own = (1,) * (key.count(1) - by_lag) + (2,) * by_lag
            expanded[others[0] + own + others[1]] = value * last if by_lag else value
    return expanded


def _follow(uniforms: Sequence[Array] | Array, chances: Array, first: Mask) -> list[Mask]:
    """Draw every response, then the visit of leaving; mark zeros, ones, leaving and a last one."""
    now = uniforms[0] < chances[0]
    last = np.roll(now, 1, axis=-1) & ~first
    would_leave = uniforms[1] < np.choose(2 * last + now, chances[1:])
    stays, leaves = stays_and_leaves(would_leave, first)
    return [stays & ~now, stays & now, leaves, last & (stays | leaves)]
