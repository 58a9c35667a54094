"""Hausman's test: the gap between two estimates from the same clusters, and the noise in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.integrated import COARSE
from panelmpl._engine.newton import Curvature, Subspace, ascend
from panelmpl._engine.objective import Point
from panelmpl._estimators.base import Likelihood, Task
from panelmpl._estimators.conditional.estimators import conditional_likelihood
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.integrated import integrated_likelihood, rough_maximum, with_starting_law
from panelmpl._estimators.lancaster import LancasterEstimate
from panelmpl._estimators.orthogonal import OrthogonalEstimate
from panelmpl._estimators.registry import consistent
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import Levels


@dataclass(frozen=True)
class Estimate:
    """Parameters on the engine's scale, with the influence on them of the clusters `codes`."""

    x: Array
    influence: Array
    codes: Integers

    @classmethod
    def modified(
        cls, layout: Layout, fit: Fit, likelihood: Likelihood, codes: Integers
    ) -> Estimate:
        """Return what a fit with fixed intercepts would be on the clusters `codes`."""
        informative, objective = layout.description.informative, likelihood.objective
        chosen = np.isin(informative, codes)
        part = objective.scored_on(chosen, likelihood.top)
        n_rows = int(objective.panel.clusters.sizes[chosen].sum())
        return cls._one_step(part, n_rows, fit.free_directions, informative[chosen])

    @classmethod
    def integrated(cls, layout: Layout, fit: Fit, levels: Levels) -> Estimate:
        objective, x = integrated_likelihood(layout, COARSE, levels), layout.to_engine(fit.params)
        start = with_starting_law(objective, layout.start if fit.limits.any() else x)
        top = rough_maximum(objective, start, Subspace.whole(len(start)), fit.options.settings)
        near, n_rows = objective(top.x, top, scores=True), objective.panel.clusters.n_rows
        whole = cls._one_step(near, n_rows, np.eye(len(start)), levels.codes)
        return cls(whole.x[: len(x)], whole.influence[: len(x)], whole.codes)

    @classmethod
    def consistent(cls, task: Task, fit: Fit, some: Integers) -> Estimate | None:
        """Return the consistent method's, if it has one. `fit` is of another method.

        The conditional estimate is so close to the others that `some` of the clusters serve.
        """
        layout = task.layout
        method = consistent(task.layout)
        codes = task.layout.description.informative
        if layout.family.has_known_score_mean:
            exact = LancasterEstimate.of(layout, task.options)
            return cls(
                exact.point.x, exact.functions.bread @ exact.functions.scores().values, codes
            )
        if method is not None and method.has_likelihood:
            chosen, x = np.isin(codes, some), layout.to_engine(fit.params)
            objective = conditional_likelihood(layout.panel.select(chosen), layout.family)
            top = ascend(objective, x, Subspace.whole(len(x)), task.settings, enough=_is_close)
            near = objective(top.point.x, top.point, scores=True)
            n_rows = objective.panel.clusters.n_rows
            return (
                cls._one_step(near, n_rows, np.eye(len(x)), codes[chosen])
                if top.converged
                else None
            )
        first = (OrthogonalEstimate.as_first_step if fit.is_two_step else OrthogonalEstimate.of)(
            task
        )
        influence = first.influence
        if fit.is_two_step:
            # Both share gamma2, so its error is no part of their gap.
            follows = layout.to_engine(fit.covariance[-1] / fit.covariance[-1, -1])
            influence = influence - np.outer(follows, influence[-1])
        return (
            cls(first.root.x, influence, Levels.of(layout).codes) if first.root.converged else None
        )

    @classmethod
    def _one_step(cls, near: Point, n_rows: int, free: Array, codes: Integers) -> Estimate:
        assert near.scores is not None
        bread = Curvature.of(near.hessian, free, n_rows).covariance
        return cls(near.x + bread @ near.gradient, bread @ near.scores, codes)


def _is_close(value: float, decrement: float) -> bool:
    return decrement < 1


def clear_gap(layout: Layout, estimate: Estimate, reference: Estimate, least: float) -> Array:
    """Return their difference on the user's scale; zero where it is under `least` of its errors."""
    codes = np.union1d(estimate.codes, reference.codes)
    influence = np.zeros((len(estimate.x), len(codes)))
    influence[:, np.searchsorted(codes, estimate.codes)] += estimate.influence
    influence[:, np.searchsorted(codes, reference.codes)] -= reference.influence
    if (repeats := layout.repeats(codes)) is not None:
        influence /= np.sqrt(repeats)
    noise = np.linalg.norm(layout.to_params @ influence, axis=1)
    gap = layout.to_params @ (estimate.x - reference.x)
    return np.where(np.abs(gap) > least * noise, gap, 0.0)


def largest(layout: Layout, gap: Array, errors: Array) -> tuple[int, float]:
    """Return the parameter of the response model with the largest gap in errors, and that gap."""
    with np.errstate(all="ignore"):
        in_errors = np.nan_to_num(np.abs(gap / errors)[layout.description.of_interest])
    return layout.description.n_hidden + int(in_errors.argmax()), float(in_errors.max())
