"""Binary responses with dropout.

A visit is a row of the model for missing responses, with the last response among its covariates.
The indices are eta, a, gamma_lag and gamma2. The first lines of `y` indicate an observed zero,
an observed one and the visit of leaving; all are 0 afterwards.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives
from panelmpl._engine.montecarlo import as_thresholds, random_bits
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._families.base import Observations
from panelmpl._families.binary.response import BinaryResponse
from panelmpl._families.binary.selection import Selection
from panelmpl._families.leaving import DROPOUT, Leaving, hazard_index, stays_and_leaves
from panelmpl._families.links import Link
from panelmpl._families.outcomes import OutcomeSimulator

_GONE = 2  # The state after leaving. The other two are the last response.


class Dropout(Leaving, BinaryResponse):
    parameters = (DROPOUT,)
    without_dropout = "PanelLogit or PanelProbit"

    def __init__(self, link: type[Link]) -> None:
        super().__init__(link)
        self._visit = Selection(link)

    def encode(self, observed: Observations) -> Array:
        response, first = observed.response, observed.opens
        last = np.where(first, 0.0, np.roll(response, 1))
        leaves = np.isnan(response) & ~np.isnan(last)
        stays = first | observed.nobody_leaves
        return np.array([response == 0, response == 1, leaves, last == 1, first, stays], float)

    def decode(self, y: Array, observed: Observations) -> Observations:
        return replace(observed, response=np.where(y[0] + y[1] > 0, y[1], np.nan))

    def intercept_limits(self, y: Array, clusters: Clusters) -> Array:
        return self._visit.intercept_limits(y, clusters)

    def rough_intercepts(self, y: Array, eta: Array, clusters: Clusters) -> Array:
        return self._visit.rough_intercepts(np.array([*y[:2], 1 - y[0] - y[1]]), eta, clusters)

    def held_fixed(self, y: Array, others: Sequence[Array]) -> Sequence[Array]:
        a, by_lag, gamma2 = others
        return self._visit.held_fixed(y[:3], [hazard_index(y, a, by_lag, y[3]), gamma2])

    def score(self, eta: Array, given: Sequence[Array]) -> tuple[Array, Array]:
        return self._visit.score(eta, given)

    def derivatives(self, y: Array, indices: Sequence[Array]) -> Derivatives:
        return _of_visits(self._visit.derivatives, y, indices)

    def two_derivatives(self, y: Array, indices: Sequence[Array]) -> Derivatives:
        return _of_visits(self._visit.two_derivatives, y, indices)

    def outcomes(self) -> list[Array]:
        present = [np.vstack([own, [last]]) for last in (0, 1) for own in self._visit.outcomes()]
        return [*present, np.zeros((3, 1))]

    def transitions(self) -> tuple[Integers, Integers]:
        return np.array([0, 0, 0, 1, 1, 1, _GONE]), np.array([0, 1, _GONE] * 2 + [_GONE])

    def outcome_terms(self, y: Array, indices: Sequence[Array]) -> list[Derivatives]:
        eta, a, by_lag, gamma2 = indices
        terms = []
        for last in (0.0, 1.0):
            own = [eta, hazard_index(y, a, by_lag, last), gamma2]
            terms += [_with_lag(d, last) for d in self._visit.outcome_terms(y, own)]
        return [*terms, {(): np.zeros(1)}]

    def simulator(self, y: Array, fitted: Sequence[Array]) -> OutcomeSimulator:
        thresholds = as_thresholds(self._chances(y, fitted))

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> list[Mask]:
            bits = [random_bits(rng, size, rows.stop - rows.start) for _ in range(2)]
            *kinds, last = _follow(bits, thresholds[:, rows], y[4, rows] > 0)
            return [kind & after for after in (~last, last) for kind in kinds]

        return simulate

    def sample(self, rng: np.random.Generator, y: Array, indices: Sequence[Array]) -> Array:
        drawn = _follow(rng.random((2, y.shape[1])), self._chances(y, indices), y[4] > 0)
        return np.array([*drawn, *y[4:]], dtype=float)

    def _chances(self, y: Array, indices: Sequence[Array]) -> Array:
        """Return the chance of a one, then of leaving by the last response and the current."""
        eta, a, by_lag, gamma2 = indices
        hazards = (
            hazard_index(y, a, by_lag, last) + gamma2 * now for last in (0, 1) for now in (0, 1)
        )
        return np.array([self.link.cdf(eta), *map(expit, hazards)])


def _of_visits(
    terms: Callable[..., Derivatives], y: Array, indices: Sequence[Array]
) -> Derivatives:
    eta, a, by_lag, gamma2 = indices
    d = terms(y[:3], [eta, hazard_index(y, a, by_lag, y[3]), gamma2])
    d[()] = d[()] * y[:3].sum(axis=0)
    return _with_lag(d, y[3])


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
    """Draw every response, then the visit of leaving; return the first four lines of `y`."""
    now = uniforms[0] < chances[0]
    last = np.roll(now, 1, axis=-1) & ~first
    would_leave = uniforms[1] < np.choose(2 * last + now, chances[1:])
    stays, leaves = stays_and_leaves(would_leave, first)
    return [stays & ~now, stays & now, leaves, last & (stays | leaves)]
