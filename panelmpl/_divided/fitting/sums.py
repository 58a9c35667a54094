"""A likelihood as the sum of the parts' own, and what every method does with that."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from panelmpl._arrays import Array
from panelmpl._divided.census import Census, all_dropped
from panelmpl._divided.fitting.pilot import Pilot, holding, without_clusters
from panelmpl._divided.kept import Kept
from panelmpl._divided.template import Template
from panelmpl._engine.objective import Objective, Point, join_points
from panelmpl._engine.optimiser.curvature import Curvature
from panelmpl._engine.optimiser.newton import Ascent, Settings, uphill
from panelmpl._engine.optimiser.search import NonNegativeSearch, Search
from panelmpl._engine.optimiser.subspace import Subspace
from panelmpl._estimators.fit import Counts, Fit, Intercepts, count_effects
from panelmpl._families.abilities import FloorAtZero
from panelmpl._input.sample import Sample
from panelmpl._layout.layout import Layout

_THINNING, _DAMPING = 12, 1e-3
# From a part's layout and its share of the ML fit, if that is known.
MakeObjective = Callable[[Layout, Any], Objective]


@dataclass(frozen=True)
class Total(Point):
    """A sum over the parts. Each one's own point, with its clusters, is among the `shares`."""

    shares: Kept | None = field(default=None, repr=False)


class Clustered(NamedTuple):
    """What a part has to say of its clusters at the estimates."""

    intercepts: Array
    variances: Array
    counts: Counts
    informative: Counts

    @classmethod
    def of(cls, intercepts: Intercepts, counts: Counts, informative: Counts) -> Clustered:
        return cls(intercepts.values, intercepts.variance, counts, informative)


@dataclass(frozen=True)
class Job:
    """One fit of the `parts`, which are samples."""

    parts: Kept
    census: Census
    total_weight: float
    pilot: Pilot
    settings: Settings

    def summed(
        self,
        make: MakeObjective,
        ml: Point | None = None,
        scores: bool = False,
        has_law: bool = False,
    ) -> Any:
        """Return a function to maximise, whose points are totals."""
        template = self.pilot.template if has_law else replace(self.pilot.template, basis=None)
        work = partial(_share, template, make, scores, None if ml is None else ml.x)

        def evaluate(x: Array, near: Point | None = None, *, rough: bool = False) -> Total:
            shares, sums = self.parts.run(partial(work, x), shares_of(near), shares_of(ml))
            total = replace(join_points(sums), panel=self.census)
            return Total(**vars(total), shares=shares)

        return evaluate

    def head_start(self, make: MakeObjective, ml: Point, x: Array, space: Subspace) -> Array:
        """Step on a few parts, less the error that they show for the ML fit. That saves a pass."""
        few, shares = slice(len(self.parts) // _THINNING), shares_of(ml)
        if not few.stop or shares is None:
            return x
        job, near = replace(self, parts=self.parts[few]), replace(ml, shares=shares[few])  # type: ignore[call-arg]
        own, of_ml = job.summed(make, near)(x, near), job.summed(profile)(ml.x, near)
        # Where the few know nothing, as of a rare level, the step is zero.
        damping = np.diag(ml.hessian.diagonal()) * _DAMPING
        steps = [uphill(at.hessian + damping, at.gradient, space.basis) for at in (own, of_ml)]
        return np.asarray(x + steps[0] - steps[1]) if own.is_valid else x

    def maximise(self, objective: Any, x: Array, space: Subspace, near: Point | None) -> Ascent:
        has_floor = isinstance(self.pilot.template.family, FloorAtZero)
        search = NonNegativeSearch() if has_floor else Search()
        search.explores = False
        return search.maximise(objective, x, space, self.settings, near).best

    def maximum_likelihood(self, gamma2: float | None = None, scores: bool = False) -> Ascent:
        self.settings.report("maximising the profile likelihood")
        x, flat = self.pilot.ml_x, self.pilot.ml_flat
        space = holding(flat, x)
        if gamma2 is not None and space.share_along(np.eye(len(x))[-1]) > 0.5:
            space = space.holding(-1, gamma2)
        return self.maximise(self.summed(profile, scores=scores), x, space, None)

    def covariance(self, top: Ascent) -> Curvature:
        return Curvature.of(top.point.hessian, top.space.basis, self.census.n_rows)

    def for_user(self, covariance: Array) -> Array:
        to_params = self.pilot.template.to_params
        return np.asarray(to_params @ covariance @ to_params.T)

    def recorded(
        self, x: Array, covariance: Array, ml: Ascent, clusters: Sequence[Clustered], **rest: Any
    ) -> Fit:
        """Return the fit at `x`, whose `covariance` is on the engine's scale."""
        pilot, census, template = self.pilot, self.census, self.pilot.template
        intercepts, variances, counts, by_part = zip(*clusters, strict=True)
        informative = _added(by_part)
        informative.n_nuisance = count_effects(
            template.family, census.description, informative.n_clusters
        )
        is_fixed = not pilot.method.integrates_levels
        return Fit(
            options=pilot.fit.options,
            params=template.to_params @ x,
            limits=pilot.fit.limits,
            divergence=pilot.divergence,
            covariance=self.for_user(covariance),
            intercepts=Intercepts(
                census.by_label(intercepts), census.by_label(variances), np.empty(0)
            ),
            counts=informative if is_fixed else _added(counts),
            ml_params=template.to_params @ ml.point.x,
            ml_llf=ml.point.value,
            ml_counts=None if pilot.method.has_likelihood else informative,
            **rest,
        )

    def allow_for_leverage(self, fit: Fit, ml: Ascent) -> None:
        whole = replace(ml, space=Subspace.whole(len(fit.params)))
        variances = self.for_user(self.covariance(whole).covariance).diagonal()
        self.pilot.allow_for_leverage(fit, variances)


def shares_of(point: Point | None) -> Kept | None:
    return None if point is None else cast(Total, point).shares


def profile(layout: Layout, ml: Point | None) -> Objective:
    return layout.profile


def at(x: Array, share: Point) -> Point:
    """A search takes its last, short step without another pass over the data."""
    return share.advanced(x - share.x)


def empty_point(x: Array) -> Point:
    """Return the share of a part in which no cluster is informative."""
    none, lines = np.empty(0), np.empty((len(x), 0))
    return Point(x, 0.0, 0 * x, np.zeros((len(x), len(x))), none, none, lines, lines)


def _share(
    template: Template,
    make: MakeObjective,
    scores: bool,
    ml_x: Array | None,
    x: Array,
    sample: Sample,
    near: Point | None,
    ml: Point | None,
) -> tuple[Point, Point]:
    layout, point = template.lay_out(sample), empty_point(x)
    if len(layout.rows):
        objective = make(layout, None if ml is None or ml_x is None else at(ml_x, ml))
        point = objective(x, near, scores=scores)
        point = replace(point, panel=None, scores=point.scores if scores else None)
    return point, without_clusters(point)


def _added(parts: Sequence[Counts]) -> Counts:
    rows, clusters = sum(own.n_rows for own in parts), sum(own.n_clusters for own in parts)
    return Counts(
        rows, clusters, parts[0].n_nuisance, None, all_dropped(own.dropped for own in parts)
    )
