"""Binary responses missing not at random: the paper's selection model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Density, Derivatives, ScoreProduct
from panelmpl._engine.montecarlo import Draws, as_thresholds, random_bits
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.response import Response
from panelmpl._engine.search import Search
from panelmpl._errors import EstimationError
from panelmpl._families.base import Family, Missingness, Observations, Quantity
from panelmpl._families.binary.complete import Signs, StaticLogit
from panelmpl._families.binary.response import BinaryResponse
from panelmpl._families.features import Feature
from panelmpl._families.links import Link, Logit, logistic_pair
from panelmpl._families.missingness import Gamma2Search
from panelmpl._families.outcomes import binary_limits, outcome_weights


@dataclass(frozen=True, eq=False)
class Seen(Response):
    """Each row has 1 in the field of what it showed, and 0 in the others."""

    zero: Array
    one: Array
    missing: Array


class Selection(BinaryResponse):
    """A binary response that goes missing with probability expit(a + gamma2 * y).

    The indices are eta, a and gamma2. Every row is a mixture of a zero and a one: an
    observed row puts all its weight on its value, and a missing row uses Bayes' rule.
    """

    takes = Family.takes - {Feature.FEEDBACK}
    missingness: ClassVar[Missingness] = Missingness(
        "missing_", "Missingness model", "missing completely at random"
    )
    parameters = (missingness,)
    n_outcomes = 3

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        missing = Quantity(self._log_odds_of_missing, expit, needs_all_columns=True)
        return {**super().quantities, "missing": missing}

    def _log_odds_of_missing(self, indices: Sequence[Array], log_time: Array) -> Array:
        eta, a, gamma2 = indices
        zero, one = self.link.cdf(-eta), self.link.cdf(eta)
        lost, kept = (zero * expit(sign * a) + one * expit(sign * (a + gamma2)) for sign in (1, -1))
        return np.asarray(np.log(lost) - np.log(kept))

    def encode(self, observed: Observations) -> Seen:
        response = observed.response
        return Seen(1.0 * (response == 0), 1.0 * (response == 1), 1.0 * np.isnan(response))

    def decode(self, y: Seen, observed: Observations) -> Observations:
        return replace(observed, response=np.where(y.missing > 0, np.nan, y.one))

    def check(self, y: Seen, informative: Seen, response: str) -> None:
        if not y.missing.any():
            raise EstimationError(
                f"The response {response!r} is never missing in a usable row, so there is no "
                "missingness to model. If missed visits have no rows, add them with "
                "panelmpl.complete_panel(data, groups, time). If the data are complete, use "
                "PanelLogit or PanelProbit."
            )
        if not informative.missing.any():
            raise EstimationError(
                f"The response {response!r} is missing only in clusters that carry no "
                "information, so its missingness cannot be modelled. Use PanelLogit or PanelProbit."
            )

    def search(self, panel: Panel, start: Array) -> Search:
        return Gamma2Search(self.rays(panel), start)

    def intercept_limits(self, y: Seen, clusters: Clusters) -> Array:
        return binary_limits(clusters.max(y.zero > 0), clusters.max(y.one > 0))

    def rough_intercepts(self, y: Seen, eta: Array, clusters: Clusters) -> Array:
        zeros, ones = clusters.sum(y.zero), clusters.sum(y.one)
        seen = zeros + ones
        return self.link.quantile(ones / seen) - clusters.sum(eta * (1 - y.missing)) / seen

    def held_fixed(self, y: Seen, others: Sequence[Array]) -> Sequence[Any]:
        a, gamma2 = others
        return [y, Logit(a + gamma2).log_success() - Logit(a).log_success()]

    def score(self, eta: Array, given: Sequence[Any]) -> tuple[Array, Array]:
        y, tilt = given
        at = self.link(eta)
        was_one, was_zero = logistic_pair(at.log_odds() + tilt)
        w0, w1 = y.zero + y.missing * was_zero, y.one + y.missing * was_one
        gap = at.slope1 - at.slope0
        curvature = w0 * at.curvature0 + w1 * (at.curvature1 + w0 * gap * gap)
        return w0 * at.slope0 + w1 * at.slope1, curvature

    def derivatives(self, y: Seen, indices: Sequence[Array]) -> Derivatives:
        eta, a, gamma2 = indices
        mixture = _Mixture(y, self.link(eta), Logit(a), Logit(a + gamma2))
        return mixture.terms() | mixture.third_derivatives()

    def two_derivatives(self, y: Seen, indices: Sequence[Array]) -> Derivatives:
        eta, a, gamma2 = indices
        return _Mixture(y, self.link(eta), Logit(a), Logit(a + gamma2)).terms()

    def log_density(self, y: Seen, indices: Sequence[Array]) -> Array:
        eta, a, gamma2 = indices
        return _Mixture(y, self.link(eta), Logit(a), Logit(a + gamma2)).value()

    def outcome_numbers(self, y: Seen) -> Integers:
        return np.asarray(y.one + 2 * y.missing, np.intp)

    def outcome_terms(self, y: Seen, indices: Sequence[Array]) -> list[Derivatives]:
        # An observed row's terms are far shorter than the mixture's.
        eta, a, gamma2 = indices
        at, lost0, lost1 = self.link(eta), Logit(a), Logit(a + gamma2)
        log_one = at.log_success()
        zero: Derivatives = {
            (): log_one - at.log_odds() + (lost0.log_success() - a),
            (0,): at.slope0,
            (1,): lost0.slope0,
            (0, 0): at.curvature0,
            (1, 1): lost0.curvature0,
        }
        one: Derivatives = {
            (): log_one + (lost1.log_success() - lost1.eta),
            (0,): at.slope1,
            (0, 0): at.curvature1,
            **dict.fromkeys([(1,), (2,)], lost1.slope0),
            **dict.fromkeys([(1, 1), (1, 2), (2, 2)], lost1.curvature0),
        }
        return [zero, one, _Mixture(None, at, lost0, lost1).terms()]

    def score_product(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None
    ) -> ScoreProduct:
        eta, a, gamma2 = fitted
        failure, success = self.link.cdf(-eta), self.link.cdf(eta)
        (lost0, kept0), (lost1, kept1) = logistic_pair(a), logistic_pair(a + gamma2)
        chances = [failure * kept0, success * kept1, failure * lost0 + success * lost1]
        at_ml = self.link(eta)
        if_missing = self.score(
            eta, self.held_fixed(Seen(*np.array([[0.0], [0.0], [1.0]])), fitted[1:])
        )[0]
        scores = np.array([at_ml.slope0, at_ml.slope1, if_missing])
        thresholds = as_thresholds(np.array([success, lost0, lost1]))

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> list[Mask]:
            first, second = (random_bits(rng, size, rows.stop - rows.start) for _ in range(2))
            return _two_stages(first, second, thresholds[:, rows])

        zero, one, missing = outcome_weights(
            scores * chances, scores, simulate, panel.clusters, draws
        )

        def product(indices: Sequence[Array]) -> Derivatives:
            at = self.link(indices[0])
            lost0, lost1 = Logit(indices[1]), Logit(indices[1] + indices[2])
            was_one, was_zero = logistic_pair(
                at.log_odds() + lost1.log_success() - lost0.log_success()
            )
            w0, w1 = zero + missing * was_zero, one + missing * was_one
            gap = at.slope1 - at.slope0
            moved = missing * (was_zero * was_one * gap)
            return {
                (): w0 * at.slope0 + w1 * at.slope1,
                (0,): w0 * at.curvature0 + w1 * at.curvature1 + moved * gap,
                (1,): moved * (lost0.success - lost1.success),
                (2,): moved * lost1.slope1,
            }

        return product

    def sample(self, rng: np.random.Generator, y: Seen, indices: Sequence[Array]) -> Seen:
        eta, a, gamma2 = indices
        thresholds = np.array([self.link.cdf(eta), expit(a), expit(a + gamma2)])
        return Seen(
            *np.array(_two_stages(rng.random(len(eta)), rng.random(len(eta)), thresholds), float)
        )


class LogitSelection(Selection):
    has_sufficient_total = True

    def __init__(self) -> None:
        super().__init__(Logit)

    def given_observed(self, y: Seen) -> tuple[Density, Signs]:
        return StaticLogit(), Signs(2 * y.one - 1)


class _Mixture:
    """Differentiate a row's log-density; `lost0` and `lost1` are the links of being missing.

    With no `y`, every row is missing.
    """

    def __init__(self, y: Seen | None, at: Link, lost0: Logit, lost1: Logit) -> None:
        self._y, self._at, self._lost0, self._lost1 = y, at, lost0, lost1
        self._log_lost1 = lost1.log_success()
        self._posterior = Logit(at.log_odds() + (self._log_lost1 - lost0.log_success()))
        self._w0, self._w1 = self._posterior.slope1, self._posterior.success
        if y is not None:
            self._w0, self._w1 = y.zero + y.missing * self._w0, y.one + y.missing * self._w1
        self._variance = self._w0 * self._w1
        # Derivatives in each index of the log-odds of a one against a zero.
        self._gaps = at.slope1 - at.slope0, lost0.success - lost1.success, lost1.slope1

    def value(self) -> Array:
        """Each outcome's log-probability is that of a missing one plus a difference."""
        as_one, posterior = self._at.log_success() + self._log_lost1, self._posterior
        if self._y is None:
            return as_one - posterior.log_success()
        zero, one, missing = self._y.zero, self._y.one, self._y.missing
        as_one -= one * self._lost1.eta + zero * (posterior.eta + self._lost0.eta)
        return np.asarray(as_one - missing * posterior.log_success())

    def terms(self) -> Derivatives:
        at, lost0, lost1, w0, w1 = self._at, self._lost0, self._lost1, self._w0, self._w1
        missing = 1.0 if self._y is None else self._y.missing
        (gap, gap_a, gap_g), variance = self._gaps, self._variance
        residual1, bend1 = w1 * (missing - lost1.success), w1 * lost1.curvature1
        by_eta = variance * gap
        return {
            (): self.value(),
            (0,): w0 * at.slope0 + w1 * at.slope1,
            (1,): w0 * (missing - lost0.success) + residual1,
            (2,): residual1,
            (0, 0): w0 * at.curvature0 + w1 * at.curvature1 + by_eta * gap,
            (0, 1): by_eta * gap_a,
            (0, 2): by_eta * gap_g,
            (1, 1): w0 * lost0.curvature1 + bend1 + variance * (gap_a * gap_a),
            (1, 2): bend1 + variance * (gap_a * gap_g),
            (2, 2): bend1 + variance * (gap_g * gap_g),
        }

    def third_derivatives(self) -> Derivatives:
        (gap, gap_a, gap_g), w0, w1 = self._gaps, self._w0, self._w1
        gap_slope, skewed = self._at.curvature1 - self._at.curvature0, (w0 - w1) * gap * gap
        twice_by_eta, (third0, third1) = self._variance * (gap_slope + skewed), self._at.third()
        return {
            (0, 0, 0): w0 * third0 + w1 * third1 + self._variance * gap * (3 * gap_slope + skewed),
            (0, 0, 1): twice_by_eta * gap_a,
            (0, 0, 2): twice_by_eta * gap_g,
        }


def _two_stages(first: Array, second: Array, thresholds: Array) -> list[Mask]:
    """Draw the complete responses, then delete some by the missingness model."""
    success, lost0, lost1 = thresholds
    complete = first < success
    zero, one = ~complete & (second >= lost0), complete & (second >= lost1)
    return [zero, one, ~(zero | one)]
