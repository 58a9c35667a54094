"""What the engine asks of a distribution."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.intercepts import solve_intercepts
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel

# Row derivatives, keyed by the sorted indices they are taken in: () is the function
# itself and (0, 0, 1) its derivative twice in the linear predictor and once in the
# next index. An absent key is zero.
Derivatives: TypeAlias = dict[tuple[int, ...], Array]

# The rows' terms of Severini's I, with first derivatives, as a function of the indices.
# Each array has a line per version: the simulated one, if any, then the exact one.
ScoreProduct: TypeAlias = Callable[[Sequence[Array]], Derivatives]


@dataclass(frozen=True)
class StartingValues:
    """A rough fit: starting values, and the units in which to measure steps."""

    slopes: Array
    unit: float = 1.0
    extras: tuple[float, ...] = ()
    extra_units: tuple[float, ...] = ()


class Density(ABC):
    """A row's log-density, its derivatives, and its expected score product.

    Each density has its own kind of `Response`, which is `y`.
    """

    has_exact_product = True
    is_discrete = False
    # Whether the log-density is quadratic in the linear predictor, whose scale is then arbitrary.
    is_linear = False
    # The step, in index units, for differencing third derivatives into fourth ones.
    difference_step = 1e-6

    @abstractmethod
    def intercept_limits(self, y: Any, clusters: Clusters) -> Array:
        """Return 0 for an informative cluster, else the limit of its intercept or NaN."""

    @property
    def discrete(self) -> "DiscreteDensity":
        """The same density, for code that serves only one which `is_discrete`."""
        assert isinstance(self, DiscreteDensity)
        return self

    def sharpest(self, indices: Sequence[Array]) -> float:
        """Return about the most that one row's log-density bends where it is not negligible."""
        raise NotImplementedError

    def row_weights(self, y: Any) -> Array | None:
        """Return how often each row's log-density counts, if `y` says so."""
        return None

    def weighted(self, y: Any, terms: Array) -> Array:
        weights = self.row_weights(y)
        return terms if weights is None else terms * weights

    def starting_values(
        self, y: Any, columns: Array, offset: Array, clusters: Clusters
    ) -> StartingValues:
        """Return a rough fit on covariates that are centred and orthonormal."""
        return StartingValues(np.zeros(len(columns)))

    @abstractmethod
    def derivatives(self, y: Any, indices: Sequence[Array]) -> Derivatives:
        """Return the log-density, its first and second derivatives, and each (0, 0, a)."""

    def two_derivatives(self, y: Any, indices: Sequence[Array]) -> Derivatives:
        """Like `derivatives`, but the third may be left out."""
        return self.derivatives(y, indices)

    def score_product(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None
    ) -> ScoreProduct:
        """Prepare I for one block, given its indices at the ML fit."""
        return self.product_along(panel, fitted, draws, np.broadcast_to(1.0, len(fitted[0])))

    def product_along(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None, loading: Array
    ) -> ScoreProduct:
        """Prepare I for an effect that enters each row times its `loading`, at the ML fit.

        A density that has this can have slopes and absorbed sets. Others define `score_product`.
        """
        raise NotImplementedError

    def product_across(
        self,
        panel: Panel,
        fitted: Sequence[Array],
        draws: Draws | None,
        loading: Array,
        a: int,
        b: int,
    ) -> ScoreProduct:
        """Like `product_along`, for the score in index `a` at the ML fit and that in index `b`.

        A density whose effects enter several indices defines this, and gives every third
        derivative that is taken in two of those.
        """
        return self.product_along(panel, fitted, draws, loading)

    def product_within(
        self, panel: Panel, fitted: Sequence[Array], opens: Mask
    ) -> ScoreProduct | None:
        """Prepare the exact I of the runs that start at `opens`, if rows are not independent."""
        return None

    def dispersion(self, panel: Panel, x: Array, effects: Array) -> float:
        """Return the scores' variance over their information, by which the adjustment is scaled."""
        return 1.0

    def adjustable(self, panel: Panel, fitted: Sequence[Array]) -> Mask:
        """Mark the clusters whose intercepts at the ML fit are firm enough for an adjustment."""
        return np.ones(len(panel.clusters), dtype=bool)

    def log_density(self, y: Any, indices: Sequence[Array]) -> Array:
        return self.two_derivatives(y, indices)[()]

    def intercepts(self, panel: Panel, indices: Sequence[Array], start: Array | None) -> Array:
        """Return each cluster's best intercept; `indices[0]` does not include it."""
        if start is None:
            start = self.rough_intercepts(panel.y, indices[0], panel.clusters)
        given = self.held_fixed(panel.y, indices[1:])
        unit = panel.indices[0].unit
        return solve_intercepts(self.score, indices[0], given, panel.clusters, start, unit)

    def rough_intercepts(self, y: Any, eta: Array, clusters: Clusters) -> Array:
        return -clusters.mean(eta)

    def rough_levels(self, panel: Panel, x: Array) -> Array:
        """Return a start for the effects of any absorbed levels."""
        return np.zeros(len(panel.effects) - panel.effects.n_own)

    def held_fixed(self, y: Any, others: Sequence[Array]) -> Sequence[Any]:
        """Return the arguments of `score` that do not move with the intercept."""
        return [y, *others]

    def score(self, eta: Array, given: Sequence[Any]) -> tuple[Array, Array]:
        """Return the first two derivatives in the linear predictor."""
        d = self.two_derivatives(given[0], [eta, *given[1:]])
        return d[0,], d[0, 0]


class DiscreteDensity(Density):
    """A row has a few possible outcomes, which may depend on a state that earlier rows set."""

    is_discrete = True
    # The most Fisher information that one row can have about its linear predictor.
    row_information: float
    # How many rows' outcomes set the state, if a chain can break off and resume.
    memory = 0
    lags_of_states: Array

    n_outcomes: int

    def sharpest(self, indices: Sequence[Array]) -> float:
        return self.row_information

    def outcomes(self) -> list[Any]:
        """Return a row's `y` under each outcome, if the density takes joint effects."""
        raise NotImplementedError

    def ungrouped(self, y: Any, copies: Integers) -> Any:
        """Return the `y` of single outcomes: so many `copies` of each row, if it has weights."""
        raise NotImplementedError

    @abstractmethod
    def outcome_numbers(self, y: Any) -> Integers: ...

    def outcome_totals(self, y: Any) -> Array:
        """Return the sum of the outcomes' numbers in each row: of two outcomes, the successes."""
        return 1.0 * self.outcome_numbers(y)

    @abstractmethod
    def outcome_terms(self, y: Any, indices: Sequence[Array]) -> list[Derivatives]:
        """Return each outcome's log-probability in its own state, with two derivatives."""

    def in_each_state(self, y: Any, indices: Sequence[Array]) -> Array:
        """Return the linear predictor that each row would have in each state."""
        return np.array([indices[0]] * (self.transitions()[0].max() + 1))

    def transitions(self) -> tuple[Integers, Integers]:
        """Return the state in which each outcome is possible, and the state that it leaves."""
        states = np.zeros(self.n_outcomes, dtype=np.intp)
        return states, states

    def opening_states(self, y: Any) -> Integers:
        """Return the state of each row that starts a chain, and -1 for the others."""
        return np.zeros(len(y), dtype=np.intp)
