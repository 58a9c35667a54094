"""Tell whether the Monte Carlo MPL would be biased, before any sample is simulated.

A generous rule of thumb clears most sound data at little cost. In the others the exact MPL is
set against the consistent method, or its bias is simulated. But in very many clusters that would
cost more than a needless switch, so there the rule alone decides.
"""

from dataclasses import replace

import numpy as np

from panelmpl._checks.base import Verdict
from panelmpl._checks.gaps import clear_gap, largest
from panelmpl._checks.remaining_bias import beside_consistent, no_method_is_right, use
from panelmpl._engine.density import DiscreteDensity
from panelmpl._engine.mpl.modified import ModifiedLikelihood
from panelmpl._engine.profile import ProfileLikelihood
from panelmpl._errors import EstimationError
from panelmpl._estimators.base import Estimator, Task
from panelmpl._estimators.debiased import Debiased
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.modified import ExactModified, MonteCarloModified
from panelmpl._estimators.orthogonal import OrthogonalEstimate
from panelmpl._estimators.profile import examine, maximum_likelihood
from panelmpl._estimators.simulated_bias import simulated_bias
from panelmpl._estimators.two_step import TwoStep
from panelmpl._families.abilities import KnownScoreMean
from panelmpl._layout.layout import Layout

# In standard errors. With a bias of a third, a 95% interval covers 93.7%.
TOLERATED = 1 / 3
# In a gap's own standard errors. Little is lost by a needless switch, so little proof is asked.
_SIGNIFICANT, _PLAIN = 1.5, 2.5
# How far the ends of a 95% interval move with its standard error.
_ENDS = 1.96
_MOST_ROWS, _MANY_CLUSTERS = 30_000, 20_000
# The family's share of the correction is typical. These factors make it an upper bound: for the
# rows in constant clusters, and for the bias that dropping those gives a missingness model.
_FOR_DROPPED_ROWS, _THROUGH_MISSINGNESS = 3.0, 0.2
# An autoregression's share grows as its lags' coefficients come to sum to one.
_FOR_PERSISTENCE = 2.5
# In a chain, a bound of this many times the tolerated bias means that the bias is over it.
_SURE_IN_A_CHAIN = 3.0


def foreseen_bias(task: Task, method: Estimator, tolerated: float = TOLERATED) -> Verdict:
    """The verdict has a problem if the consistent `method` should be used."""
    layout, exact = task.layout, ExactModified()
    if layout.magnification > 1 and layout.description.has_missingness_intercept:
        return _too_short(Verdict(), "takes two steps, which data in parts do not allow", method)
    if no_method_is_right(layout) or (bound := _upper_bound(task)) < tolerated:
        return Verdict()
    if has_many_clusters(layout):
        fault = f"may leave a bias of up to {bound:.1f} standard errors in so many clusters"
        return _too_short(Verdict(shift=bound), fault, method)
    task = task.with_dummies()
    layout = task.layout
    estimator = TwoStep(exact) if layout.description.has_missingness_intercept else exact
    options = replace(task.options, cov_type="nonrobust", nests=None, row_groups=None)
    try:
        solution = estimator.solve(replace(task, options=options))
    except EstimationError:
        return no_estimate(method)
    fit, likelihood = solution.fit, estimator.last_step(solution)[1]
    assert likelihood is not None
    if not fit.converged:
        return no_estimate(method)
    if isinstance(method, Debiased):
        pair, gap = None, simulated_bias(layout, options.seed).in_estimates(layout, likelihood.top)
    elif (pair := beside_consistent(task, fit, likelihood)) is None:
        raise EstimationError(f"The {method.title} did not converge.")
    else:
        gap = clear_gap(layout, *pair, _proof_asked(layout, method, bound))
    (worst, size), names = largest(layout, gap, fit.bse), layout.description.names
    measured = Verdict(term=names[worst] * (size > 0), shift=size)
    if size >= tolerated:
        fault = f"leaves a bias of about {size:.1f} standard errors in {names[worst]!r}"
        return _too_short(measured, fault, method)
    # There a small gap is chance, and comes in the very samples whose lag is furthest too low.
    if _is_chain(layout) and bound >= _SURE_IN_A_CHAIN * tolerated:
        return _too_short(measured, "biases a lag in clusters as short as these", method)
    if pair is None or not method.has_likelihood:
        return measured
    ours, exact_errors = (estimate.errors(layout) for estimate in pair)
    worst, share = largest(layout, ours - exact_errors, exact_errors)
    fault = f"misjudges the standard error of {names[worst]!r} by {share:.0%}"
    return _too_short(measured, fault, method) if size + _ENDS * share >= tolerated else measured


