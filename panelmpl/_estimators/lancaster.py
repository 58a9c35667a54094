"""The orthogonal estimator of a normal autoregression, which is Lancaster's.

The profile score is recentred by its exact mean, which is free of the intercepts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest

import numpy as np
from scipy import optimize

from panelmpl._arrays import Array
from panelmpl._engine.newton import Settings, Subspace
from panelmpl._engine.objective import Point
from panelmpl._engine.orthogonal.autoregression import Feedback, total_feedback
from panelmpl._engine.orthogonal.equations import Evaluation, dominant
from panelmpl._engine.orthogonal.roots import falling_inverse, find_root
from panelmpl._estimators.base import Correction, Equations, Estimator, Solution, Task
from panelmpl._estimators.covariance import (
    EstimatingFunctions,
    Scores,
    errors_from,
    plain_sandwich,
)
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.fit import Fit, Options
from panelmpl._estimators.orthogonal import Orthogonal
from panelmpl._estimators.profile import maximum_likelihood, with_likelihoods
from panelmpl._families.base import Family
from panelmpl._layout.data import Data
from panelmpl._layout.layout import Layout

_NO_SLOPE, _STEP = 1e-7, 1e-4
_EVALUATIONS_PER_ITERATION = 5
# Past its root the score falls to a trough. If that is under this many of the score's standard
# deviations deep, it may be the truth, and a 95% interval must reach this many times as far.
_SHALLOW, _REACH = 1.55, 1.3


def _feedback(layout: Layout) -> Feedback:
    assert layout.sample.periods is not None
    if Feedback not in layout.memo:
        layout.memo[Feedback] = Feedback(layout.panel.clusters, layout.sample.periods[layout.rows])
    feedback: Feedback = layout.memo[Feedback]
    return feedback


def _recentred(layout: Layout, x: Array) -> Point:
    """Return the profile likelihood's point, with the scores less their means."""
    point = layout.profile(x, scores=True)
    lags = layout.description.lags
    feedback = _feedback(layout)
    assert point.scores is not None
    to_rho = layout.to_params[lags, lags]
    weights = layout.panel.clusters.weighted(np.ones(len(point.intercepts)))
    scores, hessian, rho = point.scores.copy(), point.hessian.copy(), to_rho @ x[lags]
    scores[lags] += to_rho.T @ feedback.by_cluster(rho)
    hessian[lags, lags] += to_rho.T @ total_feedback(rho, feedback.by_distance)[1] @ to_rho
    # Each intercept takes one degree of freedom from sigma.
    scores[-1] += weights / x[-1]
    hessian[-1, -1] -= weights.sum() / x[-1] ** 2
    return replace(point, scores=scores, gradient=scores.sum(axis=1), hessian=hessian)


def _scores(layout: Layout, point: Point, mean: Array) -> Scores:
    """At a point of least slope their sum is not zero, so each unit of weight loses its `mean`."""
    clusters = layout.panel.clusters
    centred = point.scores - np.outer(mean, clusters.weighted(np.ones(len(clusters))))
    return Scores(centred, layout.description.informative, dominant(clusters, layout.share))


def _n_dominant(layout: Layout) -> int:
    return int(dominant(layout.panel.clusters, layout.share).sum())


def _sums(layout: Layout) -> tuple[Array, float, float]:
    clusters = layout.panel.clusters
    return (
        _feedback(layout).by_distance,
        clusters.weighted(clusters.sizes).sum(),
        clusters.total_weight,
    )


class _Path:
    """The estimate leaves the ML fit by a `shift` of the lags, which all else follows.

    The shift is scaled so that the residual sum of squares grows by the factor 1 + shift @ shift.
    """

    def __init__(self, data: Data, options: Options) -> None:
        ml = maximum_likelihood(Task(data, options, Settings())).best.point
        lags = data.description.lags
        self._data, self._lags, self._to_rho = data, lags, data.to_params[lags, lags]
        self._ml, self.information = ml.x, -ml.hessian
        by_distance, rows, weights = zip(*data.gather(_sums), strict=True)
        self._by_distance = np.sum(list(zip_longest(*by_distance, fillvalue=0.0)), axis=1)
        self._rows, self.weight = sum(rows), sum(weights)
        self._df = self._rows - self.weight
        spread = self._rows * np.linalg.inv(-ml.hessian[:-1, :-1])[lags]
        self._axes = np.linalg.solve(np.linalg.cholesky(spread[:, lags]), spread).T

    def functions(self, point: Point, bread: Array) -> EstimatingFunctions:
        scores = partial(self._data.derive, _scores, point, point.gradient / self.weight)
        return EstimatingFunctions(bread, scores, lambda: point)

    def slopes(self, shift: Array) -> tuple[Array, Array]:
        """Return the score per degree of freedom and its derivative, with the rest profiled."""
        mean, derivative = total_feedback(
            self._to_rho @ self.parameters(shift)[self._lags], self._by_distance
        )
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
        sizes, axes = np.linalg.eigh(point.hessian)
        flat = axes[:, -1]
        bend = (
            abs(
                flat @ self._data.total(_recentred, point.x + _STEP * flat).hessian @ flat
                - sizes[-1]
            )
            / _STEP
        )
        scores = self._data.derive(_scores, point, 0 * flat)
        noise = np.sqrt(flat @ plain_sandwich(self._data, np.eye(len(flat)), scores) @ flat)
        return np.asarray(
            point.hessian - (sizes[-1] + np.sqrt(noise * bend / 2)) * np.outer(flat, flat)
        )


