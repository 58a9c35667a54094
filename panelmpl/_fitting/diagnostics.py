"""What a user must be told about a fit. Each warning also becomes a note in the summary."""

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    PerfectSeparationWarning,
    SpecificationWarning,
)

from panelmpl._arrays import Array
from panelmpl._engine.curvature import Curvature
from panelmpl._errors import listing, warn
from panelmpl._fitting.fit import Fit
from panelmpl._fitting.layout import Description, Layout
from panelmpl._fitting.likelihood import Surface
from panelmpl._fitting.moments import WEAKLY_IDENTIFIED

_SATURATED = 1e-3
_UNDUE_SHIFT = 1.0
# A bias of this many standard errors takes 95% coverage down to about 91%.
BIAS_THAT_MATTERS = 0.6


def _tell(fit: Fit, message: str, category: type[Warning]) -> None:
    fit.notes.append(message)
    warn(message, category)


def report_problems(fit: Fit, layout: Layout, surface: Surface | None) -> None:
    names = np.array(layout.description.names)
    for note in fit.notes:
        if WEAKLY_IDENTIFIED in note:
            warn(note, SpecificationWarning)
    if not fit.converged:
        _tell(
            fit,
            f"The fit did not converge (maxiter={fit.options.maxiter}), so these are not "
            "estimates. Raise maxiter, pass start_params, or simplify the formula.",
            ConvergenceWarning,
        )
    if fit.limits.any() and not is_at_an_end(fit, layout.description):
        _tell(
            fit,
            f"The missingness model has no finite estimate for {listing(names[fit.limits != 0])}: "
            "some rows are always or never missing. The response model stands. Simplify "
            "missing_formula.",
            PerfectSeparationWarning,
        )
    if surface is not None and fit.converged and fit.options.method in ("mcmpl", "mpl"):
        _report_undue_influence(fit, layout, surface)


def is_at_an_end(fit: Fit, description: Description) -> bool:
    """Say whether the only divergence is that of gamma2, alone or with an intercept."""
    if fit.escapes.shape[1] != 1 or not np.isinf(fit.limits[-1]):
        return False
    design = description.missing_design or []
    others = [
        column
        for column, limit in zip(design, fit.limits[-len(design) - 1 :], strict=False)
        if limit
    ]
    return all(np.ndim(piece) == 1 for column in others for piece in column.pieces.values())


def _report_undue_influence(fit: Fit, layout: Layout, surface: Surface) -> None:
    """The adjustment of an almost perfectly predicted cluster grows with its covariates."""
    description, ml = layout.description, surface.ml
    saturated = ml.information * layout.problem.panel.indices[0].unit ** 2 < _SATURATED
    if not saturated.any():
        return
    scores = surface.objective.on_clusters(saturated)(ml.x, rough=True, scores=True).scores
    assert scores is not None
    covariance = Curvature.of(ml.hessian, np.eye(len(ml.x)), description.nobs).covariance
    undue = (scores * (covariance @ scores)).sum(axis=0) > _UNDUE_SHIFT**2
    if undue.any():
        _tell(
            fit,
            f"The cluster {listing(description.labels[description.fitted[saturated][undue]])} is "
            "predicted almost perfectly, yet its adjustment alone moves the estimates by more than "
            "a standard error. Look for outlying covariates there, and refit without it.",
            SpecificationWarning,
        )


def report_misfit(fit: Fit, description: Description) -> None:
    spec = description.specification
    wanted = [term for term in [*(spec.missing_terms or []), *spec.terms] if term]
    advice = " + ".join(dict.fromkeys(":".join(term) for term in wanted))
    has_intercept = () in (spec.missing_terms or [])
    cause = "It lacks a covariate of the response model" if has_intercept else "It has no intercept"
    _tell(
        fit,
        "The missingness model does not fit the data, which can bias every estimate badly. "
        f"{cause}. Pass missing_formula={advice!r}, which has an intercept, and add what else "
        "drives missingness. For a logit, fit that with method='conditional'.",
        SpecificationWarning,
    )


def remaining_bias(fit: Fit, description: Description, factor: float) -> Array:
    """Guess the bias that the MPL leaves in the response model, in standard errors.

    The correction is of order 1/T and what it leaves of order 1/T^2. `factor` is the
    model's constant of proportionality, found by simulation.
    """
    k, size = description.n_response_params, description.n_observed / len(description.fitted)
    guess: Array = factor * np.abs(fit.params - fit.ml_params)[:k] / size / fit.bse[:k]
    return guess
