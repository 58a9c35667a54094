"""Ordered responses with dropout.

The indices are those of the ordered model, then the three of leaving. There a response counts by
its rank, from 0 for the lowest category to 1 for the highest, as a binary one does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
from scipy.special import expit

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives, StartingValues
from panelmpl._engine.montecarlo import uniforms
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.response import Values, on_rows
from panelmpl._families.base import Observations, Quantity
from panelmpl._families.leaving import DROPOUT, Leaving, Visits, hazard_index, stays_and_leaves
from panelmpl._families.links import Link, Logit
from panelmpl._families.ordered import Ordered
from panelmpl._families.outcomes import OutcomeSimulator, binary_limits

# An outcome is a last category with a current one or leaving, and its number must fit a byte.
_MOST_CATEGORIES = 10


@dataclass(frozen=True, eq=False)
class Ratings(Visits):
    """The response's `value` and its `last` one are -inf where there is none."""

    is_seen: Mask
    value: Array
    last: Array

    @property
    def now(self) -> Values:
        return Values(self.value)


class OrderedDropout(Leaving):
    reasons: Mapping[int, str] = {**Ordered.reasons, 0: "response never observed"}
    without_dropout = "PanelOrderedLogit or PanelOrderedProbit"

    def __init__(self, link: type[Link], categories: Sequence[Array] = ()) -> None:
        self._visit = visit = Ordered(link, categories)
        self.categories, self.parameters = categories, (*visit.parameters, DROPOUT)
        self.row_information, self.ratios = visit.row_information, visit.ratios
        self.n_outcomes = len(categories) * (len(categories) + 1) + 1
        self._ranks = np.linspace(0, 1, len(categories))

    def for_data(self, y: Ratings, clusters: Clusters) -> Self:
        sizes = clusters.sum(1 * y.is_seen)
        visit = self._visit.for_data(y.now.take(y.is_seen), Clusters(sizes[sizes > 0]))
        return type(self)(visit.link, visit.categories)

    def check(self, y: Ratings, informative: Ratings, response: str) -> None:
        if len(self.categories) > _MOST_CATEGORIES:
            raise ValueError(
                f"{response!r} has {len(self.categories)} categories, and a model of dropout takes "
                f"at most {_MOST_CATEGORIES}. Group them, as with pandas.cut."
            )
        super().check(y, informative, response)

    def bias_share(self, params: Array, sizes: Array, incomplete: float) -> Array:
        return self._visit.bias_share(params, sizes, incomplete)

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        def of_the_response(own: Quantity) -> Quantity:
            return replace(own, link=lambda indices, at: own.link(indices[:-3], at))

        return {name: of_the_response(own) for name, own in self._visit.quantities.items()}

    def mean_terms(self, indices: Sequence[Array]) -> list[Derivatives]:
        return self._visit.mean_terms(indices)

    def encode(self, observed: Observations) -> Ratings:
        seen, first = ~np.isnan(observed.response), observed.opens
        now = np.where(seen, observed.response, -np.inf)
        leaves = ~seen & (first | np.roll(seen, 1))
        last = np.where(first, -np.inf, np.roll(now, 1))
        return Ratings(leaves, first, first | observed.nobody_leaves, seen, now, last)

    def decode(self, y: Ratings, observed: Observations) -> Observations:
        return replace(observed, response=np.where(y.is_seen, y.value, np.nan))

    def _now_and_last(self, y: Ratings) -> tuple[Integers, Integers]:
        return self._visit.outcome_numbers(y.now), self._visit.outcome_numbers(Values(y.last))

    def intercept_limits(self, y: Ratings, clusters: Clusters) -> Array:
        now, top = self._visit.outcome_numbers(y.now), max(len(self._ranks) - 1, 1)
        return binary_limits(clusters.max((now < top) & y.is_seen), clusters.max(now > 0))

    def starting_values(
        self, y: Ratings, columns: Array, offset: Array, clusters: Clusters
    ) -> StartingValues:
        return self._visit.starting_values(y.now.take(y.is_seen), columns, offset, clusters)

    def rough_intercepts(self, y: Ratings, eta: Array, clusters: Clusters) -> Array:
        return clusters.mean(self._visit.outcome_numbers(y.now) - 0.5 - eta, 1.0 * y.is_seen)

    def derivatives(self, y: Ratings, indices: Sequence[Array], third: bool = True) -> Derivatives:
        now, last = (self._ranks[own] for own in self._now_and_last(y))
        response = self._visit.derivatives(y.now, indices[:-3], third)
        seen = _Hazard(y, indices, last, now).added_to(response, leaves=False)
        return self._with_leavers(seen, y, indices, len(indices), third)

    def two_derivatives(self, y: Ratings, indices: Sequence[Array]) -> Derivatives:
        return self.derivatives(y, indices, third=False)

    def log_density(self, y: Ratings, indices: Sequence[Array]) -> Array:
        now, last = (self._ranks[own] for own in self._now_and_last(y))
        response: Derivatives = {(): self._visit.log_density(y.now, indices[:-3])}
        seen = _Hazard(y, indices, last, now).added_to(response, leaves=False)
        return self._with_leavers(seen, y, indices, 0, False)[()]

    def score(self, eta: Array, given: Sequence[Any]) -> tuple[Array, Array]:
        y, *others = given
        slope, curvature = self._visit.score(eta, [y.now, *others[:-3]])
        d = self._with_leavers({(0,): slope, (0, 0): curvature}, y, [eta, *others], 1, False)
        return d[0,], d[0, 0]

    def _with_leavers(
        self, seen: Derivatives, y: Ratings, indices: Sequence[Array], n_indices: int, third: bool
    ) -> Derivatives:
        """Join the terms of the rows that were `seen` to those of the visits of leaving."""
        rows = np.flatnonzero(y.leaves)
        own = [on_rows(index, rows) for index in indices]
        last = self._ranks[self._now_and_last(y.take(rows))[1]]
        pairs = zip(self._visit.outcome_terms(y, own[:-3], third), self._ranks, strict=True)
        parts = [_Hazard(y.take(rows), own, last, now).added_to(d, leaves=True) for d, now in pairs]
        left = _mixture(parts, n_indices, third)
        d = {key: seen.get(key, 0.0) * np.broadcast_to(y.is_seen, indices[0].shape) for key in left}
        for key, value in left.items():
            d[key][..., rows] = value
        return d

    def outcome_numbers(self, y: Ratings) -> Integers:
        (now, last), count = self._now_and_last(y), len(self._ranks)
        numbers = last * (count + 1) + np.where(y.leaves, count, now)
        return np.where(y.is_seen | y.leaves, numbers, count * (count + 1))

    def transitions(self) -> tuple[Integers, Integers]:
        """A state is the last category, or one more for a subject who has gone."""
        gone = len(self._ranks)
        before, after = np.divmod(np.arange(gone * (gone + 1)), gone + 1)
        return np.append(before, gone), np.append(after, gone)

    def outcome_terms(self, y: Ratings, indices: Sequence[Array]) -> list[Derivatives]:
        categories, terms = self._visit.outcome_terms(y, indices[:-3]), []
        for last in self._ranks:
            hazards = (_Hazard(y, indices, last, now) for now in self._ranks)
            pairs = list(zip(hazards, categories, strict=True))
            terms += [hazard.added_to(d, leaves=False) for hazard, d in pairs]
            parts = [hazard.added_to(d, leaves=True) for hazard, d in pairs]
            terms.append(_mixture(parts, len(indices), third=False))
        return [*terms, {(): np.zeros(1)}]

    def simulator(self, y: Ratings, fitted: Sequence[Array]) -> OutcomeSimulator:
        count = self.n_outcomes - 1

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> list[Mask]:
            own = [index if len(index) == 1 else index[rows] for index in fitted]
            drawn = [uniforms(rng, size, rows.stop - rows.start) for _ in range(2)]
            numbers = self._follow(drawn, y.take(rows), own)
            return [numbers == k for k in range(count)]

        return simulate

    def sample(self, rng: np.random.Generator, y: Ratings, indices: Sequence[Array]) -> Ratings:
        numbers = self._follow(list(rng.random((2, len(y)))), y, indices)
        values = np.array([*(own[0] for own in self.categories), -np.inf])
        last, now = np.divmod(numbers, len(values))
        is_present, has_none = last < len(self._ranks), now == len(self._ranks)
        value = np.where(is_present, values[now], -np.inf)
        return replace(
            y, leaves=has_none, is_seen=is_present & ~has_none, value=value, last=values[last]
        )

    def _follow(self, drawn: Sequence[Array], y: Ratings, indices: Sequence[Array]) -> Integers:
        """Draw every response, then the visit of leaving; return the outcomes' numbers."""
        (a, by_lag, gamma2), count = indices[-3:], len(self._ranks)
        now = np.sum([drawn[0] < chance for chance in self._visit.above(indices[:-3])], axis=0)
        last = np.roll(now, 1, axis=-1) * ~y.is_first
        hazard = expit(hazard_index(y, a, by_lag, self._ranks[last]) + gamma2 * self._ranks[now])
        stays, leaves = stays_and_leaves(drawn[1] < hazard, y.is_first)
        numbers = last * (count + 1) + np.where(leaves, count, now)
        return np.where(stays | leaves, numbers, count * (count + 1))