def has_many_clusters(layout: Layout) -> bool:
    return len(layout.sample.labels) >= _MANY_CLUSTERS or layout.magnification > 1


def _is_chain(layout: Layout) -> bool:
    return layout.family.has_lags and isinstance(layout.family, DiscreteDensity)


def _proof_asked(layout: Layout, method: Estimator, bound: float) -> float:
    """Return how many of its own errors a gap must be, to count as more than chance."""
    # With lags, the fits that would pass are those whose lag is most biased or least stable.
    if method.has_likelihood or layout.family.has_lags:
        return 0.0
    # With missing responses, chance alone often opens a gap as large as the one tolerated.
    is_unlikely = layout.family.models_missingness and bound < 2 * TOLERATED
    return _PLAIN if is_unlikely else _SIGNIFICANT


def no_estimate(method: Estimator) -> Verdict:
    return _too_short(Verdict(), "has no estimate in these data", method)


def _too_short(measured: Verdict, fault: str, method: Estimator) -> Verdict:
    problem = f"The clusters are too short for this method, which {fault}."
    return measured.failing(
        Kind.REMAINING_BIAS, problem, use(method), f"{MonteCarloModified.name!r} {fault}"
    )


def _upper_bound(task: Task) -> float:
    """Return about the most that the bias can be, in standard errors."""
    layout, description = task.layout, task.layout.description
    if description.has_missingness_intercept:
        first = None if has_many_clusters(layout) else OrthogonalEstimate.as_first_step(task)
        task = replace(task, gamma2=0.0 if first is None else float(first.x[-1]))
    maximum = maximum_likelihood(task)
    ml, covariance = maximum.best.point, examine(layout, maximum)[0].covariance
    if not maximum.best.converged:
        return 0.0
    chosen = layout.panel.clusters.thinned(_MOST_ROWS)
    panel = layout.panel.without_levels(ml.intercepts)
    panel = panel if chosen.all() else panel.select(chosen)
    near = ml if panel is layout.panel else ProfileLikelihood(panel, layout.family)(ml.x)
    modified = ModifiedLikelihood(panel, layout.family, near, None)(ml.x, near, rough=True)
    correction = layout.to_params @ covariance @ (modified.gradient - near.gradient) / chosen.mean()
    errors = np.sqrt(np.abs(np.diag(layout.to_params @ covariance @ layout.to_params.T)))

    params, kept = layout.to_params @ ml.x, description.nobs / layout.sample.modelled.sum()
    size = description.n_observed / len(description.informative)
    if isinstance(layout.family, KnownScoreMean):
        share = _FOR_PERSISTENCE / (size * max(1 - params[description.lags].sum(), 1 / size))
    else:
        share = layout.family.bias_share(params, size, description.share_incomplete)
    bound = share * (1 + _FOR_DROPPED_ROWS * (1 - kept)) * largest(layout, correction, errors)[1]
    if layout.family.models_missingness:
        count = layout.count(description.informative, layout.panel.clusters.sizes)[1]
        bound += (
            _THROUGH_MISSINGNESS * (1 / kept - 1) * np.sqrt(count * description.share_incomplete)
        )
    return float(bound * np.sqrt(layout.magnification))
