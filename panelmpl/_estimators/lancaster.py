"""The orthogonal estimator of a normal autoregression, which is Lancaster's.

The profile score is recentred by its exact mean, which is free of the intercepts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from panelmpl._arrays import Array
from panelmpl._engine.objective import Point
from panelmpl._engine.optimiser.newton import Settings
from panelmpl._engine.optimiser.subspace import Subspace
from panelmpl._engine.orthogonal.equations import Evaluation, dominant
from panelmpl._engine.orthogonal.feedback import Feedback
from panelmpl._engine.orthogonal.roots import falling_inverse, find_root
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._estimators.base import Equations, Estimator, Solution, Task
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.fit import Counts, Fit, Intercepts, Options
from panelmpl._estimators.orthogonal import Orthogonal
from panelmpl._estimators.profile import maximum_likelihood, with_likelihoods
from panelmpl._estimators.sandwich import Errors, Sandwich
from panelmpl._estimators.sandwich.plain import sandwich
from panelmpl._families.abilities import KnownScoreMean
from panelmpl._families.base import Family
from panelmpl._layout.layout import Layout

_NO_SLOPE, _STEP = 1e-7, 1e-4
_EVALUATIONS_PER_ITERATION = 5
# Past its root the score falls to a trough. If that is under this many of the score's standard
# deviations deep, it may be the truth, and a 95% interval must reach this many times as far.
_SHALLOW, _REACH = 1.55, 1.3


class RecentredScore:
    """The profile score less its mean."""

    def __init__(self, layout: Layout) -> None:
        clusters, self._lags = layout.panel.clusters, layout.description.lags
        assert layout.sample.periods is not None
        self._layout, self._to_rho = layout, layout.to_params[self._lags, self._lags]
        self._feedback = Feedback(clusters, layout.sample.periods[layout.rows])
        self._weights = clusters.weighted(np.ones(len(clusters)))

    def at(self, x: Array) -> Point:
        """Return the profile likelihood's point, with the recentred scores and their derivative."""
        point, lags = self._layout.profile(x, scores=True), self._lags
        assert point.scores is not None
        scores, hessian, rho = point.scores.copy(), point.hessian.copy(), self._to_rho @ x[lags]
        scores[lags] += self._to_rho.T @ self._feedback.by_cluster(rho)
        hessian[lags, lags] += self._to_rho.T @ self._feedback.total(rho)[1] @ self._to_rho
        # Each intercept takes one degree of freedom from sigma.
        scores[-1] += self._weights / x[-1]
        hessian[-1, -1] -= self._weights.sum() / x[-1] ** 2
        return replace(point, scores=scores, hessian=hessian)

    def evaluated(self, x: Array) -> Evaluation:
        point, nothing = self.at(x), np.zeros((len(x), len(x)))
        assert point.scores is not None
        total, slope = point.scores.sum(axis=1), -point.hessian
        return Evaluation(total, point.scores, slope, slope, nothing, nothing)


