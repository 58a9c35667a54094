"""The MPL with gamma2 held at its orthogonal estimate.

If the missingness model has an intercept, a short cluster says too little about gamma2 for
the MPL's expansion: it drifts to an infinite end and takes the slopes with it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.newton import Curvature, Settings, Subspace, ascend
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.panels.panel import Extent
from panelmpl._engine.search import Search
from panelmpl._estimators.base import Estimator, Likelihood, Solution, Task
from panelmpl._estimators.covariance import EstimatingFunctions, Scores, errors_from
from panelmpl._estimators.findings import Finding
from panelmpl._estimators.fit import Fit, Options
from panelmpl._estimators.orthogonal import OrthogonalEstimate
from panelmpl._estimators.profile import FixedEffectsLikelihood
from panelmpl._estimators.remarks import gamma2_findings
from panelmpl._layout.data import Data
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import Levels
from panelmpl._layout.setup import Setup

_HIGHER = 1e-5  # More than a converged ascent leaves.


@dataclass(frozen=True)
class _TwoStepLikelihood(Likelihood):
    """`variance` is that of gamma2."""

    held: FixedEffectsLikelihood
    variance: float


class TwoStep(Estimator):
    def __init__(self, second: Estimator) -> None:
        self.second, self.name, self.title = second, second.name, second.title
        self.correction, self.takes = second.correction, Estimator.takes

    def untested(self, setup: Setup) -> slice:
        return slice(setup.description.n_response_params, -1)

    def solve(self, task: Task) -> Solution:
        if task.gamma2 is not None:
            return self.second.solve(task)
        data, options, first = task.data, task.options, OrthogonalEstimate.as_first_step(task)
        held = self.second.solve(
            replace(task, options=options.plain, gamma2=float(first.root.x[-1]))
        )
        assert isinstance(held.likelihood, FixedEffectsLikelihood)
        of_first, uncorrected = first.functions(data), replace(options.plain, small_sample=False)
        variance = errors_from(of_first, data, uncorrected).covariance[-1, -1]
        likelihood = _allowing_for_gamma2(held.likelihood, variance, options)
        kept = (
            "intercepts",
            "limits",
            "divergence",
            "iterations",
            "llf",
            "ml_params",
            "ml_llf",
            "n_repaired",
        )
        fit = task.recorded(
            likelihood.top.x,
            self.functions(task, likelihood),
            converged=held.fit.converged and first.root.converged,
            is_two_step=True,
            **{name: getattr(held.fit, name) for name in kept},
        )
        if first.simulation_variance is not None:
            follows = _given_gamma2(likelihood.top, data.description.nobs)[1]
            fit.pattern_errors = np.sqrt(first.simulation_variance[-1, -1]) * np.abs(
                data.to_params @ follows
            )
        count = sum(data.gather(lambda layout: len(Levels.of(layout).codes)))
        fit.findings.append(
            Finding(
                f"{data.description.names[-1]} is held at its orthogonal estimate from all "
                f"{count} clusters, which every error allows for. The terms without "
                "tests describe the informative clusters alone."
            )
        )
        fit.findings += gamma2_findings(
            data, fit, of_first, errors=errors_from(of_first, data, options)
        )
        return Solution(fit, likelihood)

    def functions(self, task: Task, likelihood: Likelihood) -> EstimatingFunctions:
        """The scores are those of both steps, whose errors can be correlated."""
        assert isinstance(likelihood, _TwoStepLikelihood)
        data, held = task.data, likelihood.held
        first = OrthogonalEstimate.as_first_step(task).functions(data)
        assert first.prior is not None
        given_gamma2, follows = _given_gamma2(held.top, data.description.nobs)
        return EstimatingFunctions(
            np.hstack([given_gamma2, np.outer(follows, first.bread[-1])]),
            lambda: data.derive(_of_both_steps, held.scores(data), first.scores()),
            lambda: held.top,
            inverse_hessian=given_gamma2 + likelihood.variance * np.outer(follows, follows),
            prior=first.prior[-1, -1] * np.outer(follows, follows),
        )

    def likelihood_at(self, data: Data, fit: Fit) -> Likelihood:
        return _allowing_for_gamma2(
            self.second.likelihood_at(data, fit), fit.plain_covariance[-1, -1], fit.options
        )

    def rebuild(self, data: Data, fit: Fit) -> Likelihood:
        return _allowing_for_gamma2(
            self.second.rebuild(data, fit), fit.plain_covariance[-1, -1], fit.options
        )

    def is_random(self, fit: Fit) -> bool:
        return fit.pattern_errors is not None or self.second.is_random(fit)

    def monte_carlo_errors(self, data: Data, solution: Solution) -> Array:
        errors = self.second.monte_carlo_errors(data, _second_step(solution))
        first = solution.fit.pattern_errors
        return errors if first is None else np.hypot(errors, first)

    def last_step(self, solution: Solution) -> tuple[Estimator, Likelihood | None]:
        return self.second.last_step(_second_step(solution))

    def remarks(self, setup: Setup, fit: Fit) -> Iterator[Finding]:
        return self.second.remarks(setup, fit)


def _second_step(solution: Solution) -> Solution:
    assert isinstance(solution.likelihood, _TwoStepLikelihood)
    return Solution(replace(solution.fit, pattern_errors=None), solution.likelihood.held)


def _given_gamma2(point: Point, n_rows: int) -> tuple[Array, Array]:
    """Return the covariance with gamma2 held, and how the maximum moves with gamma2."""
    axes = np.eye(len(point.x))
    covariance = Curvature.of(point.hessian, axes[:, :-1], n_rows).covariance
    return covariance, axes[-1] + covariance @ point.hessian[:, -1]


def _of_both_steps(layout: Layout, second: Scores, first: Scores) -> Scores:
    of_second = np.zeros((len(second.values), len(layout.description.labels)))
    of_second[:, second.codes] = second.values
    return Scores(np.vstack([of_second[:, first.codes], first.values]), first.codes)


def _allowing_for_gamma2(held: Likelihood, variance: float, options: Options) -> Likelihood:
    assert isinstance(held, FixedEffectsLikelihood)
    objective = _Recentred(held.objective, held.top, variance, options.settings)
    return _TwoStepLikelihood(objective, held.top, Search(), held, variance)


class _Recentred(Objective):
    """The MPL with its own profile in gamma2 swapped for the first step's normal one.

    Given gamma2 nothing changes. The maximum is the two-step estimate, and the curvature
    there gives the two-step errors.
    """

    def __init__(
        self, modified: Objective, top: Point, variance: float, settings: Settings
    ) -> None:
        self._modified, self._top, self._variance = modified, top, variance
        self._settings, self._ridge = settings, top

    @property
    def extent(self) -> Extent:
        return self._modified.extent

    def thinned(self, max_rows: int) -> None:
        return None

    def __call__(
        self, x: Array, near: Point | None = None, *, rough: bool = False, scores: bool = False
    ) -> Point:
        point = self._modified(x, near, rough=rough, scores=scores)
        ridge = self._best_given(x[-1])
        if point.is_valid and point.value > ridge.value + _HIGHER:
            # The MPL has a second mode at this gamma2, and the ridge was on the lower one.
            ridge = self._climb(x, point)
        if not ridge.is_valid:
            return replace(ridge, x=x)
        gap, last = x[-1] - self._top.x[-1], np.eye(len(x))[-1]
        follows = _given_gamma2(ridge, self.extent.n_rows)[1]
        return point.plus(
            self._top.value - ridge.value - gap**2 / (2 * self._variance),
            -last * (ridge.gradient @ follows + gap / self._variance),
            -np.outer(last, last) * (ridge.hessian[-1] @ follows + 1 / self._variance),
        )

    def _best_given(self, value: float) -> Point:
        known = min(self._top, self._ridge, key=lambda point: abs(point.x[-1] - value))
        follows = _given_gamma2(known, self.extent.n_rows)[1]
        return self._climb(known.x + follows * (value - known.x[-1]), known)

    def _climb(self, start: Array, near: Point) -> Point:
        space = Subspace.whole(len(start)).holding(-1, start[-1])
        ridge = ascend(self._modified, start, space, self._settings, near).point
        if ridge.is_valid:
            self._ridge = ridge
        return ridge
