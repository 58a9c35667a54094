"""Binary responses with dropout: Diggle and Kenward's selection model.

At each visit after the first, a subject who is still in the study leaves with probability
expit(a + gamma_lag * last response + gamma2 * current response), and stays away. So a visit is
a row of the model for missing responses, with the last response among its covariates.

The indices are eta, a, gamma_lag and gamma2. The first lines of `y` indicate an observed zero,
an observed one and the visit of leaving; all are 0 afterwards. Then come the last response,
and 1 for a subject's first visit.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy.special import expit

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.chains import chain_weights
from panelmpl._engine.density import Derivatives, ScoreProduct
from panelmpl._engine.montecarlo import Draws, as_thresholds, random_bits
from panelmpl._engine.optimiser.search import Search
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel
from panelmpl._errors import EstimationError
from panelmpl._families.base import Missingness, Observations
from panelmpl._families.binary.gamma2_search import Gamma2Search
from panelmpl._families.binary.response import BinaryResponse
from panelmpl._families.binary.selection import Selection
from panelmpl._families.links import Link
from panelmpl._families.missingness import Rays
from panelmpl._families.outcomes import outcome_weights

# Log-odds this far below any gamma2 make leaving at the first visit impossible.
_NEVER = -1000.0
_GONE = 2  # The state after leaving. The other two are the last response.


class Dropout(BinaryResponse):
    missingness: ClassVar[Missingness] = Missingness(
        "dropout_", "Dropout model", "dropout at random", is_monotone=True
    )
    parameters = (missingness,)

    def __init__(self, link: type[Link]) -> None:
        super().__init__(link)
        self._visit = Selection(link)

    def encode(self, observed: Observations) -> Array:
        response, first = observed.response, observed.opens
        last = np.where(first, 0.0, np.roll(response, 1))
        leaves = np.isnan(response) & ~np.isnan(last)
        return np.array([response == 0, response == 1, leaves, last == 1, first], dtype=float)

    def decode(self, y: Array, observed: Observations) -> Observations:
        return replace(observed, response=np.where(y[0] + y[1] > 0, y[1], np.nan))

    def check(self, y: Array, informative: Array, response: str) -> None:
        if not y[2].any():
            raise EstimationError(
                f"Every subject has {response!r} at the last visit, so there is no dropout to "
                "model. Use PanelLogit or PanelProbit."
            )

    def tallies(self, y: Array) -> dict[str, int]:
        return {"Completers": int(y[4].sum() - y[2].sum()), "Leavers": int(y[2].sum())}

    def at_risk(self, y: Array) -> Mask:
        return np.asarray(y[4] == 0)

    def search(self, panel: Panel, start: Array) -> Search:
        if not len(panel.indices[-1].columns):
            return Search()
        return Gamma2Search(Rays.of(panel, self.at_risk(panel.y)), start)

    @staticmethod
    def _hazard_index(y: Array, a: Array, by_lag: Array, last: Array | float) -> Array:
        return np.asarray(a + by_lag * last + _NEVER * y[4])

    def intercept_limits(self, y: Array, clusters: Clusters) -> Array:
        return self._visit.intercept_limits(y, clusters)

    def rough_intercepts(self, y: Array, eta: Array, clusters: Clusters) -> Array:
        return self._visit.rough_intercepts(np.array([*y[:2], 1 - y[0] - y[1]]), eta, clusters)

    def held_fixed(self, y: Array, others: Sequence[Array]) -> Sequence[Array]:
        a, by_lag, gamma2 = others
        return self._visit.held_fixed(y[:3], [self._hazard_index(y, a, by_lag, y[3]), gamma2])

    def score(self, eta: Array, given: Sequence[Array]) -> tuple[Array, Array]:
        return self._visit.score(eta, given)

    def derivatives(self, y: Array, indices: Sequence[Array]) -> Derivatives:
        eta, a, by_lag, gamma2 = indices
        d = self._visit.derivatives(y[:3], [eta, self._hazard_index(y, a, by_lag, y[3]), gamma2])
        d[()] = d[()] * y[:3].sum(axis=0)
        return _with_lag(d, y[3])

    def outcomes(self) -> list[Array]:
        present = [np.vstack([own, [last]]) for last in (0, 1) for own in self._visit.outcomes()]
        return [*present, np.zeros((3, 1))]

    def transitions(self) -> tuple[Integers, Integers]:
        return np.array([0, 0, 0, 1, 1, 1, _GONE]), np.array([0, 1, _GONE] * 2 + [_GONE])

    def opening_states(self, y: Array) -> Integers:
        return y[4].astype(np.intp) - 1

    def outcome_terms(self, y: Array, indices: Sequence[Array]) -> list[Derivatives]:
        eta, a, by_lag, gamma2 = indices
        terms = []
        for last in (0.0, 1.0):
            own = [eta, self._hazard_index(y, a, by_lag, last), gamma2]
            terms += [_with_lag(d, last) for d in self._visit.outcome_terms(y, own)]
        return [*terms, {(): np.zeros(1)}]

    def score_product(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None
    ) -> ScoreProduct:
        terms = self.outcome_terms(panel.y, fitted)
        thresholds = as_thresholds(self._chances(panel.y, fitted))

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> list[Mask]:
            bits = [random_bits(rng, size, rows.stop - rows.start) for _ in range(2)]
            *kinds, last = _follow(bits, thresholds[:, rows], panel.y[4, rows] > 0)
            return [kind & after for after in (~last, last) for kind in kinds]

        exact = chain_weights(self, panel.clusters, self.opening_states(panel.y), terms)[:-1]
        scores = np.array([d[0,] for d in terms[:-1]])
        weights = outcome_weights(exact, scores, simulate, panel.clusters, draws)

        def product(indices: Sequence[Array]) -> Derivatives:
            pairs = list(zip(weights, self.outcome_terms(panel.y, indices), strict=False))
            keys = [(), *((a,) for a in range(len(indices)))]
            return {key: np.sum([w * d.get((0, *key), 0) for w, d in pairs], 0) for key in keys}

        return product

    def sample(self, rng: np.random.Generator, y: Array, indices: Sequence[Array]) -> Array:
        drawn = _follow(rng.random((2, y.shape[1])), self._chances(y, indices), y[4] > 0)
        return np.array([*drawn, y[4]], dtype=float)

    def _chances(self, y: Array, indices: Sequence[Array]) -> Array:
        """Return the chance of a one, then of leaving by the last response and the current."""
        eta, a, by_lag, gamma2 = indices
        hazards = (
            self._hazard_index(y, a, by_lag, last) + gamma2 * now
            for last in (0, 1)
            for now in (0, 1)
        )
        return np.array([self.link.cdf(eta), *map(expit, hazards)])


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
    count = np.cumsum(would_leave, axis=-1)
    earlier = count - would_leave - np.maximum.accumulate(count * first, axis=-1)
    stays, leaves = (earlier == 0) & ~would_leave, (earlier == 0) & would_leave
    return [stays & ~now, stays & now, leaves, last & (earlier == 0)]
