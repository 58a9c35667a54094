"""The integrated score, corrected so that the law of the levels does not matter."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from panelmpl._arrays import Array
from panelmpl._engine.integrated import COARSE, FINE, QUICK, IntegratedLikelihood, Rule
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.newton import Settings, Subspace, ascend
from panelmpl._engine.objective import Point
from panelmpl._engine.orthogonal.equations import (
    Evaluation,
    OrthogonalEquations,
    SubsampledEquations,
)
from panelmpl._engine.orthogonal.roots import Root, falling_inverse, find_root
from panelmpl._errors import listing
from panelmpl._estimators.base import Correction, Equations, Estimator, Solution, Task
from panelmpl._estimators.covariance import EstimatingFunctions, Scores
from panelmpl._estimators.divergence import find_limits
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.fit import Counts, Fit, Intercepts, Options
from panelmpl._estimators.integrated import (
    curvature_and_flat_directions,
    fit_law,
    integrated_likelihood,
    law_nearby,
    of_all_clusters,
    posteriors,
    prior_precision,
    rough_maximum,
    starting_point,
)
from panelmpl._estimators.profile import with_likelihoods
from panelmpl._estimators.remarks import gamma2_findings
from panelmpl._estimators.subsample import (
    check_subsample,
    has_many_clusters,
    obstacle,
    sufficient_share,
)
from panelmpl._families.base import Family
from panelmpl._families.features import Feature
from panelmpl._families.missingness import PRIOR_SD
from panelmpl._input.arguments import check_simulated_rows
from panelmpl._layout.data import Data
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import Levels
from panelmpl._layout.rows import cluster_keys
from panelmpl._layout.setup import Setup

# The draws have a stream of their own, apart from those of the Monte Carlo MPL.
_STREAM = 2**31 - 1
# For the first of two steps, where fewer draws only add a little to the error of gamma2.
_MOST_DRAWN_ROWS, _FEWEST_DRAWS = 25_000_000, 50
# The inverse slope is about the variance, unless only the ridge keeps the equations alive.
_MOST_RATIO_TO_VARIANCE = 8.0


@dataclass(frozen=True)
class OrthogonalEstimate:
    """A `root` of the equations on the engine's scale, and the integrated fit that was its `start`.

    The missingness model diverges along the directions `flat`.
    """

    root: Root
    start: Point
    flat: Array

    @classmethod
    def of(cls, task: Task) -> OrthogonalEstimate:
        """The latest default estimate is kept, since other methods build on it."""
        memo, options = task.data.memo, task.options
        key = options.draws, options.subsample, task.settings.maxiter
        if task.start is not None or task.gamma2 is not None:
            return _estimate(task)
        latest: tuple[object, OrthogonalEstimate] | None = memo.get(Orthogonal.name)
        if latest is None or latest[0] != key:
            latest = memo[Orthogonal.name] = key, _estimate(task)
        return latest[1]

    @classmethod
    def as_first_step(cls, task: Task) -> OrthogonalEstimate:
        """Large data take fewer draws, which adds a little variance and no bias."""
        affordable = max(_MOST_DRAWN_ROWS // _n_rows(task.data), _FEWEST_DRAWS)
        options = replace(task.options, R=min(task.options.R, affordable))
        return cls.of(replace(task, options=options))

    def functions(self, data: Data, at: Point | None = None) -> EstimatingFunctions:
        """`at` is the profile likelihood's point, if it is known."""
        root, bread = self.root, self.root.inverse_slope
        return EstimatingFunctions(
            bread,
            partial(data.derive, _scores, root.at),
            lambda: at or data.profile(root.x),
            prior=bread * prior_precision(data.description) @ bread.T,
            dominant_variance=self._carried(root.at.dominant_information),
        )

    @property
    def influence(self) -> Array:
        return np.asarray(self.root.inverse_slope @ self.root.at.scores)

    @property
    def simulation_variance(self) -> Array | None:
        variance = self.root.at.simulation_variance
        return self._carried(variance) if variance.any() else None

    def _carried(self, variance: Array) -> Array:
        """Turn a variance of the equations into that of their root."""
        return np.asarray(self.root.inverse_slope @ variance @ self.root.inverse_slope.T)

    def identification_findings(self, data: Data, products: Array) -> Iterator[Finding]:
        """`products` are those of the scores."""
        own = data.description.of_interest
        variance = data.for_user(self._carried(products + self.root.at.dominant_information))
        implied = data.for_user(self.root.inverse_slope)
        if (
            weak := implied.diagonal()[own] > _MOST_RATIO_TO_VARIANCE * variance.diagonal()[own]
        ).any():
            yield Finding(
                "The data say almost nothing within clusters about "
                f"{listing(np.array(data.description.names[own])[weak])}, so the estimate rests "
                "on a normal law for the intercepts and its error is not to be trusted. It needs "
                "longer clusters or spells, or more clusters in which the term varies.",
                Kind.WEAK_IDENTIFICATION,
            )