class _Recentred(RecentredScore):
    """The estimate leaves the ML fit `ml` by a `shift` of the lags, which all else follows.

    The shift is scaled so that the residual sum of squares grows by the factor 1 + shift @ shift.
    """

    def __init__(self, layout: Layout, ml: Point) -> None:
        super().__init__(layout)
        clusters, self._ml, self.information = layout.panel.clusters, ml.x, -ml.hessian
        self._rows, self._df = self._weights @ clusters.sizes, self._weights @ (clusters.sizes - 1)
        spread = self._rows * np.linalg.inv(-ml.hessian[:-1, :-1])[self._lags]
        self._axes = np.linalg.solve(np.linalg.cholesky(spread[:, self._lags]), spread).T

    @classmethod
    def of(cls, layout: Layout, options: Options) -> _Recentred:
        return cls(layout, maximum_likelihood(Task(layout, options, Settings())).best.point)

    def slopes(self, shift: Array) -> tuple[Array, Array]:
        """Return the score per degree of freedom and its derivative, with the rest profiled."""
        mean, derivative = self._feedback.total(self._to_rho @ self.parameters(shift)[self._lags])
        spread, by_shift = 1 + shift @ shift, self._to_rho @ self._axes[self._lags]
        curvature = (2 * np.outer(shift, shift) / spread - np.eye(len(shift))) / spread
        return (
            by_shift.T @ mean / self._df - shift / spread,
            by_shift.T @ derivative @ by_shift / self._df + curvature,
        )

    def parameters(self, shift: Array) -> Array:
        growth = np.sqrt((1 + shift @ shift) * self._rows / self._df)
        return np.append(self._ml[:-1] + self._axes @ shift, self._ml[-1] * growth)

    def with_secant(self, point: Point) -> Array:
        """Return the Hessian at a point of least slope, where it is singular.

        Along its flat axis it gets the score's mean slope over the stretch in which the score
        changes by its own standard deviation.
        """
        assert point.scores is not None
        sizes, axes = np.linalg.eigh(point.hessian)
        flat = axes[:, -1]
        bend = abs(flat @ self.at(point.x + _STEP * flat).hessian @ flat - sizes[-1]) / _STEP
        repeats = self._layout.repeats(self._layout.description.informative)
        noise = np.sqrt(sandwich((flat @ point.scores)[None], None, repeats).item())
        return np.asarray(
            point.hessian - (sizes[-1] + np.sqrt(noise * bend / 2)) * np.outer(flat, flat)
        )


@dataclass(frozen=True)
class LancasterEstimate:
    """The local maximum next to the ML fit, or failing one the point of least slope."""

    point: Point
    bread: Array
    is_maximum: bool
    converged: bool
    iterations: int

    @classmethod
    def of(cls, layout: Layout, options: Options) -> LancasterEstimate:
        score = _Recentred.of(layout, options)
        with np.errstate(all="ignore"):
            least = optimize.least_squares(
                lambda shift: score.slopes(shift)[0],
                np.zeros(layout.description.specification.n_lags),
                lambda shift: score.slopes(shift)[1],
                # Further out the profile likelihood is not concave.
                bounds=(-1.5, 1.5),
                xtol=1e-10,
                ftol=1e-13,
                gtol=1e-14,
                max_nfev=_EVALUATIONS_PER_ITERATION * options.maxiter + 1,
            )
        point = score.at(score.parameters(least.x))
        is_maximum = np.abs(least.fun).max() < _NO_SLOPE and np.linalg.eigvalsh(least.jac)[-1] < 0
        hessian = point.hessian if is_maximum or not least.success else score.with_secant(point)
        return cls(
            point, np.linalg.inv(-hessian), bool(is_maximum), bool(least.success), int(least.njev)
        )

    def widened(self, layout: Layout, covariance: Array) -> Array | None:
        """Stretch the errors along the lags' sum, if they stop short of a plausible trough."""
        if not self.is_maximum:
            return None
        total = layout.to_params[layout.description.lags].sum(axis=0)
        path = self.bread @ total
        step = _STEP / np.linalg.norm(path)
        ahead = RecentredScore(layout).at(self.point.x + step * path)
        bend = path @ (ahead.hessian - self.point.hessian) @ path / step
        follows = covariance[layout.description.lags].sum(axis=0)
        variance = follows[layout.description.lags].sum()
        if not (bend > 0 and variance > 0):
            return None
        depth = (total @ path) ** 2 / (2 * bend * np.sqrt(variance))
        # The trough is twice its depth away, in standard errors.
        factor = _REACH * 2 * depth / 1.96
        if not (depth < _SHALLOW and factor > 1):
            return None
        return np.asarray(covariance + (factor**2 - 1) * np.outer(follows, follows) / variance)

    def scores(self, clusters: Clusters) -> Array:
        """At a point of least slope their sum is not zero, so they are centred."""
        assert self.point.scores is not None
        weights = clusters.weighted(np.ones(len(clusters)))
        return np.asarray(
            self.point.scores - np.outer(self.point.scores.sum(1), weights / weights.sum())
        )

    def errors(self, layout: Layout, options: Options) -> Errors:
        """A dominant cluster's own score would understate its variance, so its rows give it."""
        clusters, scores = layout.panel.clusters, self.scores(layout.panel.clusters)
        sandwich, is_dominant = (
            Sandwich(layout, options, lambda: self.point, self.bread),
            dominant(clusters),
        )
        if options.is_robust or not is_dominant.any():
            return sandwich.over_clusters(self.bread @ scores, layout.description.informative)
        opens = clusters.spread(is_dominant)
        opens[clusters.starts] = True
        return replace(sandwich.over_rows(scores, [opens.cumsum()], True), n_nests=None)


