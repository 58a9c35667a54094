"""The integrated score, corrected so that the law of the levels does not matter."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import DiscreteDensity
from panelmpl._engine.integrated.likelihood import IntegratedLikelihood
from panelmpl._engine.integrated.quadrature import COARSE, FINE, QUICK, Rule
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.objective import Point
from panelmpl._engine.optimiser.newton import ascend
from panelmpl._engine.optimiser.subspace import Subspace
from panelmpl._engine.orthogonal.equations import Evaluation, OrthogonalEquations
from panelmpl._engine.orthogonal.roots import falling_inverse, find_root
from panelmpl._engine.orthogonal.subsampled import SubsampledEquations
from panelmpl._errors import listing
from panelmpl._estimators import gamma2
from panelmpl._estimators.base import Equations, Estimator, Solution, Task
from panelmpl._estimators.divergence import find_limits
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.fit import Fit, Options
from panelmpl._estimators.integrated import (
    count_all_clusters,
    curvature_and_flat_directions,
    fit_law,
    integrated_likelihood,
    law_nearby,
    posterior_intercepts,
    rough_maximum,
    starting_point,
)
from panelmpl._estimators.profile import with_likelihoods
from panelmpl._estimators.sandwich import Errors, Sandwich
from panelmpl._estimators.sandwich.plain import sandwich
from panelmpl._estimators.subsample import (
    check_subsample,
    has_many_clusters,
    obstacle,
    sufficient_share,
)
from panelmpl._families.base import Family
from panelmpl._families.missingness import PRIOR_SD
from panelmpl._input.arguments import check_simulated_rows
from panelmpl._layout.keys import cluster_keys
from panelmpl._layout.layout import Layout, Scaling
from panelmpl._layout.levels import Levels
from panelmpl._layout.setup import Setup

# The draws have a stream of their own, apart from those of the Monte Carlo MPL.
_STREAM = 2**31 - 1
# For the first of two steps, where fewer draws only add a little to the error of gamma2.
_MOST_DRAWN_ROWS, _FEWEST_DRAWS = 25_000_000, 50
# The inverse slope is about the variance, unless only the ridge keeps the equations alive.
_MOST_RATIO_TO_VARIANCE = 8.0


@dataclass(frozen=True)
class OrthogonalEstimate:
    """A root of the equations on the engine's scale, with the parts of its variance.

    `influence` has a column for each of the clusters `codes`. `dominant_variance` is what the
    model expects of the dominant ones, and `prior_variance` what the prior adds.
    """

    x: Array
    flat: Array
    codes: Integers
    repeats: Array | None
    influence: Array
    is_dominant: Mask
    dominant_variance: Array
    prior_variance: Array
    simulation_variance: Array | None
    inverse_slope: Array
    integrated: Point | None
    converged: bool
    iterations: int

    @classmethod
    def of(cls, task: Task) -> OrthogonalEstimate:
        """The latest default estimate is kept, since other methods build on it."""
        memo, options = task.layout.memo, task.options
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
        affordable = max(_MOST_DRAWN_ROWS // len(Levels.of(task.layout).rows), _FEWEST_DRAWS)
        options = replace(task.options, R=min(task.options.R, affordable))
        return cls.of(replace(task, options=options))

    def errors(self, layout: Layout, options: Options, at: Point | None = None) -> Errors:
        """Return the sampling errors. `at` is the profile likelihood's point, if it is known.

        A dominant cluster's own score would understate its variance, so the model gives it.
        """
        sandwich = Sandwich(
            layout, options, lambda: at or layout.profile(self.x), self.inverse_slope
        )
        if options.is_robust or not self.is_dominant.any():
            return sandwich.over_clusters(self.influence, self.codes)
        errors = sandwich.over_clusters(self.influence, self.codes, self.is_dominant)
        return errors.plus(layout.to_params @ self.dominant_variance @ layout.to_params.T)

    @property
    def single(self) -> Array:
        """The influences, scaled so that their squares sum to the variance."""
        return self.influence if self.repeats is None else self.influence / np.sqrt(self.repeats)

    def identification_findings(self, layout: Scaling) -> Iterator[Finding]:
        own = layout.description.of_interest
        rows = layout.to_params[own]
        variance = rows @ (self.single @ self.single.T + self.dominant_variance) @ rows.T
        implied = np.diag(rows @ self.inverse_slope @ rows.T)
        if (weak := implied > _MOST_RATIO_TO_VARIANCE * variance.diagonal()).any():
            yield Finding(
                "The data say almost nothing within clusters about "
                f"{listing(np.array(layout.description.names[own])[weak])}, so the estimate rests "
                "on a normal law for the intercepts and its error is not to be trusted. It needs "
                "longer clusters or spells, or more clusters in which the term varies.",
                Kind.WEAK_IDENTIFICATION,
            )

    def gamma2_findings(self, layout: Scaling, fit: Fit, errors: Errors) -> Iterator[Finding]:
        z, fit = (
            self.x[-1] / np.sqrt(errors.covariance[-1, -1]),
            replace(fit, leverages=errors.leverages),
        )
        return gamma2.findings(layout, fit, self.inverse_slope[-1, -1], z)


def integrated_fit(task: Task, is_quick: bool = False) -> tuple[Point, Array]:
    """Return a start and a law, with any directions in which the missingness model diverges."""
    rule = QUICK if is_quick or task.options.subsample else COARSE
    if task.start is not None or task.gamma2 is not None:
        return _fit_roughly(task, rule)
    memo, key = task.layout.memo, ("rough integrated", rule, task.settings.maxiter)
    if key not in memo:
        memo[key] = _fit_roughly(task, rule)
    found: tuple[Point, Array] = memo[key]
    return found


def _fit_roughly(task: Task, rule: Rule) -> tuple[Point, Array]:
    """Nothing need be exact, but a divergence shows only at the very top."""
    likelihood = integrated_likelihood(task.layout, rule)
    x, space, may_diverge = starting_point(task, likelihood)
    p, is_free = len(task.layout.start), task.layout.description.estimates_gamma2
    if not may_diverge:
        rough = rough_maximum(likelihood, x, space, task.settings)
        # With a rare response the rough rule has a false mode, in which the gaps hide most events.
        if not (is_free and task.gamma2 is None and abs(rough.x[p - 1]) > PRIOR_SD):
            return rough, np.empty((p, 0))
    top = ascend(integrated_likelihood(task.layout), x, space, task.settings)
    return top.point, curvature_and_flat_directions(task.layout, top)[1]


def _for_keyed_draws(layout: Layout, rule: Rule) -> IntegratedLikelihood:
    """A cluster's draws are dealt to its rows in turn, so those get an order of their own."""
    levels, family = Levels.of(layout), layout.family
    if not (family.has_lags or family.has_dropout):
        levels = replace(levels, panel=levels.panel.sorted_within(layout.fingerprints(levels.rows)))
    return integrated_likelihood(layout, rule, levels)