def _scores(layout: Layout, at: Evaluation) -> Scores:
    return Scores(at.scores, Levels.of(layout).codes, at.is_dominant)


def _n_rows(data: Data) -> int:
    """Count the rows of all the clusters, constant ones too."""
    return data.on_pilot(lambda layout: int(len(Levels.of(layout).rows) * layout.magnification))


def integrated_fit(task: Task, is_quick: bool = False) -> tuple[Point, Array]:
    """Return a start and a law, with any directions in which the missingness model diverges."""
    rule = QUICK if is_quick or task.options.subsample else COARSE
    if task.start is not None or task.gamma2 is not None:
        return _fit_roughly(task, rule)
    memo, key = task.data.memo, ("rough integrated", rule, task.settings.maxiter)
    if key not in memo:
        memo[key] = _fit_roughly(task, rule)
    found: tuple[Point, Array] = memo[key]
    return found


def _fit_roughly(task: Task, rule: Rule) -> tuple[Point, Array]:
    """Nothing need be exact, but a divergence shows only at the very top."""
    data, (x, space, may_diverge) = task.data, starting_point(task)
    p, is_free = len(data.start), data.description.estimates_gamma2
    if not may_diverge:
        rough = rough_maximum(data.objective(integrated_likelihood, rule), x, space, task.settings)
        # With a rare response the rough rule has a false mode, in which the gaps hide most events.
        if not (is_free and task.gamma2 is None and abs(rough.x[p - 1]) > PRIOR_SD):
            return rough, np.empty((p, 0))
    top = ascend(data.objective(integrated_likelihood), x, space, task.settings)
    return top.point, curvature_and_flat_directions(data, top)[1]


def _for_keyed_draws(layout: Layout, rule: Rule) -> IntegratedLikelihood:
    """A cluster's draws are dealt to its rows in turn, so those get an order of their own."""
    levels, family = Levels.of(layout), layout.family
    if not (family.has_lags or family.has_dropout):
        levels = replace(levels, panel=levels.panel.sorted_within(layout.fingerprints(levels.rows)))
    return integrated_likelihood(layout, rule, levels)


def _draws_and_keys(layout: Layout, options: Options) -> tuple[Draws, Array]:
    labels = layout.sample.labels[Levels.of(layout).codes]
    return options.draws.branch(_STREAM), cluster_keys(labels, options.seed)


def _equations(layout: Layout, options: Options, start: Point) -> Callable[[Array], Evaluation]:
    """A part of the data draws by its clusters' keys, whichever part they are in."""
    if options.subsample:
        rough, keyed = _for_keyed_draws(layout, QUICK), _draws_and_keys(layout, options)
        return SubsampledEquations(rough, start, *keyed, options.subsample, layout.share)
    draws = options.draws.branch(_STREAM)
    if layout.share == 1:
        return OrthogonalEquations(integrated_likelihood(layout), start.x, draws)
    likelihood, keys = _for_keyed_draws(layout, FINE), _draws_and_keys(layout, options)[1]
    return OrthogonalEquations(likelihood, start.x, draws, layout.share, keys)


def _solver(task: Task, start: Point) -> Callable[[Array, Array], Root]:
    """Return what finds a root of the parts' summed equations, from a point and along a basis."""
    data = task.data
    equations = partial(
        data.total, lambda _, own, x: own(x), data.derive(_equations, task.options, start)
    )
    return partial(
        find_root, equations, data.objective(integrated_likelihood).extent, settings=task.settings
    )


def quick_subsample(layout: Layout, options: Options, start: Array | None) -> float | None:
    """Return the least share of the clusters that adds little to the errors, if it saves time."""
    task = Task(layout, options, options.settings, start)
    if not has_many_clusters(layout) or obstacle(layout):
        return None
    x, rough = integrated_fit(task, is_quick=True)[0].x, _for_keyed_draws(layout, QUICK)
    return sufficient_share(layout, rough, x, *_draws_and_keys(layout, task.options))


