"""The likelihood of censored failure times, and its expected score product."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Derivatives, ScoreProduct, StartingValues
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel
from panelmpl._families.base import within_least_squares
from panelmpl._families.survival.failure_time import FailureTime
from panelmpl._families.survival.follow_up import plateau
from panelmpl._families.survival.follow_up.from_origin import Features
from panelmpl._families.survival.followed import Followed
from panelmpl._families.survival.lifetime import Times
from panelmpl._families.survival.score_nodes import ScoreNodes

# A lower peak could sink into the plateau as the parameters move, and the MPL has a pole there.
_LEAST_PEAK = 1.0


class Survival(FailureTime, Followed):
    has_bounded_hazard = False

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
