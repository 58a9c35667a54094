"""Check that a bias which was simulated is not so large that the simulation's own faults matter."""

from collections.abc import Iterator

from panelmpl._checks import remaining_bias
from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.gaps import largest
from panelmpl._estimators.base import Correction
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.registry import consistent
from panelmpl._estimators.simulated_bias import simulated_bias
from panelmpl._families.features import Feature
from panelmpl._layout.layout import Layout

# About the most that is left of the bias, as in pairs with skewed intercepts, by simulation. The
# next figure is in standard errors, and a 95% interval then covers 91%.
_LEFT, _TOLERATED = 0.15, 0.6


def check(case: Case) -> Iterator[Verdict]:
    layout, fit = case.layout, case.fit
    if not (case.estimator.correction is Correction.DEBIASED and fit.converged):
        return
    assert case.likelihood is not None
    removed = simulated_bias(layout, fit.options.seed).in_estimates(layout, case.likelihood.top)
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
        return remaining_bias.use(method)
    if layout.panel.slopes is not None:
        return Feature.JOINT_EFFECTS.remedy
    if layout.panel.absorbed is not None:
        return "Merge absorbed levels, or leave out a set."
    other = "StratCox" if layout.family.is_censored else "PanelPoisson"
    return f"Fit {other}, which has no such bias."
