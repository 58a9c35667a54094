"""Binary responses, complete or missing completely at random."""

from collections.abc import Sequence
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
