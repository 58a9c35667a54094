"""What the ordinary fit of the pilot hands on to the fit of all the parts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._checks import CONVERGENCE, record
from panelmpl._divided.template import Template
from panelmpl._engine.objective import Point
from panelmpl._engine.optimiser.curvature import Curvature
from panelmpl._engine.optimiser.subspace import Subspace
from panelmpl._estimators.base import Estimator
from panelmpl._estimators.fit import Fit, Intercepts
from panelmpl._estimators.lancaster import Lancaster
from panelmpl._estimators.leverage import ENOUGH, Leverage
from panelmpl._estimators.orthogonal import Orthogonal, integrated_fit
from panelmpl._estimators.profile import FixedEffects, FixedEffectsLikelihood
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.checked import Checked
from panelmpl._layout.levels import Levels

_NOTHING = np.empty(0)


@dataclass(frozen=True)
class Pilot:
    """The `fit` has the findings of the checks, and none of the method's own.

    `ml_flat` has the directions in which the ML fit diverges. `correction` is what a sandwich
    gains for the estimates that rest on few clusters. The last two serve one kind of method each.
    """

    method: Estimator
    fit: Fit
    template: Template
    mc_errors: Array
    ml_variances: Array
    ml_flat: Array
    correction: Array
    through_ml: Array | None
    integrated: Point | None

    @classmethod
    def of(cls, checked: Checked, template: Template) -> Pilot:
        method, task, solution = checked.method, checked.task, checked.solution
        if not isinstance(method, FixedEffects | Orthogonal | Lancaster):
            raise ValueError(
                f"method={method.name!r} cannot fit this model to a Dask DataFrame of several "
                f"parts. Leave method out, or use {Orthogonal.name!r}."
            )
        layout, fit, likelihood = task.layout, solution.fit, solution.likelihood
        if fit.counts.n_nests is not None:
            raise ValueError(
                "The subjects cross the clusters, so the errors must be by subject, which a Dask "
                "DataFrame of several parts cannot give. Fit some of the subjects in pandas."
            )
        if layout.as_repeats:
            template = replace(template, as_repeats=True, weight_unit=1.0)
        integrated = through_ml = None
        if isinstance(method, Orthogonal):
            template = replace(template, basis=Levels.of(layout).basis)
            integrated = without_clusters(integrated_fit(task)[0])
        if isinstance(likelihood, FixedEffectsLikelihood) and fit.options.is_robust:
            through_ml = likelihood.through_ml(layout)
        axes, to_params = np.eye(len(fit.params)), layout.to_params
        ml = Curvature.of(layout.profile_at(fit.ml_params).hessian, axes, layout.description.nobs)
        correction = 0 * axes
        if np.isfinite(fit.degrees_of_freedom(axes)).any():
            plain = method.solve(replace(task, options=replace(task.options, small_sample=False)))
            correction = fit.covariance - plain.fit.covariance
        mc_errors = Analysis(checked.setup, fit, None, likelihood).mc_errors
        fit = replace(fit, intercepts=Intercepts(*[_NOTHING] * 3), findings=[])
        record(fit, [verdict for verdict in checked.verdicts if verdict.check != CONVERGENCE])
        variances = np.diag(to_params @ ml.covariance @ to_params.T)
        return cls(
            method, fit, template, mc_errors, variances, ml.flat, correction, through_ml, integrated
        )

    @property
    def x(self) -> Array:
        return self.template.to_engine(self.fit.params)

    @property
    def ml_x(self) -> Array:
        return self.template.to_engine(self.fit.ml_params)

    @property
    def divergence(self) -> Array:
        """What is infinite here stays so. An estimate at zero is free to leave it."""
        return self.fit.divergence[:, : self.fit.divergence.shape[1] - self.fit.is_at_zero[-1]]

    @property
    def space(self) -> Subspace:
        return holding(self.template.to_engine(self.divergence), self.x)

    @np.errstate(all="ignore")
    def monte_carlo_errors(self, fit: Fit) -> Array:
        """As a share of the standard errors, those of the MPL are the same in data of any size."""
        if fit.pattern_errors is not None:
            return fit.pattern_errors
        return np.asarray(self.mc_errors / self.fit.bse * fit.bse)

    def allow_for_leverage(self, fit: Fit, ml_variances: Array) -> None:
        """An estimate that rests on few clusters in all the data has most of those here."""
        with np.errstate(all="ignore"):
            shares = np.minimum(np.nan_to_num(ml_variances / self.ml_variances), 1.0)
        is_few = self.fit.degrees_of_freedom(np.eye(len(shares))) < ENOUGH * shares
        if not is_few.any():
            return
        sizes, axes = np.linalg.eigh(self.correction * np.outer(*[shares * is_few] * 2))
        fit.covariance = fit.covariance + axes * np.maximum(sizes, 0.0) @ axes.T
        both, neither = np.outer(is_few, is_few), np.outer(~is_few, ~is_few)
        fit.leverages = [
            Leverage(
                own.own * both,
                own.left * is_few,
                own.right * is_few,
                own.rest * both + fit.covariance * neither,
                own.unseen * both,
            )
            for own in self.fit.leverages
        ]


def holding(directions: Array, x: Array) -> Subspace:
    whole = Subspace.whole(len(x))
    return whole.where(directions.T, directions.T @ x) if directions.size else whole


def without_clusters(point: Point) -> Point:
    return replace(
        point,
        intercepts=_NOTHING,
        information=_NOTHING,
        drift=point.drift[:, :0],
        scores=None,
        panel=None,
    )
