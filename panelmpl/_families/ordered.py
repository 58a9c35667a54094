"""Ordered responses: the category is that between whose cuts a latent variable falls.

The first cut is zero, and the others are the indices after the linear predictor.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy.special import expit, logit

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives, DiscreteDensity, ScoreProduct, StartingValues
from panelmpl._engine.montecarlo import Draws, as_thresholds, random_bits
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.response import Values
from panelmpl._families.base import LINEAR, Family, Observations, Quantity, Scalar
from panelmpl._families.features import EVERYTHING
from panelmpl._families.links import Link
from panelmpl._families.outcomes import binary_limits, outcome_weights


class Cut:
    """The latent law at a cut: the logs of its tails and its density, and `density_ratios`."""

    def __init__(self, link: type[Link], cut: Array, eta: Array) -> None:
        is_finite = np.isfinite(cut)
        self.distance = cut - eta
        if is_finite.all():
            at = link(self.distance)
        else:
            # An infinite cut has no density, so any finite value stands in for it.
            at = link(np.where(is_finite, cut, 0.0) - eta if is_finite.any() else np.zeros(1))
        self.below, self.density = at.log_success(), at.log_density()
        self.above = self.below - at.log_odds()
        self.tilt, self.bend = at.density_ratios()
        if not is_finite.all():
            self.below = np.where(is_finite, self.below, np.minimum(cut, 0.0))
            self.above = np.where(is_finite, self.above, np.minimum(-cut, 0.0))
            self.density = np.where(is_finite, self.density, -np.inf)


class Between:
    """The `value` is taken from the tail that keeps its digits."""

    def __init__(self, lower: Cut, upper: Cut) -> None:
        self._cuts, is_high = (lower, upper), lower.distance + upper.distance > 0
        outer = np.where(is_high, lower.above, upper.below)
        inner = np.where(is_high, upper.above, lower.below)
        self.value: Array = outer + np.log(-np.expm1(inner - outer))

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        lower, upper = self._cuts
        return -np.exp(lower.density - self.value), np.exp(upper.density - self.value)

    @cached_property
    def _ratios(self) -> tuple[Array, Array]:
        """The probability's first two derivatives in both cuts together, over the probability."""
        (lower, upper), (low, high) = self._cuts, self._slopes
        return low + high, low * lower.tilt + high * upper.tilt

    @property
    def across(self) -> Array:
        """The derivative once in each cut."""
        return np.asarray(-self._slopes[0] * self._slopes[1])

    def by_predictor(self, third: bool) -> Derivatives:
        (lower, upper), (low, high), (first, second) = self._cuts, self._slopes, self._ratios
        d: Derivatives = {(): self.value, (0,): -first, (0, 0): second - first**2}
        if third:
            bend = low * lower.bend + high * upper.bend
            d[0, 0, 0] = first * (3 * second - 2 * first**2) - bend
        return d

    def by_cut(self, side: int, third: bool) -> list[Array]:
        """Differentiate in the lower cut (side 0) or the upper one. `in_index` names the terms."""
        cut, slope, (first, second) = self._cuts[side], self._slopes[side], self._ratios
        rest = cut.tilt - first
        terms = [slope, -slope * rest, slope * (cut.tilt - slope)]
        if third:
            terms.append(slope * (cut.bend - second - 2 * first * rest))
        return terms


def in_index(a: int, terms: Iterable[Array]) -> Derivatives:
    """Key the derivatives in a cut, which is the index `a`. The third may be left out."""
    return dict(zip([(a,), (0, a), (a, a), (0, 0, a)], terms, strict=False))


