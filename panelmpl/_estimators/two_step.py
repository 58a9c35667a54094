"""The MPL with gamma2 held at its orthogonal estimate.

If the missingness model has an intercept, a short cluster says too little about gamma2 for
the MPL's expansion: it drifts to an infinite end and takes the slopes with it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.optimiser.curvature import Curvature
from panelmpl._engine.optimiser.newton import Settings, ascend
from panelmpl._engine.optimiser.search import Search
from panelmpl._engine.optimiser.subspace import Subspace
from panelmpl._estimators.base import Estimator, Likelihood, Solution, Task
from panelmpl._estimators.findings import Finding
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.orthogonal import OrthogonalEstimate
from panelmpl._estimators.profile import FixedEffectsLikelihood
from panelmpl._estimators.sandwich import Sandwich
from panelmpl._layout.layout import Layout
from panelmpl._layout.setup import Setup

_HIGHER = 1e-5  # More than a converged ascent leaves.


@dataclass(frozen=True)
class _TwoStepLikelihood(Likelihood):
    held: FixedEffectsLikelihood


class TwoStep(Estimator):
    def __init__(self, second: Estimator) -> None:
        self.second, self.name, self.title = second, second.name, second.title

    def untested(self, setup: Setup) -> slice:
        return slice(setup.description.n_response_params, -1)

    def solve(self, task: Task) -> Solution:
        if task.gamma2 is not None:
            return self.second.solve(task)
        layout, options = task.layout, task.options
        first = OrthogonalEstimate.as_first_step(task)
        plain = replace(options, cov_type="nonrobust")
        held = self.second.solve(replace(task, options=plain, gamma2=float(first.x[-1])))
        assert isinstance(held.likelihood, FixedEffectsLikelihood)
        fit, top = held.fit, held.likelihood.top
        given_gamma2, follows = _given_gamma2(top, layout.description.nobs)
        errors = first.errors(layout, replace(plain, nests=None, small_sample=False))
        variance = errors.covariance[-1, -1] + first.prior_variance[-1, -1]
        covariance = given_gamma2 + variance * np.outer(follows, follows)
        fit.covariance = layout.to_params @ covariance @ layout.to_params.T
        fit.is_two_step, fit.converged = True, fit.converged and first.converged
        if first.simulation_variance is not None:
            error = np.sqrt(first.simulation_variance[-1, -1])
            fit.pattern_errors = error * np.abs(layout.to_params @ follows)
        fit.findings.append(
            Finding(
                f"{layout.description.names[-1]} is held at its orthogonal estimate from all "
                f"{len(first.codes)} clusters, which every error allows for. The terms without "
                "tests describe the informative clusters alone."
            )
        )
        fit.findings += first.gamma2_findings(layout, fit, first.errors(layout, options))
        solution = Solution(fit, _allowing_for_gamma2(held.likelihood, fit))
        return self.with_sandwich(task, solution) if options.is_robust else solution

    def with_sandwich(self, task: Task, solution: Solution) -> Solution:
        """If the model is wrong, the errors of the two steps can be correlated."""
        assert isinstance(solution.likelihood, _TwoStepLikelihood)
        layout, held = task.layout, solution.likelihood.held
        first = OrthogonalEstimate.as_first_step(task)
        given_gamma2, follows = _given_gamma2(held.top, layout.description.nobs)
        influence = np.zeros((len(follows), len(layout.description.labels)))
        influence[:, layout.description.informative] = given_gamma2 @ held.scores(layout)
        influence = influence[:, first.codes] + np.outer(follows, first.influence[-1])
        sandwich = Sandwich(layout, task.options, lambda: held.top, given_gamma2)
        errors, moved = sandwich.over_clusters(influence, first.codes), layout.to_params @ follows
        errors = errors.plus(first.prior_variance[-1, -1] * np.outer(moved, moved))
        return solution.with_errors(errors, task.options)

    def rebuild(self, layout: Layout, fit: Fit) -> Likelihood:
        held = self.second.rebuild(layout, fit)
        assert isinstance(held, FixedEffectsLikelihood)
        return _allowing_for_gamma2(held, fit)

    def is_random(self, fit: Fit) -> bool:
        return fit.pattern_errors is not None or self.second.is_random(fit)

    def monte_carlo_errors(self, layout: Layout, solution: Solution) -> Array:
        errors = self.second.monte_carlo_errors(layout, _second_step(solution))
        first = solution.fit.pattern_errors
        return errors if first is None else np.hypot(errors, first)

    def last_step(self, solution: Solution) -> tuple[Estimator, Likelihood | None]:
        return self.second.last_step(_second_step(solution))

    def remarks(self, setup: Setup, fit: Fit) -> Iterator[Finding]:
        return self.second.remarks(setup, fit)


def _second_step(solution: Solution) -> Solution:
    assert isinstance(solution.likelihood, _TwoStepLikelihood)
    return Solution(solution.fit, solution.likelihood.held)


def _given_gamma2(point: Point, n_rows: int) -> tuple[Array, Array]:
    """Return the covariance with gamma2 held, and how the maximum moves with gamma2."""
    axes = np.eye(len(point.x))
    covariance = Curvature.of(point.hessian, axes[:, :-1], n_rows).covariance
    return covariance, axes[-1] + covariance @ point.hessian[:, -1]


def _allowing_for_gamma2(held: FixedEffectsLikelihood, fit: Fit) -> Likelihood:
    variance = fit.plain_covariance[-1, -1]
    objective = _Recentred(held.objective, held.top, variance, fit.options.settings)
    return _TwoStepLikelihood(objective, held.top, Search(), held)


class _Recentred(Objective):
    """The MPL with its own profile in gamma2 swapped for the first step's normal one.

    Given gamma2 nothing changes. The maximum is the two-step estimate, and the curvature
    there gives the two-step errors.
    """

    def __init__(
        self, modified: Objective, top: Point, variance: float, settings: Settings
    ) -> None:
        super().__init__(modified.panel, modified.density)
        self._modified, self._top, self._variance = modified, top, variance
        self._settings, self._ridge = settings, top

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
        follows = _given_gamma2(ridge, self.panel.clusters.n_rows)[1]
        return point.plus(
            self._top.value - ridge.value - gap**2 / (2 * self._variance),
            -last * (ridge.gradient @ follows + gap / self._variance),
            -np.outer(last, last) * (ridge.hessian[-1] @ follows + 1 / self._variance),
        )

    def _best_given(self, gamma2: float) -> Point:
        known = min(self._top, self._ridge, key=lambda point: abs(point.x[-1] - gamma2))
        follows = _given_gamma2(known, self.panel.clusters.n_rows)[1]
        return self._climb(known.x + follows * (gamma2 - known.x[-1]), known)

    def _climb(self, start: Array, near: Point) -> Point:
        space = Subspace.whole(len(start)).holding(-1, start[-1])
        ridge = ascend(self._modified, start, space, self._settings, near).point
        if ridge.is_valid:
            self._ridge = ridge
        return ridge
