"""The likelihood of censored failure times, and its expected score product."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Self

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives, ScoreProduct, StartingValues
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel
from panelmpl._families.base import Observations, within_least_squares
from panelmpl._families.survival.failure_time import FailureTime, Times
from panelmpl._families.survival.follow_up import plateau
from panelmpl._families.survival.follow_up.delayed_entry import DelayedEntry
from panelmpl._families.survival.follow_up.from_origin import Features, FromOrigin
from panelmpl._families.survival.follow_up.histories import Histories
from panelmpl._families.survival.follow_up.recurrence import Recurrence
from panelmpl._families.survival.score_nodes import ScoreNodes

# A lower peak could sink into the plateau as the parameters move, and the MPL has a pole there.
_LEAST_PEAK = 1.0


def short_among_longer(sizes: Array) -> Array:
    """In clusters of one size, the ML fit's own bias happens to cancel much of the MPL's."""
    return np.asarray(np.maximum(1 - sizes / sizes.mean(), 0) / np.maximum(sizes, 2))


class Survival(FailureTime):
    """A failure-time law under right censoring of unknown law, and perhaps delayed entry."""

    can_be_debiased = True
    has_bounded_hazard = False
    understates_errors_in_pairs = True
    # What the shares of censored and of late rows add to the `bias_share`, by simulation.
    bias_per_censored: float
    bias_per_late = 0.05
    follow_up: FromOrigin

    def for_data(self, y: Times, clusters: Clusters) -> Self:
        family = type(self)()
        kind = (Recurrence if Histories.recur(y) else DelayedEntry) if y.has_entry else FromOrigin
        family.follow_up = kind(family, y, clusters.weighted_rows(np.ones(1)))
        return family

    def for_part(self, y: Times, clusters: Clusters) -> Self:
        """Each part has its own curve of censoring. To first order their errors cancel."""
        return self.for_data(y, clusters)

    def share_incomplete(self, observed: Observations) -> float:
        return self.follow_up.share_censored

    def bias_share(self, params: Array, sizes: Array, incomplete: float) -> Array:
        late = self.bias_per_late * self.follow_up.share_late
        # Groups that are censored unequally leave about the bias of the more censored one.
        censored = self.bias_per_censored * (incomplete + self.follow_up.spread_of_censoring)
        return self.uncensored_share(params[-1], sizes) + censored + late

    @abstractmethod
    def uncensored_share(self, shape: float, sizes: Array) -> Array:
        """Return the `bias_share` if every time is seen."""

    def censoring_residuals(self, rows: Integers) -> Array | None:
        return self.follow_up.censoring_residuals(rows)

    def tallies(self, y: Times) -> dict[str, int]:
        return self.follow_up.tallies

    def intercept_limits(self, y: Times, clusters: Clusters) -> Array:
        return np.where(clusters.max(y.event > 0), 0.0, np.inf)

    def starting_values(
        self, y: Times, columns: Array, offset: Array, clusters: Clusters
    ) -> StartingValues:
        slopes, deviation = within_least_squares(y.log_time - offset, columns, clusters)
        shape = self.shape_for(deviation)
        return StartingValues(slopes, deviation, (shape,), (shape,))

    def rough_intercepts(self, y: Times, eta: Array, clusters: Clusters) -> Array:
        return clusters.mean(y.log_time - eta)

    def intercepts(self, panel: Panel, indices: Sequence[Array], start: Array | None) -> Array:
        flat = self._has_plateau(panel)
        if not flat.any():
            return super().intercepts(panel, indices, start)
        intercepts, rows = np.empty(len(flat)), panel.clusters.spread(flat)
        intercepts[flat] = plateau.highest_intercepts(
            self,
            panel.select(flat),
            [indices[0][rows], indices[1]],
            self.core(indices[1].item())[1],
        )
        if not flat.all():
            own = [indices[0][~rows], indices[1]]
            intercepts[~flat] = super().intercepts(
                panel.select(~flat), own, None if start is None else start[~flat]
            )
        return intercepts

    def adjustable(self, panel: Panel, fitted: Sequence[Array]) -> Mask:
        adjustable, flat = self.follow_up.adjustable(panel, fitted), self._has_plateau(panel)
        if flat.any():
            heights = plateau.height_above_plateau(
                self, panel, fitted, self.core(fitted[1].item())[1]
            )
            adjustable &= ~flat | (heights > _LEAST_PEAK)
        return adjustable

    def _has_plateau(self, panel: Panel) -> Mask:
        if self.has_bounded_hazard and panel.y.has_entry:
            return plateau.has_plateau(panel)
        return np.zeros(len(panel.clusters), dtype=bool)

    def derivatives(self, y: Times, indices: Sequence[Array]) -> Derivatives:
        d = self.terms(y.log_time - indices[0], y.event > 0, indices[1])
        d[()] = d[()] - y.event * y.log_time
        if not y.has_entry:
            return d
        return {
            key: d[key] - value
            for key, value in self.entry_terms(y.log_entry - indices[0], indices[1]).items()
        }

    def resample(
        self, rng: np.random.Generator, y: Times, indices: Sequence[Array]
    ) -> tuple[Integers, Times]:
        return self.follow_up.resample(rng, y, indices)

    def moments(
        self, features: Features, panel: Panel, fitted: Sequence[Array], draws: Draws | None
    ) -> Array:
        """Return the means of features times the score at the ML fit.

        They are indexed by feature, version and row.
        """
        exact = self.follow_up.exact_moments(features, panel, fitted)
        if draws is None:
            return np.ascontiguousarray(exact[:, None])
        simulated = self.follow_up.simulated_moments(features, len(exact), panel, fitted, draws)
        return np.stack([simulated, exact], axis=1)

    def score_product(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None
    ) -> ScoreProduct:
        nodes = ScoreNodes(self, fitted[1].item(), self.follow_up.support(panel, fitted))
        weights = nodes.weights(self.moments(nodes.features, panel, fitted, draws))
        return partial(nodes.product, weights, fitted[0])
