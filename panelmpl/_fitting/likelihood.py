"""Fit by maximising the profile, modified or conditional likelihood."""

from __future__ import annotations

from dataclasses import dataclass

from panelmpl._arrays import Array
from panelmpl._conditional.logit import ConditionalLogit
from panelmpl._engine.curvature import Curvature
from panelmpl._engine.modified import ModifiedLikelihood
from panelmpl._engine.newton import POLE_HEADROOM, Settings
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.scan import Summit
from panelmpl._engine.subspace import Subspace
from panelmpl._errors import EstimationError
from panelmpl._fitting.fit import Fit, Intercepts, Options, find_limits, sandwich
from panelmpl._fitting.layout import Layout


@dataclass(frozen=True)
class Surface:
    """The function that a fit maximised, its maximum, and the ML fit behind it."""

    objective: Objective
    top: Point
    ml: Point

    @classmethod
    def rebuild(cls, layout: Layout, fit: Fit) -> Surface:
        ml = layout.problem.profile()(layout.to_engine(fit.ml_params))
        objective = _objective(layout, fit.options, ml, fit.options.settings)
        return cls(objective, objective(layout.to_engine(fit.params), ml), ml)

    def cluster_scores(self) -> Array:
        return self.objective.cluster_scores(self.top)


def fit_likelihood(
    layout: Layout,
    options: Options,
    settings: Settings,
    start: Array | None = None,
    space: Subspace | None = None,
) -> tuple[Fit, Surface]:
    """Fit by ML, then maximise the method's own function from there."""
    problem = layout.problem
    ml = _ml_fit(layout, settings, start, space)
    curvature, (limits, escapes) = _examine(layout, ml)
    objective, summit = problem.profile(), ml
    # A correction means nothing around a point that is not the ML fit.
    if options.method != "profile" and ml.best.converged:
        objective = _objective(layout, options, ml.best.point, settings)
        settings.report(f"maximising the {options.method} likelihood")
        within = space or Subspace.whole(len(problem.start))
        summit = problem.improve(objective, ml, within, settings)
        _reject_pole(summit.best.point, options)
        curvature, (limits, escapes) = _examine(layout, summit)

    surface = Surface(objective, summit.best.point, ml.best.point)
    covariance = curvature.covariance
    if options.cov_type == "cluster":
        nests = None if options.nests is None else options.nests[layout.description.fitted]
        covariance = sandwich(covariance @ surface.cluster_scores(), nests)
    fit = Fit(
        options=options,
        params=layout.to_params @ surface.top.x,
        limits=limits,
        escapes=escapes,
        covariance=layout.to_params @ covariance @ layout.to_params.T,
        llf=surface.top.value,
        ml_params=layout.to_params @ surface.ml.x,
        ml_llf=surface.ml.value,
        converged=ml.best.converged and summit.best.converged and curvature.is_maximum,
        iterations=summit.best.iterations,
        intercepts=Intercepts.at(surface.top, layout),
        n_repaired=surface.top.n_repaired,
    )
    return fit, surface


def _ml_fit(
    layout: Layout, settings: Settings, start: Array | None, space: Subspace | None
) -> Summit:
    """Every method starts from the ML fit, so the default one is made only once."""
    is_default, problem = start is None and space is None, layout.problem
    if is_default and settings.maxiter in layout.ml_fits:
        return layout.ml_fits[settings.maxiter]
    settings.report("maximising the profile likelihood")
    x = problem.start if start is None else start
    summit = problem.maximise(problem.profile(), x, space or Subspace.whole(len(x)), settings)
    if not summit.best.point.is_valid:
        raise EstimationError(
            "The likelihood cannot be evaluated at the starting values. Pass other start_params "
            "(a shape or sigma must be positive), and look for extreme covariates or offsets."
        )
    if is_default:
        layout.ml_fits[settings.maxiter] = summit
    return summit


def _objective(layout: Layout, options: Options, ml: Point, settings: Settings) -> Objective:
    panel, family = layout.problem.panel, layout.problem.family
    if options.method == "profile":
        return layout.problem.profile()
    if options.method == "conditional":
        return ConditionalLogit(panel, family)
    return ModifiedLikelihood(panel, family, ml, options.draws, settings.report)


def _examine(layout: Layout, summit: Summit) -> tuple[Curvature, tuple[Array, Array]]:
    point = summit.best.point
    curvature = Curvature.of(point.hessian, summit.best.space.basis, layout.description.nobs)
    return curvature, find_limits(layout, point.x, curvature.flat, summit.ray)


def _reject_pole(point: Point, options: Options) -> None:
    if point.is_valid and point.headroom >= POLE_HEADROOM:
        return
    more = "a larger R, " if options.method == "mcmpl" else ""
    raise EstimationError(
        "The modified profile likelihood has no local maximum next to the ML estimate: it rises "
        "without bound toward a point where its adjustment breaks down. This happens with very "
        f"short or very persistent clusters. Try {more}longer clusters or fewer covariates; "
        "method='profile' gives the uncorrected, biased fit."
    )
