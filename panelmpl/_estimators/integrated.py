"""The correlated random-effects likelihood, in which the clusters' levels are normal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.integrated import FINE, FOR_MEANS, IntegratedLikelihood, Rule
from panelmpl._engine.newton import Ascent, Curvature, Settings, Subspace, ascend, uphill
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.search import Maximum, Search
from panelmpl._estimators.base import Correction, Estimator, Likelihood, Solution, Task
from panelmpl._estimators.covariance import EstimatingFunctions, Scores
from panelmpl._estimators.divergence import find_limits
from panelmpl._estimators.findings import Finding
from panelmpl._estimators.fit import Counts, Fit, Intercepts
from panelmpl._estimators.profile import examine, maximum_likelihood
from panelmpl._estimators.remarks import gamma2_findings
from panelmpl._families.base import Family
from panelmpl._families.missingness import PRIOR_SD
from panelmpl._layout.data import Data
from panelmpl._layout.description import Description
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import Levels

_STARTING_SD = 1.0
# The likelihood is even in the standard deviation, so an ascent could never leave zero.
_LEAST_STARTING_SD = 0.3
_OTHER_STARTS_FOR_GAMMA2 = (-3.0, 3.0)
_ROUGH_DECREMENT = 0.3
_MANY_CLUSTERS, _THINNING, _PER_ROOT = 3000, 8, 20
_UNCODED = "a level that was left out"


class _LawSearch(Search):
    def maximise(
        self,
        objective: Objective,
        x: Array,
        space: Subspace,
        settings: Settings,
        near: Point | None = None,
    ) -> Maximum:
        start = np.append(x[:-1], max(abs(x[-1]), _LEAST_STARTING_SD))
        return super().maximise(objective, start, space, settings, near)


class Integrated(Estimator):
    name = "integrated"
    title = "integrated likelihood"
    correction = Correction.NORMAL_LAW
    synonyms = ("glmer", "glmm", "re", "cre", "random", "mundlak")
    integrates_levels = True

    def supports(self, family: Family) -> bool:
        return family.is_discrete

    def solve(self, task: Task) -> Solution:
        data, p = task.data, len(task.data.start)
        objective = data.objective(integrated_likelihood)
        precision = prior_precision(data.description)
        start, space, _ = starting_point(task)
        best = _LawSearch().maximise(objective, start, space, task.settings).best
        if is_free := data.description.estimates_gamma2 and task.gamma2 is None:
            best = _highest_mode(data, objective, best, task.settings) if best.converged else best
        top, (curvature, flat) = best.point, curvature_and_flat_directions(data, best)
        limits, divergence = find_limits(data, top.x[:p], flat, None)
        likelihood = Likelihood(objective, top, _LawSearch())
        functions = self.functions(task, likelihood)
        fit = task.recorded(
            top.x[:p],
            functions,
            limits=limits,
            divergence=divergence,
            converged=best.converged and curvature.is_maximum,
            iterations=best.iterations,
            llf=top.value,
            ml_llf=top.value + precision @ top.x[:p] ** 2 / 2,
            **of_all_clusters(data, data.gather(posteriors, top)),
        )
        fit.findings.append(
            Finding(
                f"Cluster levels are taken as normal, with standard deviation {abs(top.x[-1]):.3f} "
                f"about {_law_of_the_mean(data)}. The estimates are biased if that is wrong; "
                "method='orthogonal' does not assume it."
            )
        )
        if is_free:
            fit.findings += gamma2_findings(
                data, fit, functions, " It holds only if the normal law does."
            )
        return Solution(fit, likelihood)

    def functions(self, task: Task, likelihood: Likelihood) -> EstimatingFunctions:
        data, top, p = task.data, likelihood.top, len(task.data.start)
        free = np.eye(len(top.x))
        free = free if task.gamma2 is None else np.delete(free, p - 1, axis=1)
        bread = Curvature.of(top.hessian, free, data.description.nobs).covariance[:p]
        return EstimatingFunctions(
            bread,
            partial(data.derive, _scores, likelihood.objective, top),
            lambda: data.profile(top.x[:p]),
            inverse_hessian=bread[:, :p],
            prior=bread[:, :p] * prior_precision(data.description) @ bread[:, :p],
        )

    def likelihood_at(self, data: Data, fit: Fit) -> Likelihood:
        assert isinstance(data, Layout)
        objective = integrated_likelihood(data)
        return Likelihood(
            objective,
            fit_law(objective, data.to_engine(fit.params), fit.options.settings),
            _LawSearch(),
        )


def _scores(layout: Layout, objective: Objective, top: Point) -> Scores:
    return Scores(objective.cluster_scores(top), Levels.of(layout).codes)


def integrated_likelihood(
    layout: Layout, rule: Rule = FINE, levels: Levels | None = None
) -> IntegratedLikelihood:
    levels, family = levels or Levels.of(layout), layout.family
    precision = prior_precision(layout.description) * layout.share
    return IntegratedLikelihood(levels.panel, family, levels.predictors, precision, rule)


def prior_precision(description: Description) -> Array:
    return np.append(
        np.zeros(len(description.names) - 1), description.estimates_gamma2 / PRIOR_SD**2
    )


def starting_point(task: Task) -> tuple[Array, Subspace, bool]:
    """Return a start, the space to search, and whether the missingness model may diverge.

    All three come from the ML fit, which also refuses a covariate that separates the response.
    """
    data, x = task.data, task.start
    held = 0.0 if task.gamma2 is None and data.description.estimates_gamma2 else task.gamma2
    ml = maximum_likelihood(replace(task, start=None, gamma2=held))
    flat = examine(data, ml)[0].flat
    if x is None:
        # What diverges in the informative clusters may be finite in all of them.
        x = ml.best.point.x - flat @ (flat.T @ ml.best.point.x)
    start = np.append(x, data.on_pilot(lambda layout: starting_law(Levels.of(layout).predictors)))
    space = Subspace.whole(len(start))
    if task.gamma2 is not None:
        space = space.holding(len(x) - 1, task.gamma2)
    task.settings.report("maximising the integrated likelihood")
    return start, space, bool(flat.size)


def rough_maximum(objective: Objective, x: Array, space: Subspace, settings: Settings) -> Point:
    extent, tolerance = objective.extent, _ROUGH_DECREMENT
    if extent.n_clusters > _MANY_CLUSTERS and (
        few := objective.thinned(extent.n_rows // _THINNING)
    ):
        x = rough_maximum(few, x, space, settings).x
        # One step undoes the subsample's own error.
        tolerance += 3 * _THINNING * len(x)
    # The coarse rule's own error grows with the clusters.
    tolerance += 1e-4 * extent.n_clusters
    top = ascend(objective, x, space, settings, enough=lambda _, decrement: decrement < tolerance)
    return top.point.advanced(top.step) if top.converged else top.point


def fit_law(
    objective: IntegratedLikelihood,
    x: Array,
    settings: Settings,
    near: Point | None = None,
    also: Sequence[int] = (),
    is_rough: bool = False,
) -> Point:
    """Return the maximum over the law's parameters and those `also`, with the rest held at `x`."""
    if near is not None:
        start = np.append(x, near.x[len(x) :])
    elif (few := _on_enough_clusters(objective)) is not objective:
        start = fit_law(few, x, settings, also=also, is_rough=True).x.copy()
    else:
        start = with_starting_law(objective, x)
    start[-1] = max(abs(start[-1]), _LEAST_STARTING_SD)
    law = Subspace(start, np.eye(len(start))[:, [*also, *range(len(x), len(start))]])
    # From a rough fit one step is enough for the intercepts; a likelihood needs all its digits.
    is_rough |= near is not None
    enough = (lambda _, decrement: decrement < _ROUGH_DECREMENT) if is_rough else None
    top = ascend(objective, start, law, settings, near, enough)
    return top.point.advanced(top.step)


