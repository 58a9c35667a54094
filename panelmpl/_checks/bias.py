"""Checks of the bias that a correction leaves."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.hausman import Estimate, clear_gap, largest
from panelmpl._checks.missingness import missingness_misfits
from panelmpl._checks.shifted_response import shifted_responses
from panelmpl._checks.single_event import single_event
from panelmpl._engine.mpl.intercepts import ModifiedLikelihood
from panelmpl._engine.newton import Curvature
from panelmpl._errors import EstimationError, listing
from panelmpl._estimators.base import Correction, Estimator, Likelihood, Task
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.modified import ExactModified
from panelmpl._estimators.orthogonal import OrthogonalEstimate
from panelmpl._estimators.profile import FixedEffectsLikelihood
from panelmpl._estimators.registry import consistent, least_biased
from panelmpl._estimators.simulated_bias import simulated_bias
from panelmpl._estimators.subsample import has_many_clusters
from panelmpl._families.binary.response import BinaryResponse
from panelmpl._families.features import Feature
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import lay_out_levels

# In standard errors. With a bias of a third, a 95% interval covers 93.7%.
TOLERATED = 1 / 3
# The family's share of the correction is typical. These factors make it an upper bound: for the
# constant clusters, for the bias that dropping those gives a missingness model, and for an
# autoregression whose MPL is about to lose its maximum.
_FOR_DROPPED, _THROUGH_MISSINGNESS, _NEAR_A_POLE = 3.0, 0.2, 3.0
# The families' figures hold up to these: a lag's log odds ratio, and the correction as a share
# of the estimate, times the clusters' size.
_USUAL_LAG, _USUAL_CORRECTION = 0.5, 1.5


def upper_bound(layout: Layout, fit: Fit) -> float:
    """Return about the most bias that a fit of the MPL can have left, in standard errors."""
    ml_params, correction, errors = fit.ml_params, fit.params - fit.ml_params, fit.bse
    description, sample = layout.description, layout.sample
    kept = description.nobs / sample.modelled.sum()
    # Short clusters are the most often constant, and weigh more in the bias than in the rows.
    could_vary = (np.bincount(sample.groups[sample.modelled]) > 1).sum()
    dropped = 1 - min(kept, len(description.informative) / max(could_vary, 1))
    has_pole = layout.family.has_known_score_mean
    margin = _NEAR_A_POLE if has_pole else 1 + _FOR_DROPPED * dropped
    share = margin * typical_share(layout, ml_params, correction, errors)
    bound = share * largest(layout, correction, errors)[1]
    if layout.family.models_missingness:
        count = layout.n_informative[1] * layout.magnification
        bound += (
            _THROUGH_MISSINGNESS * (1 / kept - 1) * np.sqrt(count * description.share_incomplete)
        )
    return float(bound)


def typical_share(layout: Layout, ml_params: Array, correction: Array, errors: Array) -> float:
    """Every cluster adds about as much to the correction, so short ones count as long ones do."""
    description, sizes = layout.description, layout.panel.clusters.sizes
    mean = description.n_observed / (len(description.informative) + description.n_absorbed)
    sizes = _worth(layout, sizes * mean / sizes.mean(), ml_params, correction, errors)
    shares = layout.family.bias_share(ml_params + correction, sizes, description.share_incomplete)
    return float(shares.mean())


def _worth(
    layout: Layout, sizes: Array, ml_params: Array, correction: Array, errors: Array
) -> Array:
    """Return the sizes less what persistence or strong covariates take from the intercepts."""
    family, lags = layout.family, layout.description.lags
    if family.has_known_score_mean:
        return np.asarray(sizes * (1 - ml_params[lags].sum()) / np.sqrt(lags.stop - lags.start))
    if family.is_discrete and family.has_lags:
        to_log_odds = np.sqrt(3 * cast(BinaryResponse, family).link.latent_information)
        log_odds = to_log_odds * (ml_params + correction)[lags].sum()
        # That is how many rows of a balanced chain say as much as one independent row.
        return np.maximum(sizes / np.exp(np.clip(log_odds - _USUAL_LAG, 0, 50) / 2), 1)
    if family.is_discrete:
        estimate, change = (largest(layout, own, errors)[1] for own in (ml_params, correction))
        return np.minimum(sizes, max(_USUAL_CORRECTION * max(estimate, 1) / (change + 1e-300), 2))
    return sizes


_SATURATED = 1e-3
# In standard errors.
_UNDUE_SHIFT = 1.0


def check_influence(case: Case) -> Iterator[Verdict]:
    """Look for a cluster that steers the MPL by its adjustment alone.

    The adjustment of an almost perfectly predicted cluster grows with its covariates.
    """
    if len(codes := steering_clusters(case)):
        yield Verdict(
            Kind.UNDUE_INFLUENCE,
            f"The cluster {listing(case.layout.description.labels[codes])} is predicted almost "
            "perfectly, yet its adjustment alone moves the estimates by more than a standard "
            "error.",
            "Look for outlying covariates there, and refit without it.",
        )
    elif case.estimator.is_modified and case.layout.panel.effects.are_intercepts:
        yield Verdict()


def steering_clusters(case: Case) -> Integers:
    layout, likelihood, codes = case.layout, case.likelihood, case.layout.description.informative
    if not (case.estimator.is_modified and case.fit.converged):
        return codes[:0]
    assert isinstance(likelihood, FixedEffectsLikelihood)
    ml = likelihood.ml
    if not layout.panel.effects.are_intercepts:
        return codes[:0]
    saturated = ml.information * layout.panel.indices[0].unit ** 2 < _SATURATED
    if not saturated.any():
        return codes[:0]
    scores = likelihood.objective.on_clusters(saturated)(ml.x, rough=True, scores=True).scores
    assert scores is not None
    free, n_rows = case.fit.free_directions, layout.description.nobs
    covariance = Curvature.of(ml.hessian, free, n_rows).covariance
    return np.asarray(codes[saturated][(scores * (covariance @ scores)).sum(0) > _UNDUE_SHIFT**2])


# A gap must be this many of its own standard errors to count as measured.
_SIGNIFICANT = 2.25
_MOST_ROWS = 60_000
_DRAWS_TO_CONFIRM = 200
# Under this bound, in standard errors, a bias is seldom large enough for a warning.
_WORTH_SIMULATING = 0.8
# A cluster that can have no adjustment tends to need more than the others.
_BIAS_OF_UNADJUSTED = 1.5


def check_remaining_bias(case: Case) -> Iterator[Verdict]:
    """The bias that the modified profile likelihood leaves.

    It is of order 1/T^2 but does not shrink with more clusters, as the standard error does. In the
    binary models no formula predicts it to within a factor of ten, so it is measured against a
    method that is free of it, as it is in an autoregression. Elsewhere it is simulated, or guessed
    as a share of the correction.
    """
    layout, fit, likelihood = case.layout, case.fit, case.likelihood
    if not (case.estimator.correction is Correction.MODIFIED and fit.converged):
        return
    assert likelihood is not None
    # An outlier also opens a gap from the other methods, but has another remedy.
    if len(steering_clusters(case)) or no_method_is_right(layout):
        return
    best, bias, sign = least_biased(layout), None, "+"
    if best is not None and layout.panel.absorbed is None:
        is_simulated = best.correction is Correction.DEBIASED
        bias = _simulated(layout, fit) if is_simulated else _measured(layout, fit, likelihood)
    if bias is None:
        bias, sign = guessed_bias(layout, fit, likelihood), ""
    remedy = "Report bootstrap(), which removes it." if best is None else use(best)
    if best is None and layout.family.is_nominal:
        remedy = "Merge categories, so that the fit can condition on their counts."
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


def _simulated(layout: Layout, fit: Fit) -> Array | None:
    """Return nothing where a guess must do, or is enough to clear the data."""
    if has_many_clusters(layout) or upper_bound(layout, fit) < _WORTH_SIMULATING:
        return None
    try:
        return simulated_bias(layout, fit.options.seed).in_estimates(layout, fit)
    except EstimationError:
        return None


def _measured(layout: Layout, fit: Fit, likelihood: Likelihood) -> Array:
    """Return each estimate's gap from a consistent one, or zero where it may be noise.

    Data that a rule of thumb clears are not measured. The integrated fit is quick but trusts its
    law, so the orthogonal one has the last word unless the data are large.
    """
    if upper_bound(layout, fit) < TOLERATED:
        return np.zeros(len(fit.params))
    if fit.is_two_step or not layout.family.is_discrete:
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


# About the most that is left of the bias, as in pairs with skewed intercepts, by simulation. The
# next figure is in standard errors, and a 95% interval then covers 91%.
_LEFT, _TOLERATED = 0.15, 0.6


def check_simulated_law(case: Case) -> Iterator[Verdict]:
    """Check that a simulated bias is not so large that the simulation's own faults matter."""
    layout, fit = case.layout, case.fit
    if not (case.estimator.correction is Correction.DEBIASED and fit.converged):
        return
    removed = simulated_bias(layout, fit.options.seed).in_estimates(layout, fit)
    worst, size = largest(layout, removed, case.fit.bse)
    verdict = Verdict(term=layout.description.names[worst], shift=_LEFT * size)
    if verdict.shift > _TOLERATED:
        verdict = verdict.failing(
            Kind.REMAINING_BIAS,
            f"The clusters are too short for so many of them. A bias of {removed[worst]:+.2g} in "
            f"{verdict.term!r}, or {size:.0f} standard errors, was simulated and removed, but "
            f"{_LEFT:.0%} of it may be left, which its interval does not allow for.",
            _remedy(layout),
        )
    yield verdict


