"""Test whether clusters end after a high or a low response, which biases the within estimator.

Leaving that depends only on a cluster's level or covariates is harmless, and says nothing about the
residual of the last row before it.
"""

from collections.abc import Iterator

import numpy as np

from panelmpl._checks.added_terms import LEVEL, AddedTerms
from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.serial import is_sorted_by_response
from panelmpl._estimators.findings import Kind

_REMEDY = (
    "A mixed model, such as statsmodels' MixedLM, is right if leaving depends only on what was "
    "seen. For a binary or ordered outcome, fit PanelLogitDropout or PanelOrderedLogitDropout."
)


def check(case: Case) -> Iterator[Verdict]:
    layout, description = case.layout, case.layout.description
    if not (layout.family.is_least_squares and case.fit.converged):
        return
    if not np.ptp(layout.panel.clusters.sizes) or description.specification.feedback:
        return
    if layout.sample.periods is None and is_sorted_by_response(layout):
        return
    rows = case.once(AddedTerms)
    is_last = np.roll(rows.clusters.places == 0, -1)
    leaves = 1.0 * (is_last & (rows.times < np.nanmax(rows.times)))[None]
    influence = rows.influences_on_bias(leaves - rows.in_time.period_means(leaves))
    if influence is None or not len(influence):
        return
    bias = influence.sum(axis=1)
    shifts = np.abs(bias) / case.fit.bse[: len(bias)]
    # One term was added, so every slope has the same test.
    worst = int(shifts.argmax())
    pvalue, shift = rows.pvalues(influence)[worst], shifts[worst]
    verdict = Verdict(term=description.names[worst], pvalue=pvalue, shift=shift)
    if pvalue < LEVEL and shift > 1:
        verdict = verdict.failing(
            Kind.DROPOUT,
            "Clusters seem to leave because of their last response. That biases "
            f"{verdict.term!r} by roughly {bias[worst]:+.2g}, or {shift:.1f} standard errors.",
            _REMEDY,
        )
    yield verdict