def _estimate(task: Task) -> OrthogonalEstimate:
    data, p = task.data, len(task.data.start)
    check_simulated_rows(task.options.R, int(_n_rows(data) * (task.options.subsample or 1)))
    if task.options.subsample:
        data.on_pilot(check_subsample, task.options.subsample)
    start, flat = integrated_fit(task)
    x = start.x[:p]
    held = flat.T if task.gamma2 is None else np.vstack([flat.T, np.eye(p)[-1]])
    basis = Subspace.whole(p).where(held, held @ x).basis if len(held) else np.eye(p)
    task.settings.report("solving the orthogonal equations")
    return OrthogonalEstimate(_solver(task, start)(x, basis), start, flat)


def _at_root(
    layout: Layout, x: Array, at: Evaluation, start: Point, settings: Settings
) -> tuple[tuple[Intercepts, Counts], Array]:
    """Return a part's posteriors, under a law that it fits itself, and its scores' products."""
    if at.integrated is None:
        law = fit_law(integrated_likelihood(layout), x, settings, start)
    else:
        law = law_nearby(at.integrated, x)
    repeats = layout.repeats(Levels.of(layout).codes)
    return posteriors(layout, law), at.scores / (1.0 if repeats is None else repeats) @ at.scores.T


class _Equations(Equations):
    """A step is measured by the equations' slope.

    Their own sandwich would be smallest in the samples whose estimate is furthest from zero,
    since those lack the rare clusters that go against the slope.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._estimate = task, OrthogonalEstimate.of(task)
        self._solve = _solver(task, self._estimate.start)
        self.plain_covariance = self._for_user(self._estimate.root.inverse_slope)

    def step_from(self, space: Subspace, start: Array) -> tuple[Array, Array] | None:
        task, flat = self._task, self._estimate.flat
        firm, within = _firm(Subspace.whole(len(start)), flat), _firm(space, flat)
        root = self._solve(start, within)
        if (bread := falling_inverse(root.at.slope, firm) if root.converged else None) is None:
            return None
        return task.data.to_params @ bread @ root.at.total, self._for_user(bread)

    def _for_user(self, bread: Array) -> Array:
        return self._task.data.for_user(bread + bread.T) / 2


def _firm(space: Subspace, flat: Array) -> Array:
    """Return a basis of the directions in `space` along which nothing diverges."""
    return np.asarray(
        space.basis @ linalg.null_space(flat.T @ space.basis, 1e-8) if flat.size else space.basis
    )


class Orthogonal(Estimator):
    name = "orthogonal"
    title = "orthogonal estimator"
    correction = Correction.CONSISTENT
    takes = Estimator.takes | {Feature.SUBSAMPLE}
    has_likelihood = False
    integrates_levels = True

    def supports(self, family: Family) -> bool:
        return family.is_discrete

    def solve(self, task: Task) -> Solution:
        data, options, estimate = task.data, task.options, OrthogonalEstimate.of(task)
        root = estimate.root
        limits, divergence = find_limits(data, root.x, estimate.flat, None)
        parts = data.gather(_at_root, root.x, root.at, estimate.start, options.settings)
        (clusters, products), at = zip(*parts, strict=True), data.profile(root.x)
        functions = estimate.functions(data, at)
        fit = task.recorded(
            root.x,
            functions,
            limits=limits,
            divergence=divergence,
            converged=root.converged,
            iterations=root.iterations,
            **of_all_clusters(data, clusters),
        )
        if estimate.simulation_variance is not None:
            variances = data.for_user(estimate.simulation_variance).diagonal()
            fit.pattern_errors = np.sqrt(variances.clip(0))
        if root.at.is_dominant.any() and not options.is_robust:
            fit.findings.append(
                Finding(
                    f"{root.at.is_dominant.sum()} clusters each hold too large a share of the "
                    "rows for sandwich errors, so their part of them takes the model as correct."
                )
            )
        if root.converged:
            fit.findings += estimate.identification_findings(data, np.sum(products, axis=0))
        if data.description.estimates_gamma2 and task.gamma2 is None:
            fit.findings += gamma2_findings(data, fit, functions)
        held = float(root.x[-1]) if data.description.has_missingness_intercept else task.gamma2
        return Solution(with_likelihoods(task, fit, at, held))

    def equations(self, data: Data, fit: Fit) -> Equations:
        return _Equations(Task(data, fit.options, fit.options.settings))

    def remarks(self, setup: Setup, fit: Fit) -> Iterator[Finding]:
        if (share := fit.options.subsample or 1) < 1:
            yield Finding(
                f"For speed, the correction is taken from a random {share:.0%} of the clusters. "
                "That adds no bias, and the errors allow for it."
            )

    def monte_carlo_remedy(self, family: Family) -> str:
        return ""
