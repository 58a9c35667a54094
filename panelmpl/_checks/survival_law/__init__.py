"""Check that the law of the survival times does not bias the time ratios or the hazard ratios."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from panelmpl._checks import censoring
from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.remaining_bias import guessed_bias
from panelmpl._checks.survival_law.by_ranks import ByRanks
from panelmpl._checks.survival_law.misfit import misfit_pvalue
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.leverage import variances
from panelmpl._estimators.modified import Modified as Modified
from panelmpl._estimators.profile import FixedEffectsLikelihood
from panelmpl._families.survival.failure_time import FailureTime as FailureTime

_LEVEL_OF_GAP, _LEVEL_OF_MISFIT = 0.002, 0.01
# Once the law is known to be wrong, a gap is taken at its upper quartile.
_QUARTILE = 0.674
_FEWEST_EVENTS_PER_SLOPE = 10


def check(case: Case) -> Iterator[Verdict]:
    layout, fit, likelihood = case.layout, case.fit, case.likelihood
    every, shown = (
        layout.description.names[: len(layout.description.design)],
        layout.description.shown,
    )
    names = every[shown]
    if not (layout.family.is_survival_law and case.estimator.is_modified):
        return
    if not (
        fit.converged
        and names
        and len(every) <= layout.panel.y.event.sum() / _FEWEST_EVENTS_PER_SLOPE
    ):
        return
    assert isinstance(likelihood, FixedEffectsLikelihood)
    gaps = list(ByRanks(layout, fit, likelihood).gaps())
    sizes, noise, lines = (
        np.concatenate([own[shown] for own in part]) for part in list(zip(*gaps, strict=True))[1:]
    )
    # Wider errors must not hide a bias. What the method itself leaves is another check's concern.
    errors = np.sqrt(variances(lines, fit.plain_covariance))
    clear = np.maximum(np.abs(sizes) - np.abs(lines) @ guessed_bias(layout, fit, likelihood), 0)
    pvalues = 2 * len(sizes) * special.ndtr(-clear / noise)
    is_plain = (pvalues < _LEVEL_OF_GAP) & (clear > errors)
    worst = int(np.argmax(np.abs(sizes) / errors * (is_plain | (not is_plain.any()))))
    pvalue, fails = pvalues[worst], is_plain.any()
    if not fails and abs(sizes[worst]) + _QUARTILE * noise[worst] > errors[worst]:
        misfit = misfit_pvalue(layout, fit.params)
        pvalue, fails = np.fmin(pvalue, misfit), misfit < _LEVEL_OF_MISFIT
    # Unequal censoring opens a gap too, and has a remedy of its own.
    if fails and case.fails(censoring.check):
        return
    kind, name = gaps[worst // len(names)].kind, names[worst % len(names)]
    verdict = Verdict(term=name, pvalue=pvalue, shift=abs(sizes[worst]) / errors[worst])
    if fails:
        # The direct test cannot tell dependent rows from unequal shapes.
        other_cause = "" if is_plain.any() else ", or a cluster's times are dependent"
        verdict = verdict.failing(
            Kind.WRONG_LAW,
            "The survival times do not follow this law with one shape for all clusters"
            f"{other_cause}. Without the law, the log {kind} ratio of {name!r} moves by "
            f"{sizes[worst]:+.2g}, give or take {noise[worst]:.2g}, against a standard error of "
            f"{errors[worst]:.2g}. Sandwich errors do not mend a bias.",
            "For hazard ratios fit StratCox, and for survival report the Kaplan-Meier curve.",
        )
    yield verdict
