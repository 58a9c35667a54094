"""Grouped binary responses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.density import Density, Derivatives
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.response import Response
from panelmpl._families.base import Observations
from panelmpl._families.binary.complete import Binary, StaticLogit
from panelmpl._families.outcomes import OutcomeSimulator, binary_limits


@dataclass(frozen=True, eq=False)
class Trials(Response):
    successes: Array
    trials: Array


class Grouped(Binary):
    """An outcome is still that of one trial, so the log-density has no binomial coefficient."""

    def encode(self, observed: Observations) -> Trials:
        assert observed.weights is not None
        return Trials(observed.response, observed.weights)

    def row_weights(self, y: Trials) -> Array:
        return np.asarray(y.trials)

    def outcome_totals(self, y: Trials) -> Array:
        return np.asarray(y.successes)

    def ungrouped(self, y: Trials, copies: Integers) -> Trials:
        return Trials(
            1.0 * (Clusters(copies).places < y.successes.repeat(copies)), np.ones(copies.sum())
        )

    def outcomes(self) -> list[Trials]:
        return [Trials(np.zeros(1), np.ones(1)), Trials(np.ones(1), np.ones(1))]

    def outcome_numbers(self, y: Trials) -> Integers:
        return np.asarray((y.successes == 1) & (y.trials == 1), np.intp)

    def tallies(self, y: Trials) -> dict[str, int]:
        return {"Trials": int(y.trials.sum())}

    def intercept_limits(self, y: Trials, clusters: Clusters) -> Array:
        return binary_limits(clusters.max(y.successes < y.trials), clusters.max(y.successes > 0))

    def rough_intercepts(self, y: Trials, eta: Array, clusters: Clusters) -> Array:
        successes, trials = clusters.sum(y.successes), clusters.sum(y.trials)
        return self.link.quantile(successes / trials) - clusters.mean(eta, y.trials)

    def score(self, eta: Array, given: Sequence[Any]) -> tuple[Array, Array]:
        return Density.score(self, eta, given)

    def derivatives(self, y: Trials, indices: Sequence[Array]) -> Derivatives:
        return self._over_trials(super().derivatives, y, indices)

    def two_derivatives(self, y: Trials, indices: Sequence[Array]) -> Derivatives:
        return self._over_trials(super().two_derivatives, y, indices)

    def _over_trials(
        self, of_one: Callable[..., Derivatives], y: Trials, indices: Sequence[Array]
    ) -> Derivatives:
        zero, one = (of_one(sign, indices) for sign in super().outcomes())
        return {key: (y.trials - y.successes) * zero[key] + y.successes * one[key] for key in one}

    def simulator(self, y: Trials, success: Array) -> OutcomeSimulator:
        trials = y.trials.astype(np.int64)

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> list[Array]:
            ones = rng.binomial(trials[rows], success[rows], (size, rows.stop - rows.start))
            return [trials[rows] - ones, ones]

        return simulate

    def sample(self, rng: np.random.Generator, y: Trials, indices: Sequence[Array]) -> Trials:
        return replace(
            y, successes=1.0 * rng.binomial(y.trials.astype(np.int64), self.link.cdf(indices[0]))
        )


class GroupedLogit(Grouped, StaticLogit):
    pass
