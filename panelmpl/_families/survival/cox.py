"""The stratified Cox model. `y` holds the rows' `Ranks`, which are all that it needs of time."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.density import Density, Derivatives
from panelmpl._engine.objective import Objective, Point, ProfiledObjective, Request
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Block, Panel
from panelmpl._families.base import LINEAR, Family, Observations, Quantity
from panelmpl._families.features import Feature
from panelmpl._families.survival.failure_time import survival_residuals
from panelmpl._families.survival.risk_sets import Hazards, Ranks, RiskSets


class Cox(Family):
    takes = Family.takes - {Feature.FEEDBACK, Feature.BOOTSTRAP}
    has_free_baseline = True
    reasons: ClassVar[Mapping[int, str]] = {-1: "no event"}
    ratios = ("hazard",)
    is_censored = True
    notes = ("Coefficients are log hazard ratios: a positive one means shorter survival.",)

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        return {"linear": LINEAR, "risk": Quantity(LINEAR.link, np.exp)}

    def encode(self, observed: Observations) -> Ranks:
        return Ranks.of(observed.response, observed.status, observed.entry, observed.groups)

    def share_incomplete(self, observed: Observations) -> float:
        return float(np.mean(observed.status[~np.isnan(observed.status)] == 0))

    def tallies(self, y: Ranks) -> dict[str, int]:
        return {"Events": int(y.event.sum()), "Ties": int(np.count_nonzero(y.tie))}

    def intercept_limits(self, y: Ranks, clusters: Clusters) -> Array:
        return np.where(clusters.max(y.event > 0), 0.0, -np.inf)

    def intercepts(self, panel: Panel, indices: Sequence[Array], start: Array | None) -> Array:
        return np.zeros(len(panel.clusters))

    def profile_likelihood(self, panel: Panel) -> Objective:
        return _PartialLikelihood(panel, self)

    def derivatives(self, y: Ranks, indices: Sequence[Array]) -> Derivatives:
        """A row's leverage must not depend on its outcome, so a stratum has one curvature."""
        sets = RiskSets(y)
        hazards, sizes = Hazards(sets, indices[0]), np.maximum(np.bincount(sets.stratum), 1)
        curvature = -(np.bincount(sets.stratum, sets.event) / sizes)[sets.stratum]
        return {(): hazards.terms, (0,): hazards.residuals, (0, 0): curvature}

    def row_scores(self, panel: Panel, at: Point, d: Derivatives | None = None) -> Array:
        hazards = Hazards(RiskSets(panel.y), panel.values(at.x)[0])
        return hazards.row_scores(panel.indices[0].columns)

    def residuals(self, observed: Observations, indices: Sequence[Array]) -> dict[str, Array]:
        time, event, entry = observed.response, observed.status, observed.entry
        rows = np.flatnonzero(observed.groups >= 0)
        ranks = Ranks.of(
            time[rows], event[rows], None if entry is None else entry[rows], observed.groups[rows]
        )
        exposure = np.full(len(time), np.nan)
        exposure[rows] = Hazards(
            RiskSets(ranks), np.nan_to_num(indices[0][rows], neginf=0.0)
        ).exposure
        return survival_residuals(event, exposure)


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
        hazards, weights = Hazards(self._sets[block.number], indices[0]), np.ones(clusters.n_rows)
        slopes = {0: hazards.residuals}
        return Point(
            x=request.x,
            value=float(clusters.weighted_rows(hazards.terms).sum()),
            gradient=panel.gradient(slopes),
            hessian=-hazards.information(panel.indices[0].columns, clusters.weighted_rows(weights)),
            intercepts=intercepts,
            information=np.full(len(clusters), np.inf),
            drift=np.zeros((panel.n_params, len(clusters))),
            scores=clusters.weighted(panel.cluster_gradients(slopes)) if request.scores else None,
        )
