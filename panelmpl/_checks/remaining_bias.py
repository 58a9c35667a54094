"""The bias that the modified profile likelihood leaves.

It is of order 1/T^2 but does not shrink with more clusters, as the standard error does. In the
binary models no formula predicts it to within a factor of ten, so it is measured against a
method that is free of it, as it is in an autoregression. Elsewhere it is simulated, or guessed as a
share of the correction.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.bias_bound import TOLERATED, typical_share, upper_bound
from panelmpl._checks.gaps import Estimate, clear_gap, largest
from panelmpl._checks.influence import steering_clusters
from panelmpl._checks.missingness import missingness_misfits
from panelmpl._checks.shifted_response import shifted_responses
from panelmpl._checks.single_event import single_event
from panelmpl._engine.mpl.modified import ModifiedLikelihood
from panelmpl._errors import EstimationError
from panelmpl._estimators.base import Correction, Estimator, Likelihood, Task
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.orthogonal import OrthogonalEstimate
from panelmpl._estimators.registry import least_biased
from panelmpl._estimators.simulated_bias import simulated_bias
from panelmpl._estimators.subsample import has_many_clusters
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import lay_out_levels

# A gap must be this many of its own standard errors to count as measured.
_SIGNIFICANT = 2.25
_MOST_ROWS = 60_000
_DRAWS_TO_CONFIRM = 200
# Under this bound, in standard errors, a bias is seldom large enough for a warning.
_WORTH_SIMULATING = 0.8
# A cluster that can have no adjustment tends to need more than the others.
_BIAS_OF_UNADJUSTED = 1.5


def check(case: Case) -> Iterator[Verdict]:
    layout, fit, likelihood = case.layout, case.fit, case.likelihood
    if not (case.estimator.correction is Correction.MODIFIED and fit.converged):
        return
    assert likelihood is not None
    # An outlier also opens a gap from the other methods, but has another remedy.
    if len(steering_clusters(case)) or no_method_is_right(layout):
        return
    best, bias, sign = least_biased(layout), None, "+"
    if best is not None and layout.panel.absorbed is None:
        bias = (_simulated if best.correction is Correction.DEBIASED else _measured)(
            layout, fit, likelihood
        )
    if bias is None:
        bias, sign = guessed_bias(layout, fit, likelihood), ""
    remedy = "Report bootstrap(), which removes it." if best is None else use(best)
    worst, size = largest(layout, bias, case.fit.bse)
    verdict = Verdict(term=layout.description.names[worst] * (size > 0), shift=size)
    if size > 1:
        verdict = verdict.failing(
            Kind.REMAINING_BIAS,
            "The clusters are too short for this method, which leaves a bias of "
            f"roughly {bias[worst]:{sign}.2g} in {layout.description.names[worst]!r}, or "
            f"{size:.1f} standard errors, so intervals and tests mislead.",
            remedy,
        )
    yield verdict


def no_method_is_right(layout: Layout) -> bool:
    """Another check then says why."""
    return missingness_misfits(layout) or bool(shifted_responses(layout) or single_event(layout))


def use(method: Estimator) -> str:
    return f"Use method={method.name!r}."


def _beside_consistent(
    task: Task, fit: Fit, likelihood: Likelihood
) -> tuple[Estimate, Estimate] | None:
    """Return the MPL's estimate and the consistent one, if it exists, on the same clusters."""
    some = task.layout.description.informative[task.layout.ungrouped_clusters.thinned(_MOST_ROWS)]
    if (reference := Estimate.consistent(task, fit, some)) is None:
        return None
    return Estimate.modified(task.layout, fit, likelihood, reference.codes), reference


def guessed_bias(layout: Layout, fit: Fit, likelihood: Likelihood) -> Array:
    description = layout.description
    if not isinstance(likelihood.objective, ModifiedLikelihood):
        return np.zeros(len(fit.params))
    correction = fit.params - fit.ml_params
    share = typical_share(layout, fit.ml_params, correction, fit.bse)
    bare = likelihood.objective.n_unadjustable
    share += _BIAS_OF_UNADJUSTED * bare / max(len(description.informative) - bare, 1)
    return np.asarray(share * np.abs(correction))


def _simulated(layout: Layout, fit: Fit, likelihood: Likelihood) -> Array | None:
    """Return nothing where a guess must do, or is enough to clear the data."""
    if has_many_clusters(layout) or upper_bound(layout, fit) < _WORTH_SIMULATING:
        return None
    try:
        return simulated_bias(layout, fit.options.seed).in_estimates(layout, likelihood.top)
    except EstimationError:
        return None


def _measured(layout: Layout, fit: Fit, likelihood: Likelihood) -> Array:
    """Return each estimate's gap from a consistent one, or zero where it may be noise.

    Data that a rule of thumb clears are not measured. The integrated fit is quick but trusts its
    law, so the orthogonal one has the last word unless the data are large.
    """
    if upper_bound(layout, fit) < TOLERATED:
        return np.zeros(len(fit.params))
    if fit.is_two_step or layout.family.has_known_score_mean:
        task = Task(layout, fit.options, fit.options.settings)
        pair = _beside_consistent(task, fit, likelihood)
        return np.zeros(len(fit.params)) if pair is None else clear_gap(layout, *pair, _SIGNIFICANT)
    levels = lay_out_levels(layout, _MOST_ROWS)
    modified = Estimate.modified(layout, fit, likelihood, levels.codes)
    gap = clear_gap(layout, modified, Estimate.integrated(layout, fit, levels), _SIGNIFICANT)
    is_large = (
        max(layout.sample.modelled.sum(), layout.description.n_observed) > _MOST_ROWS
        or layout.magnification > 1
    )
    if is_large or largest(layout, gap, fit.bse)[1] <= 1:
        return gap
    options = replace(fit.options, R=_DRAWS_TO_CONFIRM)
    orthogonal = OrthogonalEstimate.of(Task(layout, options, options.settings))
    confirmed = fit.params - layout.to_params @ orthogonal.root.x
    return np.where(gap != 0, confirmed, 0.0) if orthogonal.root.converged else gap