class _Equations(Equations):
    has_exact_slope = True

    def __init__(self, layout: Layout, options: Options) -> None:
        self._layout, self._options, self.panel = (
            layout,
            replace(options, small_sample=False),
            layout.panel,
        )
        self._score = _Recentred.of(layout, options)
        self._has_root = LancasterEstimate.of(layout, options).is_maximum

    def __call__(self, x: Array) -> Evaluation:
        return replace(self._score.evaluated(x), information=self._score.information)

    def step_from(self, space: Subspace, start: Array) -> tuple[Array, Array] | None:
        if not self._has_root:
            return None
        with np.errstate(all="ignore"):
            root = find_root(self, start, space.basis, self._options.settings)
        if not (root.converged and root.x[-1] > 0):
            return None
        point = self._score.at(root.x)
        if (bread := falling_inverse(-point.hessian, np.eye(len(start)))) is None:
            return None
        assert point.scores is not None
        errors = LancasterEstimate(point, bread, True, True, 0).errors(self._layout, self._options)
        return self._layout.to_params @ bread @ point.scores.sum(axis=1), errors.covariance


class Lancaster(Estimator):
    name = Orthogonal.name
    title = "orthogonal estimator (Lancaster)"
    synonyms = ("lancaster", "gmm", "abond")
    has_likelihood = False

    def supports(self, family: Family) -> bool:
        return isinstance(family, KnownScoreMean)

    def solve(self, task: Task) -> Solution:
        layout, options, to_params = task.layout, task.options, task.layout.to_params
        task.settings.report("solving the orthogonal equations")
        estimate, p = LancasterEstimate.of(layout, options), layout.panel.n_params
        errors = estimate.errors(layout, options)
        widened = estimate.widened(layout, errors.covariance)
        fit = Fit(
            options=options,
            params=to_params @ estimate.point.x,
            limits=np.zeros(p),
            divergence=np.empty((p, 0)),
            covariance=errors.covariance if widened is None else widened,
            leverages=errors.leverages,
            converged=estimate.converged,
            iterations=estimate.iterations,
            intercepts=Intercepts.at(estimate.point, layout),
            counts=Counts.informative(layout, options),
        )
        if (count := dominant(layout.panel.clusters).sum()) and not options.is_robust:
            fit.findings.append(
                Finding(
                    f"{count} clusters each hold too large a share of the rows for errors by "
                    "cluster, so their rows count singly."
                )
            )
        if widened is not None:
            fit.findings.append(
                Finding(
                    "The corrected likelihood is nearly flat above the estimate, as near a unit "
                    "root, so the errors were widened for the interval to reach its flattest point."
                )
            )
        if estimate.converged and not estimate.is_maximum:
            fit.findings.append(
                Finding(
                    "The corrected likelihood has no local maximum, so the estimate is its point "
                    "of least slope, and the errors are rough. That happens near a unit root, and "
                    "when a trend or shocks common to all clusters are left out. Try effects of "
                    "time, more lags, or the response's differences.",
                    Kind.WEAK_IDENTIFICATION,
                )
            )
        return Solution(with_likelihoods(task, fit, estimate.point))

    def equations(self, layout: Layout, fit: Fit) -> Equations:
        return _Equations(layout, fit.options)