def _remedy(layout: Layout) -> str:
    if (method := consistent(layout)) is not None:
        return use(method)
    if layout.panel.slopes is not None:
        return Feature.JOINT_EFFECTS.remedy
    if layout.panel.absorbed is not None:
        return "Merge absorbed levels, or leave out a set."
    if layout.sample.lower is not None or not (
        layout.family.is_censored or "rate" in layout.family.ratios
    ):
        return "Widen the interval by that much."
    other = "StratCox" if layout.family.is_censored else "PanelPoisson"
    return f"Fit {other}, which has no such bias."


def check_thin_levels(case: Case) -> Iterator[Verdict]:
    """Check absorbed levels that are fitted as ordinary parameters, which nothing corrects for.

    Each biases the estimates by about its share of the rows that the intercepts leave.
    """
    layout, fit, description = case.layout, case.fit, case.layout.description
    is_exempt = case.estimator.correction in (Correction.NONE, Correction.NOT_NEEDED)
    if is_exempt or not (description.n_hidden and fit.converged):
        return
    rows = description.n_observed - len(description.informative)
    bias = np.abs(fit.params) * description.n_hidden / rows
    bias[description.scalars] /= 2
    if not (layout.family.is_discrete or layout.family.is_nominal):
        bias[: len(description.design)] = 0.0  # There only a spread or a shape is biased.
    worst, size = largest(layout, bias / layout.magnification, case.fit.bse)
    verdict = Verdict(term=description.names[worst] * (size > 0), shift=size)
    if size > 1:
        remedy = "Merge levels, or leave out a set."
        if (
            Feature.JOINT_EFFECTS in layout.family.takes
            and case.estimator.correction is not Correction.FOR_FEEDBACK
        ):
            remedy = f"Use method={ExactModified.name!r}, which corrects for them."
        verdict = verdict.failing(
            Kind.REMAINING_BIAS,
            f"The absorbed levels are too many for this fit, which takes them as "
            f"{description.n_hidden} ordinary parameters. They may bias "
            f"{description.names[worst]!r} by about {size:.1f} standard errors.",
            remedy,
        )
    yield verdict


_MOST_UNADJUSTED = 0.2


def check_unadjusted(case: Case) -> Iterator[Verdict]:
    """Count the clusters for which the MPL has no adjustment."""
    objective = case.likelihood and case.likelihood.objective
    if not (isinstance(objective, ModifiedLikelihood) and case.fit.converged):
        return
    count = objective.n_unadjustable
    problem = (
        f"{count} clusters enter too late to pin their intercepts down, and have no adjustment."
    )
    if count > _MOST_UNADJUSTED * len(objective.panel.clusters):
        remedy = "Fit StratWeibull or StratCox, which have no such clusters."
        yield Verdict(Kind.REMAINING_BIAS, f"{problem} So part of the bias stays.", remedy)
    elif count:
        yield Verdict(Kind.NOTE, problem)
    elif case.layout.sample.entry is not None:
        yield Verdict()
