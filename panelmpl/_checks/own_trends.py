"""Test whether the clusters have trends of their own that go with a covariate's.

If they have none, a covariate's trend within a cluster has the same coefficient as the rest of its
variation. Giving that trend its own coefficient moves the other to where `slopes` would put it.
"""

from collections.abc import Iterator

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._checks import feedback, remaining_bias
from panelmpl._checks.added_terms import TINY, AddedTerms, can_add_terms, worst_shift
from panelmpl._checks.base import Case, Verdict
from panelmpl._estimators.base import Correction
from panelmpl._estimators.findings import Kind
from panelmpl._families.features import Feature

# As a share of a term's variation within clusters.
_LEAST_OFF_TREND = 0.01


def check(case: Case) -> Iterator[Verdict]:
    if Feature.JOINT_EFFECTS not in case.layout.family.takes or _has_another_cause(case):
        return
    if not can_add_terms(case):
        return
    rows = case.once(AddedTerms)
    time = rows.clusters.centre(np.nan_to_num(rows.times - np.nanmean(rows.times)))
    # A term that is itself a trend, such as time by arm, has nothing else to be set against.
    own = rows.clusters.centre(rows.given[rows.tested])
    rest = own - _trends(rows, own, time)
    tested = rows.tested[(rest**2).sum(axis=1) > _LEAST_OFF_TREND * (own**2).sum(axis=1)]
    if not len(tested) or (influence := _influences_on_bias(rows, tested, time)) is None:
        return
    bias, errors = influence.sum(axis=1), case.fit.bse[tested]
    worst, pvalue, shift, fails = worst_shift(bias, errors, rows.pvalues(influence))
    description = case.layout.description
    spec, name = description.specification, description.names[tested[worst]]
    verdict = Verdict(term=name, pvalue=pvalue, shift=shift)
    if fails:
        clock = spec.arguments["time"] if isinstance(spec.arguments["time"], str) else "time"
        numbers = ", as numbers" * (spec.clock is not None and spec.clock.unit != "unit")
        slopes = [*spec.slopes, clock] if spec.slopes else clock
        verdict = verdict.failing(
            Kind.OWN_TRENDS,
            f"The clusters seem to have trends of their own that go with those of {name!r}, or "
            "else its effect builds up over time. Such trends bias its coefficient by roughly "
            f"{bias[worst]:+.2g}, or {shift:.1f} standard errors.",
            f"Build the model with slopes={slopes!r}{numbers}.",
        )
    yield verdict


def _has_another_cause(case: Case) -> bool:
    """Feedback, or a lag that is biased, also sets a covariate's slow and fast movements apart."""
    if case.fails(feedback.check):
        return True
    has_lags = case.layout.family.has_lags
    return has_lags and (
        case.estimator.correction is Correction.NONE or case.fails(remaining_bias.check)
    )


def _trends(rows: AddedTerms, lines: Array, time: Array) -> Array:
    clusters = rows.clusters
    return clusters.spread(clusters.sum(lines * time) / (clusters.sum(time**2) + TINY)) * time


def _influences_on_bias(rows: AddedTerms, tested: Integers, time: Array) -> Array | None:
    """Return nothing if no trend can be told from the rest, as in pairs, or given `slopes`."""
    clusters, columns = rows.clusters, rows.net_columns
    own = columns[tested] - rows.in_time.period_means(columns[tested])
    # Short clusters have both the most trend and the most biased scores, which is no evidence.
    shortness = 1 / np.maximum(clusters.sizes - 1, 1)
    by_size = [own * clusters.spread(shortness - shortness.mean())] * bool(np.ptp(shortness))
    influence = rows.influences_on_bias(_trends(rows, own, time), time, *by_size)
    return None if influence is None else influence[tested]