def law_for_means(
    layout: Layout, x: Array, settings: Settings, also: Sequence[int] = ()
) -> tuple[IntegratedLikelihood, Array]:
    """Return the likelihood, and a point from which one Newton step leads to that of `fit_law`.

    Only where the clusters are many is that step more than rounding.
    """
    quick = integrated_likelihood(layout, FOR_MEANS)
    if (few := _on_enough_clusters(quick)) is not quick:
        return quick, fit_law(few, x, settings, also=also, is_rough=True).x
    exact = integrated_likelihood(layout)
    return exact, fit_law(exact, x, settings, also=also).x


def _on_enough_clusters(objective: IntegratedLikelihood) -> IntegratedLikelihood:
    """A step leaves the square of their error, so the root of all the clusters would suffice."""
    clusters = objective.panel.clusters
    share = max(_MANY_CLUSTERS, _PER_ROOT * np.sqrt(len(clusters))) / len(clusters)
    if share > 1 / 2:
        return objective
    return objective.on_clusters(clusters.thinned(int(share * clusters.n_rows)))


def law_nearby(near: Point, x: Array) -> Point:
    """Like `fit_law`, but from a point so `near` that it takes no pass over the data."""
    moved = near.advanced(np.pad(x - near.x[: len(x)], (0, len(near.x) - len(x))))
    return moved.advanced(uphill(moved.hessian, moved.gradient, np.eye(len(near.x))[:, len(x) :]))


