"""Set a parametric survival fit against estimates that use only the ranks within each cluster.

Under any law, a cluster's times over exp(x'beta) are exchangeable, so their log-rank score has mean
zero. Under proportional hazards, so has Cox's score. One Newton step from the fit gives each gap.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.optimiser.curvature import Curvature
from panelmpl._engine.profile import ProfileLikelihood
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.profile import FixedEffectsLikelihood
from panelmpl._families.ratios import log_ratio_jacobian
from panelmpl._families.survival.failure_time import law_of
from panelmpl._families.survival.risk_sets import Hazards, Ranks, RiskSets
from panelmpl._layout.layout import Layout

_MOST_ROWS = 40_000
# Fewer clusters say too little about the noise, so their rows are taken as independent.
ENOUGH_CLUSTERS = 50


class Gap(NamedTuple):
    """For each log ratio of this `kind`: the reference less the fit, and that gap's error.

    `lines` are the ratios' derivatives in the parameters.
    """

    kind: str
    sizes: Array
    noise: Array
    lines: Array


class ByRanks:
    def __init__(self, layout: Layout, fit: Fit, likelihood: FixedEffectsLikelihood) -> None:
        self._layout, self._law, self._params = layout, law_of(layout.family), fit.params
        chosen, top = layout.panel.clusters.thinned(_MOST_ROWS), likelihood.top
        self._panel = panel = layout.panel.select(chosen)
        near = likelihood.objective.scored_on(chosen, top)
        bread = Curvature.of(near.hessian, likelihood.free, panel.clusters.n_rows).covariance
        self._point, scores = near, near.scores
        if len(panel.clusters) < ENOUGH_CLUSTERS:
            profile = ProfileLikelihood(panel, self._law)(top.x, near)
            scores = panel.clusters.weighted_rows(self._law.row_scores(panel, profile))
        self._step = layout.to_params @ bread @ near.gradient
        self._influence = layout.to_params @ bread @ scores

    def gaps(self) -> Iterator[Gap]:
        shape, y = self._params[-1], self._panel.y
        location, *_ = self._panel.values(self._point.x)
        residuals = (y.log_time - location - self._panel.effects.on_rows(self._point.intercepts))[
            y.event > 0
        ]
        terms = self._law.event_terms, self._law.censored_terms
        of_density, of_survival = (own(residuals, self._params[-1:])[0,] for own in terms)
        # That is how the log hazard moves with the location.
        pace = float(np.mean(of_density - of_survival))
        yield self._gap("time", location, 0 * location, pace)
        if "hazard" in self._law.ratios:
            yield self._gap("hazard", 0 * location, -shape * location, 1.0)

    def _gap(self, kind: str, stretch: Array, eta: Array, pace: float) -> Gap:
        panel, clusters, k = self._panel, self._panel.clusters, len(self._layout.description.design)
        lines = log_ratio_jacobian(self._params, kind, k)
        y, columns = panel.y, panel.indices[0].columns
        stretch = clusters.centre(stretch)
        entry = np.exp(y.log_entry - stretch) if y.has_entry else None
        strata = clusters.owners
        hazards = Hazards(
            RiskSets(Ranks.of(np.exp(y.log_time - stretch), y.event, entry, strata)), eta
        )
        weights = clusters.weighted_rows(np.ones(clusters.n_rows))
        bread = np.linalg.pinv(hazards.information(columns, weights), 1e-9) / pace
        if len(clusters) < ENOUGH_CLUSTERS:
            scores = hazards.row_scores(columns) * weights
        else:
            scores = clusters.weighted_sum(columns, hazards.residuals * weights)
        influence = self._layout.to_params[:k, :k] @ bread @ scores
        sizes = influence.sum(axis=1) - lines @ self._step
        influence -= lines @ self._influence
        if self._layout.as_repeats:
            is_by_row = len(clusters) < ENOUGH_CLUSTERS
            influence /= np.sqrt(weights if is_by_row else clusters.first(weights))
        noise = np.linalg.norm(influence, axis=1) + 1e-300
        return Gap(kind, sizes, noise, lines)
