"""Check that a bias which was simulated is not so large that the simulation's own faults matter."""

from collections.abc import Iterator

from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.gaps import largest
from panelmpl._estimators.debiased import Debiased
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.simulated_bias import simulated_bias

# About the most that is left of the bias, as in pairs with skewed intercepts, by simulation. The
# next figure is in standard errors, and a 95% interval then covers 91%.
_LEFT, _TOLERATED = 0.15, 0.6


def check(case: Case) -> Iterator[Verdict]:
    layout, fit = case.layout, case.fit
    if not (isinstance(case.estimator, Debiased) and fit.converged):
        return
    assert case.likelihood is not None
    removed = simulated_bias(layout, fit.options.seed).in_estimates(layout, case.likelihood.top)
    worst, size = largest(layout, removed, case.fit.bse)
    verdict = Verdict(term=layout.description.names[worst], shift=_LEFT * size)
    if verdict.shift > _TOLERATED:
        other = "PanelPoisson" if "rate" in layout.family.ratios else "StratCox"
        verdict = verdict.failing(
            Kind.REMAINING_BIAS,
            f"The clusters are too short for so many of them. A bias of {removed[worst]:+.2g} in "
            f"{verdict.term!r}, or {size:.0f} standard errors, was simulated and removed, but "
            f"{_LEFT:.0%} of it may be left, which its interval does not allow for.",
            f"Fit {other}, which has no such bias.",
        )
    yield verdict
