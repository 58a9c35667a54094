"""Ordered responses with dropout.

The indices are those of the ordered model, then the three of leaving. There a response counts by
its rank, from 0 for the lowest category to 1 for the highest, as a binary one does. `y` starts
with the response, or -inf if there is none, and a line that marks the rows that have one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives, StartingValues
from panelmpl._engine.montecarlo import uniforms
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._families.base import Observations, Quantity
from panelmpl._families.leaving import DROPOUT, Leaving, hazard_index, stays_and_leaves
from panelmpl._families.links import Link, Logit
from panelmpl._families.ordered import Ordered
from panelmpl._families.outcomes import OutcomeSimulator, binary_limits

# An outcome is a last category with a current one or leaving, and its number must fit a byte.
_MOST_CATEGORIES = 10


class OrderedDropout(Leaving):
    reasons: ClassVar[Mapping[int, str]] = {**Ordered.reasons, 0: "response never observed"}
    without_dropout = "PanelOrderedLogit or PanelOrderedProbit"

    def __init__(self, link: type[Link], categories: Sequence[Array] = ()) -> None:
        self._visit = visit = Ordered(link, categories)
        self.categories, self.parameters = categories, (*visit.parameters, DROPOUT)
        self.row_information, self.ratios = visit.row_information, visit.ratios
        self._ranks = np.linspace(0, 1, len(categories))

    def for_data(self, y: Array, clusters: Clusters) -> Self:
        sizes = clusters.sum(y[1]).astype(np.intp)
        visit = self._visit.for_data(y[:1, y[1] > 0], Clusters(sizes[sizes > 0]))
        return type(self)(visit.link, visit.categories)

    def check(self, y: Array, informative: Array, response: str) -> None:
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

    def encode(self, observed: Observations) -> Array:
        seen, first = ~np.isnan(observed.response), observed.opens
        now = np.where(seen, observed.response, -np.inf)
        leaves = ~seen & (first | np.roll(seen, 1))
        last = np.where(first, -np.inf, np.roll(now, 1))
        return np.array([now, seen, leaves, last, first, first | observed.nobody_leaves])

    def decode(self, y: Array, observed: Observations) -> Observations:
        return replace(observed, response=np.where(y[1] > 0, y[0], np.nan))

    def _now_and_last(self, y: Array) -> tuple[Integers, Integers]:
        return self._visit.outcome_numbers(y), self._visit.outcome_numbers(y[3:])

    def intercept_limits(self, y: Array, clusters: Clusters) -> Array:
        now, top = self._visit.outcome_numbers(y), max(len(self._ranks) - 1, 1)
        return binary_limits(clusters.max((now < top) & (y[1] > 0)), clusters.max(now > 0))

    def starting_values(
        self, y: Array, columns: Array, offset: Array, clusters: Clusters
    ) -> StartingValues:
        return self._visit.starting_values(y[:1, y[1] > 0], columns, offset, clusters)

    def rough_intercepts(self, y: Array, eta: Array, clusters: Clusters) -> Array:
        return clusters.mean(self._visit.outcome_numbers(y) - 0.5 - eta, y[1])

    def derivatives(self, y: Array, indices: Sequence[Array], third: bool = True) -> Derivatives:
        now, last = (self._ranks[own] for own in self._now_and_last(y))
        response = self._visit.derivatives(y[:1], indices[:-3], third)
        seen = _Hazard(y, indices, last, now).added_to(response, leaves=False)
        return self._with_leavers(seen, y, indices, len(indices), third)

    def two_derivatives(self, y: Array, indices: Sequence[Array]) -> Derivatives:
        return self.derivatives(y, indices, third=False)

    def log_density(self, y: Array, indices: Sequence[Array]) -> Array:
        now, last = (self._ranks[own] for own in self._now_and_last(y))
        response: Derivatives = {(): self._visit.log_density(y[:1], indices[:-3])}
        seen = _Hazard(y, indices, last, now).added_to(response, leaves=False)
        return self._with_leavers(seen, y, indices, 0, False)[()]

    def score(self, eta: Array, given: Sequence[Array]) -> tuple[Array, Array]:
        y, *others = given
        slope, curvature = self._visit.score(eta, [y, *others[:-3]])
        d = self._with_leavers({(0,): slope, (0, 0): curvature}, y, [eta, *others], 1, False)
        return d[0,], d[0, 0]

    def _with_leavers(
        self, seen: Derivatives, y: Array, indices: Sequence[Array], n_indices: int, third: bool
    ) -> Derivatives:
        """Join the terms of the rows that were `seen` to those of the visits of leaving."""
        rows = np.flatnonzero(y[2])
        own = [index if index.shape[-1] == 1 else index[..., rows] for index in indices]
        last = self._ranks[self._now_and_last(y[:, rows])[1]]
        pairs = zip(self._visit.outcome_terms(y, own[:-3], third), self._ranks, strict=True)
        parts = [_Hazard(y[:, rows], own, last, now).added_to(d, leaves=True) for d, now in pairs]
        left = _mixture(parts, n_indices, third)
        d = {key: seen.get(key, 0.0) * np.broadcast_to(y[1], indices[0].shape) for key in left}
        for key, value in left.items():
            d[key][..., rows] = value
        return d

    def outcomes(self) -> list[Array]:
        values = [own[0] for own in self.categories]
        kinds = [*([value, 1, 0] for value in values), [-np.inf, 0, 1]]
        lines = [*([*kind, last] for last in values for kind in kinds), [-np.inf, 0, 0, -np.inf]]
        return list(np.array(lines)[..., None])

    def outcome_numbers(self, y: Array) -> Integers:
        (now, last), count = self._now_and_last(y), len(self._ranks)
        numbers = last * (count + 1) + np.where(y[2] > 0, count, now)
        return np.where(y[1] + y[2] > 0, numbers, count * (count + 1))

    def transitions(self) -> tuple[Integers, Integers]:
        """A state is the last category, or one more for a subject who has gone."""
        gone = len(self._ranks)
        before, after = np.divmod(np.arange(gone * (gone + 1)), gone + 1)
        return np.append(before, gone), np.append(after, gone)

    def outcome_terms(self, y: Array, indices: Sequence[Array]) -> list[Derivatives]:
        categories, terms = self._visit.outcome_terms(y, indices[:-3]), []
        for last in self._ranks:
            hazards = (_Hazard(y, indices, last, now) for now in self._ranks)
            pairs = list(zip(hazards, categories, strict=True))
            terms += [hazard.added_to(d, leaves=False) for hazard, d in pairs]
            parts = [hazard.added_to(d, leaves=True) for hazard, d in pairs]
            terms.append(_mixture(parts, len(indices), third=False))
        return [*terms, {(): np.zeros(1)}]

    def simulator(self, y: Array, fitted: Sequence[Array]) -> OutcomeSimulator:
        count = len(self.outcomes()) - 1

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> list[Mask]:
            own = [index if len(index) == 1 else index[rows] for index in fitted]
            drawn = [uniforms(rng, size, rows.stop - rows.start) for _ in range(2)]
            numbers = self._follow(drawn, y[:, rows], own)
            return [numbers == k for k in range(count)]

        return simulate

    def sample(self, rng: np.random.Generator, y: Array, indices: Sequence[Array]) -> Array:
        numbers = self._follow(list(rng.random((2, y.shape[1]))), y, indices)
        return np.vstack([np.hstack(self.outcomes())[:, numbers], y[4:]])

    def _follow(self, drawn: Sequence[Array], y: Array, indices: Sequence[Array]) -> Integers:
        """Draw every response, then the visit of leaving; return the outcomes' numbers."""
        (a, by_lag, gamma2), count = indices[-3:], len(self._ranks)
        now = np.sum([drawn[0] < chance for chance in self._visit.above(indices[:-3])], axis=0)
        last = np.roll(now, 1, axis=-1) * (y[4] == 0)
        hazard = expit(hazard_index(y, a, by_lag, self._ranks[last]) + gamma2 * self._ranks[now])
        stays, leaves = stays_and_leaves(drawn[1] < hazard, y[4] > 0)
        numbers = last * (count + 1) + np.where(leaves, count, now)
        return np.where(stays | leaves, numbers, count * (count + 1))


class _Hazard:
    """The log-odds of leaving, given the ranks of the last response and of the current one."""

    def __init__(
        self, y: Array, indices: Sequence[Array], last: Array | float, now: Array | float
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
