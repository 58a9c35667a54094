"""Test whether the clusters have trends of their own that go with a covariate's.

If they have none, a covariate's trend within a cluster has the same coefficient as the rest of its
variation. Giving that trend its own coefficient moves the other to where `slopes` would put it.
"""

from collections.abc import Iterator

import numpy as np

from panelmpl._arrays import Array
from panelmpl._checks.added_terms import TINY, AddedTerms, can_add_terms, worst_shift
from panelmpl._checks.base import Case, Remedy, Verdict
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.profile import Profile
from panelmpl._families.abilities import ManyEffects


def check(case: Case) -> Iterator[Verdict]:
    if not isinstance(case.layout.family, ManyEffects) or _has_another_cause(case):
        return
    if not can_add_terms(case) or not len((rows := case.once(AddedTerms)).tested):
        return
    if (influence := _influences_on_bias(rows)) is None:
        return
    bias, errors = influence.sum(axis=1), case.errors[rows.tested]
    worst, pvalue, shift, fails = worst_shift(bias, errors, rows.pvalues(influence))
    description = case.layout.description
    spec, name = description.specification, description.names[rows.tested[worst]]
    verdict = Verdict(term=name, pvalue=pvalue, shift=shift)
    if fails:
        time = spec.arguments["time"] if isinstance(spec.arguments["time"], str) else "time"
        numbers = ", as numbers" * (spec.clock is not None and spec.clock.unit != "unit")
        verdict = verdict.failing(
            Kind.OWN_TRENDS,
            f"The clusters seem to have trends of their own that go with those of {name!r}, or "
            "else its effect builds up over time. Such trends bias its coefficient by roughly "
            f"{bias[worst]:+.2g}, or {shift:.1f} standard errors.",
            Remedy(
                f"Build the model with {{}}{numbers}, or add its lags.",
                {"slopes": [*spec.slopes, time] if spec.slopes else time},
            ),
        )
    yield verdict


def _has_another_cause(case: Case) -> bool:
    """Feedback, or a lag that is biased, also sets a covariate's slow and fast movements apart."""
    is_biased = isinstance(case.estimator, Profile) or Kind.REMAINING_BIAS in case.faults
    return Kind.FEEDBACK in case.faults or (case.layout.family.has_lags and is_biased)


def _influences_on_bias(rows: AddedTerms) -> Array | None:
    """Return nothing if no trend can be told from the rest, as in pairs, or given `slopes`."""
    clusters, columns = rows.clusters, rows.net_columns
    time = clusters.centre(np.nan_to_num(rows.times - np.nanmean(rows.times)))
    own = columns[rows.tested] - rows.in_time.period_means(columns[rows.tested])
    trends = clusters.spread(clusters.sum(own * time) / (clusters.sum(time**2) + TINY)) * time
    # Short clusters have both the most trend and the most biased scores, which is no evidence.
    shortness = 1 / np.maximum(clusters.sizes - 1, 1)
    by_size = [own * clusters.spread(shortness - shortness.mean())] * bool(np.ptp(shortness))
    influence = rows.influences_on_bias(trends, time, *by_size)
    return None if influence is None else influence[rows.tested]