class _Hazard:
    """The log-odds of leaving, given the ranks of the last response and of the current one."""

    def __init__(
        self, y: Ratings, indices: Sequence[Array], last: Array | float, now: Array | float
    ) -> None:
        a, by_lag, gamma2 = indices[-3:]
        self._at = at = Logit(hazard_index(y, a, by_lag, last) + gamma2 * now)
        self._log_leaves = at.log_success()
        self._loadings = loadings = dict(enumerate([1.0, last, now], start=len(indices) - 3))
        self._curvatures: Derivatives = {
            (j, k): at.curvature1 * (loadings[j] * loadings[k])
            for j, k in combinations_with_replacement(loadings, 2)
        }

    def added_to(self, response: Derivatives, leaves: bool) -> Derivatives:
        """Add the log-probability of staying or of leaving to that of a category."""
        at, value = self._at, response[()] + self._log_leaves
        value, slope = (value, at.slope1) if leaves else (value - at.eta, at.slope0)
        slopes: Derivatives = {(k,): slope * z for k, z in self._loadings.items()}
        return response | {(): value} | slopes | self._curvatures


def _mixture(parts: list[Derivatives], n_indices: int, third: bool) -> Derivatives:
    """Differentiate the log of the parts' total probability in the first `n_indices` indices."""
    logs = np.array(np.broadcast_arrays(*(part[()] for part in parts)))
    weights = np.exp(logs - (top := logs.max(axis=0)))
    weights /= (total := weights.sum(axis=0))

    def stacked(*key: int) -> Array:
        values = np.zeros(logs.shape)
        for k, part in enumerate(parts):
            values[k] = part.get(key, 0.0)
        return values

    def mean(values: Array) -> Array:
        return np.asarray(np.einsum("c...,c...->...", weights, values))

    slopes = [stacked(a) for a in range(n_indices)]
    d: Derivatives = {(): top + np.log(total)}
    d |= {(a,): mean(slope) for a, slope in enumerate(slopes)}
    gaps = [slope - d[a,] for a, slope in enumerate(slopes)]
    for a, b in combinations_with_replacement(range(n_indices), 2):
        d[a, b] = mean(stacked(a, b) + gaps[a] * gaps[b])
    if third:
        bend = stacked(0, 0) + gaps[0] ** 2
        for a in range(n_indices):
            d[0, 0, a] = mean(stacked(0, 0, a) + 2 * stacked(0, a) * gaps[0] + bend * gaps[a])
    return d