def _draws_and_keys(layout: Layout, options: Options) -> tuple[Draws, Array]:
    labels = layout.sample.labels[Levels.of(layout).codes]
    return options.draws.branch(_STREAM), cluster_keys(labels, options.seed)


def equations_at(
    layout: Layout, options: Options, integrated: Point, total_weight: float | None = None
) -> OrthogonalEquations | SubsampledEquations:
    """A layout that is a part of the data needs the `total_weight` of all."""
    if options.subsample:
        rough, keyed = _for_keyed_draws(layout, QUICK), _draws_and_keys(layout, options)
        return SubsampledEquations(rough, integrated, *keyed, options.subsample, total_weight)
    draws = options.draws.branch(_STREAM)
    if total_weight is None:
        return OrthogonalEquations(integrated_likelihood(layout), integrated.x, draws)
    likelihood, keys = _for_keyed_draws(layout, FINE), _draws_and_keys(layout, options)[1]
    return OrthogonalEquations(likelihood, integrated.x, draws, total_weight, keys)


def quick_subsample(task: Task) -> float | None:
    """Return the least share of the clusters that adds little to the errors, if it saves time."""
    layout = task.layout
    if not has_many_clusters(layout) or obstacle(layout):
        return None
    x, rough = integrated_fit(task, is_quick=True)[0].x, _for_keyed_draws(layout, QUICK)
    return sufficient_share(layout, rough, x, *_draws_and_keys(layout, task.options))


def _estimate(task: Task) -> OrthogonalEstimate:
    layout, levels, p = task.layout, Levels.of(task.layout), task.layout.panel.n_params
    check_simulated_rows(task.options.R, int(len(levels.rows) * (task.options.subsample or 1)))
    if task.options.subsample:
        check_subsample(layout, task.options.subsample)
    start, flat = integrated_fit(task)
    x = start.x[:p]
    held = flat.T if task.gamma2 is None else np.vstack([flat.T, np.eye(p)[-1]])
    basis = Subspace.whole(p).where(held, held @ x).basis if len(held) else np.eye(p)

    task.settings.report("solving the orthogonal equations")
    equations = equations_at(layout, task.options, start)
    root = find_root(equations, x, basis, task.settings)
    last, bread = root.at, root.inverse_slope
    return OrthogonalEstimate(
        x=root.x,
        flat=flat,
        codes=levels.codes,
        repeats=layout.repeats(levels.codes),
        influence=bread @ last.scores,
        is_dominant=equations.is_dominant,
        dominant_variance=bread @ last.dominant_information @ bread.T,
        prior_variance=(bread * equations.precision) @ bread.T,
        simulation_variance=(
            bread @ last.simulation_variance @ bread.T if equations.is_simulated else None
        ),
        inverse_slope=bread,
        integrated=equations.latest if isinstance(equations, SubsampledEquations) else start,
        converged=root.converged,
        iterations=root.iterations,
    )


