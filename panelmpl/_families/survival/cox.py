"""The stratified Cox model. `y` holds the rows' `Ranks`, which are all that it needs of time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.density import Density, Derivatives
from panelmpl._engine.objective import Objective, Point, ProfiledObjective, Request
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Block, Panel
from panelmpl._families.base import LINEAR, Family, Observations, Quantity
from panelmpl._families.features import Feature
from panelmpl._families.survival.lifetime import survival_from_log_exposure, survival_residuals
from panelmpl._families.survival.risk_sets import Hazards, Ranks, RiskSets


class Cox(Family):
    takes = Family.takes - {Feature.FEEDBACK, Feature.BOOTSTRAP}
    has_free_baseline = True
    reasons: Mapping[int, str] = {-1: "no event"}
    ratios = ("hazard",)
    is_censored = True
    notes: tuple[str, ...] = (
        "Coefficients are log hazard ratios: a positive one means shorter survival.",
    )

    def __init__(self, ties: str) -> None:
        self._is_efron = ties == "efron"
        self.notes += ("Ties are handled as by Breslow.",) * (not self._is_efron)

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        # The baseline's log cumulative hazard is then a part of the predictor.
        survival = Quantity(LINEAR.link, survival_from_log_exposure, needs_times=True)
        return {"linear": LINEAR, "risk": Quantity(LINEAR.link, np.exp), "survival": survival}

    def encode(self, observed: Observations) -> Ranks:
        ranks = Ranks.of(observed.response, observed.status, observed.entry, observed.groups)
        return replace(ranks, tie=ranks.tie * self._is_efron, weights=observed.weights)

    def share_incomplete(self, observed: Observations) -> float:
        return float(np.mean(observed.status[~np.isnan(observed.status)] == 0))

    def tallies(self, y: Ranks) -> dict[str, int]:
        events, strata = int(y.event.sum()), y.stratum.astype(np.intp)
        times = np.zeros(strata.max() + 1)
        np.maximum.at(times, strata, y.last)
        return {"Events": events, "Ties": events - int(times.sum())}

    def intercept_limits(self, y: Ranks, clusters: Clusters) -> Array:
        return np.where(clusters.max(y.event > 0), 0.0, -np.inf)

    def intercepts(self, panel: Panel, indices: Sequence[Array], start: Array | None) -> Array:
        return np.zeros(len(panel.clusters))

    def profile_likelihood(self, panel: Panel) -> Objective:
        return _PartialLikelihood(panel, self)

    def derivatives(self, y: Ranks, indices: Sequence[Array]) -> Derivatives:
        """A row's leverage must not depend on its outcome, so a stratum has one curvature."""
        sets = RiskSets(y)
        hazards, weights = Hazards(sets, indices[0]), sets.weights
        events, sizes = (np.bincount(sets.stratum, own) for own in (weights * sets.event, weights))
        curvature = -weights * (events[sets.stratum] / sizes[sets.stratum])
        return {(): hazards.terms, (0,): hazards.residuals, (0, 0): curvature}

    def row_scores(self, panel: Panel, at: Point, d: Derivatives | None = None) -> Array:
        hazards = Hazards(RiskSets(panel.y), panel.values(at.x)[0])
        return hazards.row_scores(panel.indices[0].columns)

    def residuals(self, observed: Observations, indices: Sequence[Array]) -> dict[str, Array]:
        rows, exposure = np.flatnonzero(observed.groups >= 0), np.full(len(indices[0]), np.nan)
        sets = RiskSets(self.encode(observed.take(rows)))
        exposure[rows] = Hazards(sets, np.nan_to_num(indices[0][rows], neginf=0.0)).exposure
        return survival_residuals(observed.status, exposure)


class _PartialLikelihood(ProfiledObjective):
    def __init__(self, panel: Panel, density: Density) -> None:
        super().__init__(panel, density)
        self._sets: dict[int, RiskSets] = {}

    def _evaluate_block(
        self, block: Block, indices: list[Array], intercepts: Array, request: Request
    ) -> Point:
        panel, clusters = block.panel, block.panel.clusters
        if block.number not in self._sets:
            self._sets[block.number] = RiskSets(panel.y)
        hazards = Hazards(self._sets[block.number], indices[0])
        counts = clusters.weighted_rows(np.ones(clusters.n_rows))[hazards.sets.failing]
        slopes = {0: hazards.residuals}
        return Point(
            x=request.x,
            value=float(clusters.weighted_rows(hazards.terms).sum()),
            gradient=panel.gradient(slopes),
            hessian=-hazards.information(panel.indices[0].columns, counts),
            intercepts=intercepts,
            information=np.full(len(clusters), np.inf),
            drift=np.zeros((panel.n_params, len(clusters))),
            scores=clusters.weighted(panel.cluster_gradients(slopes)) if request.scores else None,
        )
