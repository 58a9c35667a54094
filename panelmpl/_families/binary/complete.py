"""Binary responses, complete or missing completely at random, by row or as trials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Density, Derivatives, ScoreProduct
from panelmpl._engine.montecarlo import Draws, as_thresholds, random_bits
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.response import Response
from panelmpl._families.base import Observations
from panelmpl._families.binary.response import BinaryResponse
from panelmpl._families.features import EVERYTHING
from panelmpl._families.links import Link, Logit
from panelmpl._families.outcomes import OutcomeSimulator, binary_limits, outcome_weights


@dataclass(frozen=True, eq=False)
class Signs(Response):
    """A `sign` is 1 for a success and -1 for a failure; both links are symmetric."""

    sign: Array


class Binary(BinaryResponse):
    takes = EVERYTHING
    can_be_debiased = True
    n_outcomes = 2

    def encode(self, observed: Observations) -> Any:
        return Signs(2 * observed.response - 1)

    def decode(self, y: Any, observed: Observations) -> Observations:
        return replace(observed, response=self.outcome_totals(y))

    def outcome_numbers(self, y: Any) -> Integers:
        return np.asarray(y.sign > 0, np.intp)

    def outcome_totals(self, y: Any) -> Array:
        return np.asarray(1.0 * (y.sign > 0))

    def intercept_limits(self, y: Any, clusters: Clusters) -> Array:
        return binary_limits(clusters.max(y.sign < 0), clusters.max(y.sign > 0))

    def rough_intercepts(self, y: Any, eta: Array, clusters: Clusters) -> Array:
        return self.link.quantile((1 + clusters.mean(y.sign)) / 2) - clusters.mean(eta)

    def score(self, eta: Array, given: Sequence[Any]) -> tuple[Array, Array]:
        sign = given[0].sign
        at = self.link(sign * eta)
        return sign * at.slope1, at.curvature1

    def derivatives(self, y: Any, indices: Sequence[Array]) -> Derivatives:
        at = self.link(y.sign * indices[0])
        return _two_derivatives(y.sign, at) | {(0, 0, 0): y.sign * at.third()[1]}

    def two_derivatives(self, y: Any, indices: Sequence[Array]) -> Derivatives:
        return _two_derivatives(y.sign, self.link(y.sign * indices[0]))

    def outcomes(self) -> list[Any]:
        return [Signs(np.array([-1.0])), Signs(np.array([1.0]))]

    def outcome_terms(self, y: Any, indices: Sequence[Array]) -> list[Derivatives]:
        at = self.link(indices[0])
        log_success = at.log_success()
        return [
            {(): log_success - at.log_odds(), (0,): at.slope0, (0, 0): at.curvature0},
            {(): log_success, (0,): at.slope1, (0, 0): at.curvature1},
        ]

    def product_along(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None, loading: Array
    ) -> ScoreProduct:
        at_ml = self.link(fitted[0])
        # The score has mean zero, which gives the chances without another evaluation.
        gap = at_ml.slope1 - at_ml.slope0
        failure, success = at_ml.slope1 / gap, -at_ml.slope0 / gap
        simulate = self.simulator(panel.y, success)
        scores = np.array([at_ml.slope0, at_ml.slope1]) * loading
        exact = self.weighted(panel.y, scores * [failure, success])
        zero, one = outcome_weights(exact, scores, simulate, panel.clusters, draws)

        def product(indices: Sequence[Array]) -> Derivatives:
            at = self.link(indices[0])
            return {
                (): zero * at.slope0 + one * at.slope1,
                (0,): zero * at.curvature0 + one * at.curvature1,
            }

        return product

    def simulator(self, y: Any, success: Array) -> OutcomeSimulator:
        threshold = as_thresholds(success)

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> list[Mask]:
            ones = random_bits(rng, size, rows.stop - rows.start) < threshold[rows]
            return [~ones, ones]

        return simulate

    def sample(self, rng: np.random.Generator, y: Any, indices: Sequence[Array]) -> Any:
        return Signs(np.where(rng.random(len(y)) < self.link.cdf(indices[0]), 1.0, -1.0))


class StaticLogit(Binary):
    has_sufficient_total = True

    def __init__(self) -> None:
        super().__init__(Logit)

    def given_observed(self, y: Any) -> tuple[Density, Any]:
        return self, y


def _two_derivatives(sign: Array, at: Link) -> Derivatives:
    return {(): at.log_success(), (0,): sign * at.slope1, (0, 0): at.curvature1}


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
