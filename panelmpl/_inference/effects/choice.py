"""Choose how to average over the intercepts, and warn if no way is right."""

from collections.abc import Callable
from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelmpl._errors import warn
from panelmpl._estimators.base import Correction
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.registry import consistent, takes
from panelmpl._families.features import Feature
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.effects.at_intercepts import AtFittedIntercepts, GivenTotals
from panelmpl._inference.effects.averages import Average
from panelmpl._inference.effects.over_baselines import OverBaselines
from panelmpl._inference.effects.over_posteriors import OverPosteriors
from panelmpl._inference.effects.over_vectors import AtFittedVectors, OverVectors
from panelmpl._layout.layout import Layout

# At fitted intercepts, a cluster of T responses loses about 1.2 / T^2 of its effect, and more if
# they are rare. The next figures are in standard errors.
_LOSS = 2.0
_TOLERATED_LOSS, _PLAIN_LOSS = 0.3, 1.0


def way_to_average(analysis: Analysis) -> Callable[[Layout, Fit], Average]:
    layout, fit, estimator = analysis.setup.layout, analysis.fit, analysis.estimator
    family = layout.family
    if family.has_free_baseline:
        return OverBaselines
    if family.is_nominal:
        return AtFittedVectors if estimator.correction is Correction.NONE else OverVectors
    if layout.description.total is not None:
        return GivenTotals
    if estimator.integrates_levels:
        return partial(OverPosteriors, trusts_law=estimator.correction is Correction.NORMAL_LAW)
    for finding in fit.findings:
        if finding.kind is Kind.REMAINING_BIAS and family.is_discrete:
            warn(f"{finding.message} The partial effects share that bias.", SpecificationWarning)
    if family.has_curved_mean and estimator.correction is not Correction.NONE:
        return partial(OverPosteriors, trusts_law=True)
    # A mean that is linear or exponential in the intercept has no first-order bias from its error.
    if estimator.correction is Correction.NONE or not family.is_discrete:
        return partial(AtFittedIntercepts, corrected=False)
    share = _loss_at_fitted_intercepts(analysis)
    in_errors = share * _strength_of_slopes(analysis)
    has_feedback = analysis.description.specification.feedback
    # Only in long clusters of plain rows does an expansion do as well as a law for the intercepts.
    is_plain = not (family.has_lags or family.models_missingness)
    needs_law = not is_plain or has_feedback or in_errors > _TOLERATED_LOSS
    # A part takes levels as parameters, but must be averaged as the same rows in memory would be.
    has_more = layout.description.further is not None and takes(
        Feature.JOINT_EFFECTS, estimator, analysis.setup
    )
    if needs_law and not has_more:
        # The correction for the law holds the covariates fixed, and so is wrong if they react.
        return partial(OverPosteriors, trusts_law=has_feedback, refitted=_of_missingness(layout))
    if in_errors > _PLAIN_LOSS:
        remedy = ""
        if (method := consistent(layout)) is not None:
            remedy = f" After method={method.name!r} they are averaged over each cluster's level."
        warn(
            "The clusters are too short for partial effects at fitted intercepts, which may be "
            f"too small by up to {share:.0%}.{remedy}",
            SpecificationWarning,
        )
    return partial(AtFittedIntercepts, corrected=True)


def _of_missingness(layout: Layout) -> range:
    """Return the terms that a fit to the informative clusters gets wrong for the others."""
    description = layout.description
    return range(
        description.of_interest.stop, len(description.names) - description.estimates_gamma2
    )


def _loss_at_fitted_intercepts(analysis: Analysis) -> float:
    """Return about the most that is lost, as a share of an effect."""
    sample = analysis.setup.layout.sample
    groups = sample.groups[sample.modelled]
    trials = ~np.isnan(sample.response) if sample.trials is None else sample.trials
    seen = np.bincount(groups, trials[sample.modelled])[groups]
    per_effect = seen / analysis.setup.layout.panel.effects.per_cluster
    weights = analysis.setup.layout.weights_by_row[sample.modelled]
    return float(np.average(_LOSS / np.maximum(per_effect**2, _LOSS), weights=weights))


def _strength_of_slopes(analysis: Analysis) -> float:
    """No combination of the slopes is more of its errors from zero, however they are coded."""
    fit, own = analysis.fit, slice(analysis.description.n_hidden, len(analysis.description.design))
    slopes, covariance = fit.params[own], fit.plain_covariance[own, own]
    return float(np.sqrt(abs(slopes @ np.linalg.solve(covariance, slopes))))