class _Equations(Equations):
    """A step is measured by the equations' slope.

    Their own sandwich would be smallest in the samples whose estimate is furthest from zero,
    since those lack the rare clusters that go against the slope.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._estimate = task, OrthogonalEstimate.of(task)
        self._equations = equations_at(task.layout, task.options, integrated_fit(task)[0])
        self.plain_covariance = self._for_user(self._estimate.inverse_slope)

    def step_from(self, space: Subspace, start: Array) -> tuple[Array, Array] | None:
        task, flat = self._task, self._estimate.flat
        firm, within = _firm(Subspace.whole(len(start)), flat), _firm(space, flat)
        root = find_root(self._equations, start, within, task.settings)
        if (bread := falling_inverse(root.at.slope, firm) if root.converged else None) is None:
            return None
        step = task.layout.to_params @ bread @ root.at.total
        return step, self._for_user(self._covariance(root.at, bread))

    def _covariance(self, at: Evaluation, bread: Array) -> Array:
        return bread

    def _for_user(self, covariance: Array) -> Array:
        to_params = self._task.layout.to_params
        return to_params @ (covariance + covariance.T) @ to_params.T / 2


class _EarlierEquations(_Equations):
    """Those of a fit that was saved before format 6, which keeps its numbers."""

    outdated = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.plain_covariance = None

    def _covariance(self, at: Evaluation, bread: Array) -> Array:
        options, estimate, equations = self._task.options, self._estimate, self._equations
        counts = equations.panel.clusters.weighted(np.ones(len(estimate.codes)))
        # Away from the estimate the scores have a mean, which is no part of their variance.
        influence = bread @ (at.scores - np.outer(at.scores.sum(axis=1), counts / counts.sum()))
        prior = bread * equations.precision @ bread.T
        if options.is_robust or not estimate.is_dominant.any():
            return prior + sandwich(influence, options.nests_of(estimate.codes), estimate.repeats)
        others = replace(estimate, influence=influence).single[:, ~estimate.is_dominant]
        return prior + others @ others.T + bread @ at.dominant_information @ bread.T


def _firm(space: Subspace, flat: Array) -> Array:
    """Return a basis of the directions in `space` along which nothing diverges."""
    return np.asarray(
        space.basis @ linalg.null_space(flat.T @ space.basis, 1e-8) if flat.size else space.basis
    )


class Orthogonal(Estimator):
    name = "orthogonal"
    title = "orthogonal estimator"
    has_likelihood = False
    integrates_levels = True
    can_subsample = True

    def supports(self, family: Family) -> bool:
        return isinstance(family, DiscreteDensity)

    def solve(self, task: Task) -> Solution:
        layout, options, to_params = task.layout, task.options, task.layout.to_params
        estimate = OrthogonalEstimate.of(task)
        limits, divergence = find_limits(layout, estimate.x, estimate.flat, None)
        assert estimate.integrated is not None
        if options.subsample is None:
            likelihood = integrated_likelihood(layout)
            law = fit_law(likelihood, estimate.x, options.settings, estimate.integrated)
        else:
            law = law_nearby(estimate.integrated, estimate.x)
        at = layout.profile(estimate.x)
        errors = estimate.errors(layout, options, at)
        fit = Fit(
            options=options,
            params=to_params @ estimate.x,
            limits=limits,
            divergence=divergence,
            covariance=errors.covariance + to_params @ estimate.prior_variance @ to_params.T,
            leverages=errors.leverages,
            converged=estimate.converged,
            iterations=estimate.iterations,
            intercepts=posterior_intercepts(layout, law),
            counts=count_all_clusters(layout, options, len(law.x) - len(estimate.x)),
        )
        if estimate.simulation_variance is not None:
            variance = to_params @ estimate.simulation_variance @ to_params.T
            fit.pattern_errors = np.sqrt(variance.diagonal())
        if estimate.is_dominant.any() and not options.is_robust:
            fit.findings.append(
                Finding(
                    f"{estimate.is_dominant.sum()} clusters each hold too large a share of the "
                    "rows for sandwich errors, so their part of them takes the model as correct."
                )
            )
        if estimate.converged:
            fit.findings += estimate.identification_findings(layout)
        if layout.description.estimates_gamma2 and task.gamma2 is None:
            fit.findings += estimate.gamma2_findings(layout, fit, errors)
        is_two_step = layout.description.has_missingness_intercept
        held = float(estimate.x[-1]) if is_two_step else task.gamma2
        return Solution(with_likelihoods(task, fit, at, held))

    def equations(self, layout: Layout, fit: Fit) -> Equations:
        task = Task(layout, fit.options, fit.options.settings)
        return _EarlierEquations(task) if fit.has_earlier_score_test else _Equations(task)

    def remarks(self, setup: Setup, fit: Fit) -> Iterator[Finding]:
        if (share := fit.options.subsample or 1) < 1:
            yield Finding(
                f"For speed, the correction is taken from a random {share:.0%} of the clusters. "
                "That adds no bias, and the errors allow for it."
            )

    def is_random(self, fit: Fit) -> bool:
        return fit.pattern_errors is not None

    def monte_carlo_errors(self, layout: Layout, solution: Solution) -> Array:
        assert solution.fit.pattern_errors is not None
        return solution.fit.pattern_errors

    def monte_carlo_remedy(self, family: Family) -> str:
        return ""
