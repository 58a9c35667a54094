"""Binary responses that depend on their own last values.

The observed lags are ordinary covariates, so the likelihood is the static one. Simulated
samples carry their own lags, so the lags' coefficients are also the last indices: they turn
the observed linear predictor into a simulated one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.chains import chain_weights, run_chain
from panelmpl._engine.density import Derivatives, ScoreProduct
from panelmpl._engine.montecarlo import Draws, as_thresholds, random_bits
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel
from panelmpl._families.base import LagCoefficients, Observations
from panelmpl._families.binary.complete import Binary, Signs
from panelmpl._families.links import Link
from panelmpl._families.outcomes import outcome_weights


@dataclass(frozen=True, eq=False)
class Chain(Signs):
    """`lags` has a line for each lagged response. A row `continues` the spell of the one before."""

    lags: Array
    continues: Mask


class DynamicBinary(Binary):
    """A chain whose state has the lags as its bits. An outcome is a state and a response."""

    parameters = (LagCoefficients(),)

    def __init__(self, link: type[Link], memory: int = 1) -> None:
        super().__init__(link)
        self.memory, self._states = memory, np.arange(2**memory)
        self.n_outcomes = 2 * len(self._states)
        self.lags_of_states = 1.0 * (self._states[:, None] >> np.arange(memory) & 1)

    def for_data(self, y: Chain, clusters: Clusters) -> Self:
        return type(self)(self.link, len(y.lags))

    def encode(self, observed: Observations) -> Chain:
        return Chain(2 * observed.response - 1, observed.lags, observed.continues)

    def decode(self, y: Chain, observed: Observations) -> Observations:
        return replace(super().decode(y, observed), lags=y.lags)

    def outcomes(self) -> list[Signs]:
        return super().outcomes() * len(self._states)

    def outcome_numbers(self, y: Chain) -> Integers:
        return super().outcome_numbers(y) + 2 * self._state(y)

    def _state(self, y: Chain) -> Integers:
        return np.asarray(2 ** np.arange(self.memory) @ y.lags, np.intp)

    def transitions(self) -> tuple[Integers, Integers]:
        return self._states.repeat(2), np.tile(self._states, 2)

    def opening_states(self, y: Chain) -> Integers:
        return np.where(y.continues, -1, self._state(y))

    def _changes(self, y: Chain) -> Array:
        """Return each lag less its observed value, by lag and state."""
        pairs = zip(self.lags_of_states.T, y.lags, strict=True)
        return np.array([np.subtract.outer(*pair) for pair in pairs])

    def in_each_state(self, y: Chain, indices: Sequence[Array]) -> Array:
        shifts = np.tensordot(np.ravel(indices[1:]), self._changes(y), 1)
        return np.array([indices[0] + shift for shift in shifts])

    def outcome_terms(self, y: Chain, indices: Sequence[Array]) -> list[Derivatives]:
        terms, lags = [], range(1, self.memory + 1)
        predictors, changes = self.in_each_state(y, indices), self._changes(y)
        for state, eta in enumerate(predictors):
            for d in super().outcome_terms(y, [eta]):
                for a in lags:
                    d[a,], d[0, a] = (changes[a - 1][state] * d[key] for key in [(0,), (0, 0)])
                for a, b in combinations_with_replacement(lags, 2):
                    d[a, b] = changes[b - 1][state] * d[0, a]
                terms.append(d)
        return terms

    def product_along(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None, loading: Array
    ) -> ScoreProduct:
        return self._product(panel, fitted, draws, loading, None)

    def product_within(self, panel: Panel, fitted: Sequence[Array], opens: Mask) -> ScoreProduct:
        return self._product(panel, fitted, None, 1.0, opens)

    def _product(
        self,
        panel: Panel,
        fitted: Sequence[Array],
        draws: Draws | None,
        loading: Array | float,
        runs: Mask | None,
    ) -> ScoreProduct:
        eta, opening = self.in_each_state(panel.y, fitted), self.opening_states(panel.y)
        terms = [d for own in eta for d in Binary.outcome_terms(self, panel.y, [own])]
        terms = [{(): d[()], (0,): d[0,] * loading} for d in terms]
        thresholds = as_thresholds(self.link.cdf(eta))

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> list[Mask]:
            bits = random_bits(rng, size, rows.stop - rows.start)
            outcomes = self._run(bits < thresholds[:, None, rows], opening[rows])
            return [outcomes == outcome for outcome in range(len(terms))]

        exact = chain_weights(self, panel.clusters, opening, terms, runs)
        scores = np.array([d[0,] for d in terms])
        weights = outcome_weights(exact, scores, simulate, panel.clusters, draws)
        zero, one = weights[::2], weights[1::2]

        def product(indices: Sequence[Array]) -> Derivatives:
            predictors, changes = self.in_each_state(panel.y, indices), self._changes(panel.y)
            at = self.link(predictors[:, None])
            slopes = zero * at.curvature0 + one * at.curvature1
            by_lag: Derivatives = {
                (a,): np.einsum("svn,sn->vn", slopes, c) for a, c in enumerate(changes, 1)
            }
            value = (zero * at.slope0 + one * at.slope1).sum(axis=0)
            return {(): value, (0,): slopes.sum(axis=0), **by_lag}

        return product

    def sample(self, rng: np.random.Generator, y: Chain, indices: Sequence[Array]) -> Chain:
        chances = self.link.cdf(self.in_each_state(y, indices))
        outcomes = self._run(rng.random(len(y)) < chances, self.opening_states(y))
        return Chain(2.0 * (outcomes & 1) - 1, self.lags_of_states.T[:, outcomes >> 1], y.continues)

    def _run(self, responses: Mask, opening: Integers) -> Array:
        """Return each row's outcome, given the response that it would have in each state."""
        outcomes = np.array([own.view(np.int8) + 2 * state for state, own in enumerate(responses)])
        return run_chain(outcomes, outcomes & len(self._states) - 1, opening)