def with_starting_law(objective: IntegratedLikelihood, x: Array) -> Array:
    """A discrete response has a scale of its own. Any other may lie anywhere."""
    panel, density, predictors = objective.panel, objective.density, objective.predictors
    if density.is_discrete:
        return np.append(x, starting_law(predictors))
    levels = density.rough_intercepts(panel.y, panel.values(x)[0], panel.clusters) / objective.unit
    mean = np.linalg.lstsq(predictors.T, levels, rcond=None)[0]
    return np.concatenate([x, mean, [np.std(levels - mean @ predictors)]])


def starting_law(predictors: Array) -> Array:
    return np.append(np.zeros(len(predictors)), _STARTING_SD)


def _highest_mode(data: Data, objective: Objective, best: Ascent, settings: Settings) -> Ascent:
    rays, x, p = data.on_pilot(attrgetter("rays")), best.point.x, len(data.start)
    # With an intercept, the share of missing rows stays put if it falls by half of gamma2's rise.
    along = -rays.down if rays.up is None else (rays.up - rays.down) / 2
    for value in _OTHER_STARTS_FOR_GAMMA2:
        start = np.append(x[:p] + along * (value - x[p - 1]), x[p:])
        other = _LawSearch().maximise(objective, start, best.space, settings).best
        if other.converged and other.point.value > best.point.value + 1e-4:
            best = other
    return best


def curvature_and_flat_directions(data: Data, best: Ascent) -> tuple[Curvature, Array]:
    """The law may diverge harmlessly, so only flat directions of the model's own count."""
    curvature = Curvature.of(best.point.hessian, best.space.basis, data.description.nobs)
    own, sizes, _ = np.linalg.svd(curvature.flat[: len(data.start)], full_matrices=False)
    return curvature, own[:, sizes > 0.1]


@dataclass(frozen=True)
class LawGivenParameters:
    """The covariance of the law's estimates given the others, and their slopes in those.

    It is over the parameters that are `free`: the law's, after any that were fitted with it.
    """

    free: list[int]
    covariance: Array
    slopes: Array

    @classmethod
    def at(cls, point: Point, layout: Layout, also: Sequence[int] = ()) -> "LawGivenParameters":
        p = layout.panel.n_params
        free = [*also, *range(p, len(point.x))]
        hessian, basis = point.hessian[:, free], np.eye(len(free))
        covariance = Curvature.of(hessian[free], basis, layout.description.nobs).covariance
        return cls(free, covariance, hessian[:p] @ covariance)


def posteriors(layout: Layout, point: Point) -> tuple[Intercepts, Counts]:
    n_law = len(point.x) - len(layout.start)
    return _posterior_intercepts(layout, point).of_part(layout), _count_all_clusters(layout, n_law)


def of_all_clusters(data: Data, parts: Sequence[tuple[Intercepts, Counts]]) -> dict[str, Any]:
    """Return the fields of a fit that come from the parts' `posteriors`."""
    intercepts, counts = zip(*parts, strict=True)
    return {"intercepts": Intercepts.joined(data, intercepts), "counts": Counts.joined(counts)}


def _posterior_intercepts(layout: Layout, point: Point) -> Intercepts:
    levels, law, p = Levels.of(layout), LawGivenParameters.at(point, layout), layout.panel.n_params
    by_law = point.drift[p:]
    return Intercepts.from_levels(
        layout,
        levels.codes,
        levels.centres,
        point.x[:p],
        point.intercepts - levels.mean_offsets,
        1 / point.information + np.einsum("km,km->m", by_law, law.covariance @ by_law),
        point.drift[:p] + law.slopes @ by_law,
    )


def _count_all_clusters(layout: Layout, n_nuisance: int) -> Counts:
    levels, sample = Levels.of(layout), layout.sample
    constant = layout.family.reasons.values()
    dropped = {why: n for why, n in layout.description.dropped.items() if why not in constant}
    if lost_rows := int(sample.modelled.sum()) - len(levels.rows):
        dropped[_UNCODED] = (
            lost_rows,
            len(np.unique(sample.groups[sample.modelled])) - len(levels.codes),
        )
    return Counts(
        *layout.count(levels.codes, levels.panel.clusters.sizes), n_nuisance, None, dropped
    )


def _law_of_the_mean(data: Data) -> str:
    initial = " and initial responses" * bool(data.description.specification.lags)
    return f"a mean that is linear in the cluster's mean covariates{initial}"