class Ordered(Family, DiscreteDensity):
    """Each of the `categories` is a list of the response's values."""

    takes = EVERYTHING
    can_be_debiased = True
    reasons: Mapping[int, str] = {
        -1: "always in the lowest category",
        1: "always in the highest category",
    }

    def __init__(self, link: type[Link], categories: Sequence[Array] = ()) -> None:
        self.link, self.categories, self.n_outcomes = link, categories, len(categories)
        self._values = np.array([values[0] for values in categories])
        self.parameters = tuple(Scalar(f"cut{k}") for k in range(2, len(categories)))
        self.row_information = (
            link.latent_information if self.parameters else link.greatest_information
        )
        self.ratios = ("odds",) if link.is_logistic else ()

    def bias_share(self, params: Array, sizes: Array, incomplete: float) -> Array:
        # Beyond four categories, a finer scale does not help.
        return 0.9 / (sizes * min(len(self.categories) - 1, 3))

    def for_data(self, y: Values, clusters: Clusters) -> Self:
        """A cut beyond every cluster that varies is infinite, so its two sides are merged."""
        values = np.unique(y.value)
        lowest, highest = (-clusters.max(-y.value), clusters.max(y.value))
        varies = lowest < highest
        first, last = (
            (lowest[varies].min(), highest[varies].max()) if varies.any() else values[[0, -1]]
        )
        return type(self)(
            self.link, np.split(values, np.flatnonzero((values > first) & (values <= last)))
        )

    def encode(self, observed: Observations) -> Values:
        return Values(observed.response)

    def decode(self, y: Values, observed: Observations) -> Observations:
        return replace(observed, response=y.value)

    def outcomes(self) -> list[Values]:
        return [Values(value) for value in self._values[:, None]]

    def outcome_numbers(self, y: Values) -> Integers:
        return np.searchsorted(self._values[1:], y.value, "right")

    def intercept_limits(self, y: Values, clusters: Clusters) -> Array:
        category, top = self.outcome_numbers(y), max(len(self._values) - 1, 1)
        return binary_limits(clusters.max(category < top), clusters.max(category > 0))

    def _marginal_cuts(self, y: Values) -> Array:
        shares = np.bincount(self.outcome_numbers(y)).cumsum()[:-1] / len(y)
        return self.link.quantile(shares)

    def starting_values(
        self, y: Values, columns: Array, offset: Array, clusters: Clusters
    ) -> StartingValues:
        gaps = np.diff(self._marginal_cuts(y))
        units = np.minimum(np.minimum(gaps, np.append(gaps[1:], 1.0)), 1.0)
        return StartingValues(np.zeros(len(columns)), 1.0, tuple(gaps.cumsum()), tuple(units))

    def rough_intercepts(self, y: Values, eta: Array, clusters: Clusters) -> Array:
        return clusters.mean(self.outcome_numbers(y) - 0.5 - eta)

    def derivatives(self, y: Values, indices: Sequence[Array], third: bool = True) -> Derivatives:
        category = self.outcome_numbers(y)
        between = self._observed(category, indices)
        d = between.by_predictor(third)
        sides = list(zip(between.by_cut(0, third), between.by_cut(1, third), strict=True))
        for a in range(1, len(indices)):
            is_lower, is_upper = category == a + 1, category == a
            d |= in_index(a, (is_lower * lower + is_upper * upper for lower, upper in sides))
            if a > 1:
                d[a - 1, a] = is_upper * between.across
        return d

    def two_derivatives(self, y: Values, indices: Sequence[Array]) -> Derivatives:
        return self.derivatives(y, indices, third=False)

    def log_density(self, y: Values, indices: Sequence[Array]) -> Array:
        return self._observed(self.outcome_numbers(y), indices).value

    def score(self, eta: Array, given: Sequence[Any]) -> tuple[Array, Array]:
        d = self._observed(self.outcome_numbers(given[0]), [eta, *given[1:]]).by_predictor(False)
        return d[0,], d[0, 0]

    def _observed(self, category: Integers, indices: Sequence[Array]) -> Between:
        cuts = _cuts(indices)
        return Between(*(Cut(self.link, cuts[category + side], indices[0]) for side in (0, 1)))

    def outcome_terms(
        self, y: object, indices: Sequence[Array], third: bool = False
    ) -> list[Derivatives]:
        terms, cuts = [], [Cut(self.link, cut, indices[0]) for cut in _cuts(indices)]
        for category, pair in enumerate(pairwise(cuts)):
            between = Between(*pair)
            d = between.by_predictor(third)
            for side, a in enumerate([category - 1, category]):
                if 0 < a < len(indices):
                    d |= in_index(a, between.by_cut(side, third))
            if 1 < category < len(indices):
                d[category - 1, category] = between.across
            terms.append(d)
        return terms

    def product_along(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None, loading: Array
    ) -> ScoreProduct:
        terms, thresholds = self.outcome_terms(panel.y, fitted), as_thresholds(self.above(fitted))

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> list[Mask]:
            above = random_bits(rng, size, rows.stop - rows.start) < thresholds[:, None, rows]
            return [~above[0], *(above[:-1] & ~above[1:]), above[-1]]

        scores = np.array([d[0,] for d in terms]) * loading
        exact = scores * np.exp([d[()] for d in terms])
        weights = outcome_weights(exact, scores, simulate, panel.clusters, draws)

        def product(indices: Sequence[Array]) -> Derivatives:
            pairs = list(zip(weights, self.outcome_terms(panel.y, indices), strict=True))
            keys = [(), *((a,) for a in range(len(indices)))]
            return {k: np.sum([w * d[0, *k] for w, d in pairs if (0, *k) in d], 0) for k in keys}

        return product

    def sample(self, rng: np.random.Generator, y: Values, indices: Sequence[Array]) -> Values:
        return Values(self._values[(rng.random(len(y)) < self.above(indices)).sum(axis=0)])

    def above(self, indices: Sequence[Array]) -> Array:
        """Return the probability of exceeding each cut."""
        return self.link.cdf(indices[0] - _cuts(indices)[1:-1, None])

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        def up_to(indices: Sequence[Array], category: Array) -> Array:
            cut = _cuts(indices)[int(category) + 1]
            return self.link.cdf(cut - indices[0].clip(-1e300, 1e300))

        def exactly(indices: Sequence[Array], category: Array) -> Array:
            return np.asarray(logit(up_to(indices, category) - up_to(indices, category - 1)))

        return {
            "prob": Quantity(exactly, expit, by_category=True),
            "cumprob": Quantity(lambda *at: logit(up_to(*at)), expit, by_category=True),
            "linear": LINEAR,
        }

    def mean_terms(self, indices: Sequence[Array]) -> list[Derivatives]:
        terms = []
        for d in self.outcome_terms(np.empty(0), indices):
            chance = np.exp(d[()])
            slopes: Derivatives = {key: chance * value for key, value in d.items() if len(key) == 1}
            terms.append({**slopes, (): chance, (0, 0): chance * (d[0, 0] + d[0,] ** 2)})
        return terms


def _cuts(indices: Sequence[Array]) -> Array:
    return np.array([-np.inf, 0.0, *(cut.item() for cut in indices[1:]), np.inf])