@dataclass(frozen=True)
class LancasterEstimate:
    """The local maximum next to the ML fit, or failing one the point of least slope."""

    point: Point
    functions: EstimatingFunctions
    is_maximum: bool
    converged: bool
    iterations: int

    @classmethod
    def of(cls, data: Data, options: Options) -> LancasterEstimate:
        score = _Path(data, options)
        with np.errstate(all="ignore"):
            least = optimize.least_squares(
                lambda shift: score.slopes(shift)[0],
                np.zeros(data.description.specification.n_lags),
                lambda shift: score.slopes(shift)[1],
                # Further out the profile likelihood is not concave.
                bounds=(-1.5, 1.5),
                xtol=1e-10,
                ftol=1e-13,
                gtol=1e-14,
                max_nfev=_EVALUATIONS_PER_ITERATION * options.maxiter + 1,
            )
        point = data.total(_recentred, score.parameters(least.x))
        is_maximum = np.abs(least.fun).max() < _NO_SLOPE and np.linalg.eigvalsh(least.jac)[-1] < 0
        hessian = point.hessian if is_maximum or not least.success else score.with_secant(point)
        return cls(
            point,
            score.functions(point, np.linalg.inv(-hessian)),
            bool(is_maximum),
            bool(least.success),
            int(least.njev),
        )

    def stretched(self, data: Data, covariance: Array) -> Array | None:
        """Stretch the errors along the lags' sum, if they stop short of a plausible trough."""
        if not self.is_maximum:
            return None
        total = data.to_params[data.description.lags].sum(axis=0)
        path = self.functions.bread @ total
        step = _STEP / np.linalg.norm(path)
        ahead = data.total(_recentred, self.point.x + step * path)
        bend = path @ (ahead.hessian - self.point.hessian) @ path / step
        follows = covariance[data.description.lags].sum(axis=0)
        variance = follows[data.description.lags].sum()
        if not (bend > 0 and variance > 0):
            return None
        depth = (total @ path) ** 2 / (2 * bend * np.sqrt(variance))
        # The trough is twice its depth away, in standard errors.
        factor = _REACH * 2 * depth / 1.96
        if not (depth < _SHALLOW and factor > 1):
            return None
        return np.asarray(covariance + (factor**2 - 1) * np.outer(follows, follows) / variance)


class _Equations(Equations):
    def __init__(self, data: Data, options: Options) -> None:
        self._data, self._options = data, replace(options, small_sample=False)
        self._path = _Path(data, options)
        self._has_root = LancasterEstimate.of(data, options).is_maximum

    def _evaluated(self, x: Array) -> Evaluation:
        point = self._data.total(_recentred, x)
        sums = point.gradient, np.empty(0), -point.hessian, self._path.information
        return Evaluation(*sums, 0 * point.hessian, 0 * point.hessian, np.zeros(0, bool))

    def step_from(self, space: Subspace, start: Array) -> tuple[Array, Array] | None:
        if not self._has_root:
            return None
        data = self._data
        with np.errstate(all="ignore"):
            root = find_root(
                self._evaluated, data.extent, start, space.basis, self._options.settings
            )
        if not (root.converged and root.x[-1] > 0):
            return None
        point = data.total(_recentred, root.x)
        if (bread := falling_inverse(-point.hessian, np.eye(len(start)))) is None:
            return None
        errors = errors_from(self._path.functions(point, bread), data, self._options)
        return data.to_params @ bread @ point.gradient, errors.covariance


class Lancaster(Estimator):
    name = Orthogonal.name
    title = "orthogonal estimator (Lancaster)"
    correction = Correction.CONSISTENT
    synonyms = ("lancaster", "gmm", "abond")
    has_likelihood = False

    def supports(self, family: Family) -> bool:
        return family.has_known_score_mean

    def solve(self, task: Task) -> Solution:
        data, options = task.data, task.options
        task.settings.report("solving the orthogonal equations")
        estimate = LancasterEstimate.of(data, options)
        fit = task.recorded(
            estimate.point.x,
            estimate.functions,
            converged=estimate.converged,
            iterations=estimate.iterations,
        )
        if not options.is_robust and (count := sum(data.gather(_n_dominant))):
            fit.findings.append(
                Finding(
                    f"{count} clusters each hold too large a share of the rows for errors by "
                    "cluster, so their rows count singly."
                )
            )
        if (stretched := estimate.stretched(data, fit.covariance)) is not None:
            fit.covariance = stretched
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

    def equations(self, data: Data, fit: Fit) -> Equations:
        return _Equations(data, fit.options)
