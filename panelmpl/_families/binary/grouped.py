"""Grouped binary responses. `y` has each row's successes and its trials."""

from collections.abc import Callable, Sequence

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.density import Density, Derivatives
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._families.base import Observations
from panelmpl._families.binary.complete import Binary, StaticLogit
from panelmpl._families.outcomes import OutcomeSimulator, binary_limits


class Grouped(Binary):
    """An outcome is still that of one trial, so the log-density has no binomial coefficient."""

    def encode(self, observed: Observations) -> Array:
        return observed.with_weights(observed.response[None])

    def row_weights(self, y: Array) -> Array:
        return np.asarray(y[1])

    def outcome_totals(self, y: Array) -> Array:
        return np.asarray(y[0])

    def ungrouped(self, y: Array, copies: Integers) -> Array:
        return np.array([Clusters(copies).places < y[0].repeat(copies), np.ones(copies.sum())])

    def outcomes(self) -> list[Array]:
        return [np.array([[0.0], [1.0]]), np.array([[1.0], [1.0]])]

    def tallies(self, y: Array) -> dict[str, int]:
        return {"Trials": int(y[1].sum())}

    def intercept_limits(self, y: Array, clusters: Clusters) -> Array:
        return binary_limits(clusters.max(y[0] < y[1]), clusters.max(y[0] > 0))

    def rough_intercepts(self, y: Array, eta: Array, clusters: Clusters) -> Array:
        successes, trials = clusters.sum(y)
        return self.link.quantile(successes / trials) - clusters.mean(eta, y[1])

    def score(self, eta: Array, given: Sequence[Array]) -> tuple[Array, Array]:
        return Density.score(self, eta, given)

    def derivatives(self, y: Array, indices: Sequence[Array]) -> Derivatives:
        return self._over_trials(super().derivatives, y, indices)

    def two_derivatives(self, y: Array, indices: Sequence[Array]) -> Derivatives:
        return self._over_trials(super().two_derivatives, y, indices)

    def _over_trials(
        self, of_one: Callable[..., Derivatives], y: Array, indices: Sequence[Array]
    ) -> Derivatives:
        zero, one = (of_one(sign, indices) for sign in super().outcomes())
        return {key: (y[1] - y[0]) * zero[key] + y[0] * one[key] for key in one}

    def simulator(self, y: Array, success: Array) -> OutcomeSimulator:
        trials = y[1].astype(np.int64)

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> list[Array]:
            ones = rng.binomial(trials[rows], success[rows], (size, rows.stop - rows.start))
            return [trials[rows] - ones, ones]

        return simulate

    def sample(self, rng: np.random.Generator, y: Array, indices: Sequence[Array]) -> Array:
        return np.array([rng.binomial(y[1].astype(np.int64), self.link.cdf(indices[0])), y[1]])


class GroupedLogit(Grouped, StaticLogit):
    pass
