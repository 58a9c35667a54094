"""Tell whether the Monte Carlo MPL would be biased, before any sample is simulated.

Where a rule of thumb does not clear the data, the exact MPL is set against the consistent method,
or its bias is simulated. But in very many clusters that would cost more than a needless switch,
so there the rule alone decides.
"""

from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._checks import survival_pairs
from panelmpl._checks.base import Verdict
from panelmpl._checks.bias_bound import TOLERATED, foreseen_bound, has_many_clusters
from panelmpl._checks.gaps import Estimate, clear_gap, largest
from panelmpl._checks.remaining_bias import beside_consistent, no_method_is_right, use
from panelmpl._engine.density import DiscreteDensity
from panelmpl._engine.objective import Point
from panelmpl._errors import EstimationError
from panelmpl._estimators.base import Estimator, Task
from panelmpl._estimators.debiased import Debiased
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.modified import ExactModified, MonteCarloModified
from panelmpl._estimators.simulated_bias import pooled_bias
from panelmpl._estimators.two_step import TwoStep
from panelmpl._layout.layout import Layout

# In a gap's own standard errors. Little is lost by a needless switch, so little proof is asked.
_SIGNIFICANT, _PLAIN = 1.5, 2.5
# How far the ends of a 95% interval move with its standard error.
_ENDS = 1.96
# In a chain, a bound of this many times the tolerated bias means that the bias is over it.
_SURE_IN_A_CHAIN = 3.0
# From a low lag to the top of its 95% interval, an autoregression's gap grows by this over T^4.
_GROWTH_WITH_THE_LAG = 13.0


def foreseen_fault(task: Task, method: Estimator) -> Verdict:
    """Beside a bias, this finds errors that are too small in any sample of such clusters."""
    if survival_pairs.understates_errors(task) and not no_method_is_right(task.layout):
        return _too_short(Verdict(), survival_pairs.FAULT, method)
    return foreseen_bias(task, method)


def foreseen_bias(task: Task, method: Estimator, tolerated: float = TOLERATED) -> Verdict:
    """The verdict has a problem if the consistent `method` should be used."""
    layout, exact = task.layout, ExactModified()
    if layout.magnification > 1 and layout.description.has_missingness_intercept:
        return _too_short(Verdict(), "takes two steps, which data in parts do not allow", method)
    if no_method_is_right(layout) or (bound := foreseen_bound(task)) < tolerated:
        return Verdict()
    if has_many_clusters(layout):
        fault = f"may leave a bias of up to {bound:.1f} standard errors in so many clusters"
        return _too_short(Verdict(shift=bound), fault, method)
    task = task.with_dummies()
    layout = task.layout
    estimator = TwoStep(exact) if layout.description.has_missingness_intercept else exact
    try:
        solution = estimator.solve(replace(task, options=task.options.plain))
    except EstimationError:
        return no_estimate(method)
    fit, likelihood = solution.fit, estimator.last_step(solution)[1]
    assert likelihood is not None
    if not fit.converged:
        return no_estimate(method)
    if isinstance(method, Debiased):
        return _by_simulation(layout, method, fit, likelihood.top, tolerated)
    if (pair := beside_consistent(task, fit, likelihood)) is None:
        raise EstimationError(f"The {method.title} did not converge.")
    return _by_comparison(layout, method, pair, fit.bse, bound, tolerated)


def _by_comparison(
    layout: Layout,
    method: Estimator,
    pair: tuple[Estimate, Estimate],
    errors: Array,
    bound: float,
    tolerated: float,
) -> Verdict:
    """Set the exact MPL, first of the `pair`, against the consistent `method`."""
    gap = clear_gap(layout, *pair, _proof_asked(layout, method, bound))
    (worst, size), names = largest(layout, gap, errors), layout.description.names
    measured = Verdict(term=names[worst] * (size > 0), shift=size)
    if size >= tolerated:
        fault = f"leaves a bias of about {size:.1f} standard errors in {names[worst]!r}"
        return _too_short(measured, fault, method)
    if layout.family.has_lags and _may_be_small_by_chance(layout, size, bound, tolerated):
        return _too_short(measured, "biases a lag in clusters as short as these", method)
    if not method.has_likelihood:
        return measured
    ours, exact_errors = (estimate.errors(layout) for estimate in pair)
    worst, share = largest(layout, ours - exact_errors, exact_errors)
    fault = f"misjudges the standard error of {names[worst]!r} by {share:.0%}"
    return _too_short(measured, fault, method) if size + _ENDS * share >= tolerated else measured


def _by_simulation(
    layout: Layout, method: Estimator, fit: Fit, top: Point, tolerated: float
) -> Verdict:
    """Give a shape or alpha one Monte Carlo error more.

    Its bias grows with it, so would else be kept in the very samples that have it too low.
    """
    bias, scalars = pooled_bias(layout, fit.options.seed), layout.description.scalars
    gap = np.abs(bias.in_estimates(layout, top))
    gap[scalars] += bias.errors(layout, top)[scalars]
    worst, size = largest(layout, gap, fit.bse)
    measured = Verdict(term=layout.description.names[worst], shift=size)
    fault = f"may leave a bias of {size:.1f} standard errors in {measured.term!r}"
    return _too_short(measured, fault, method) if size >= tolerated else measured


def _may_be_small_by_chance(layout: Layout, gap: float, bound: float, tolerated: float) -> bool:
    """With lags, the smallest gaps come in the very samples whose lag is furthest too low."""
    if isinstance(layout.family, DiscreteDensity):
        return bound >= _SURE_IN_A_CHAIN * tolerated
    size = layout.description.observed_per_cluster
    return bool(gap + _GROWTH_WITH_THE_LAG / size**4 >= tolerated)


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
