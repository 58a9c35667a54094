"""Test whether shocks persist, which inflates the coefficients of a binary or ordered response.

Those are in units of the shocks' spread. A cluster's intercept absorbs the part that its shocks
share, so if their mean correlation is r, every coefficient grows by the factor 1 / sqrt(1 - r).
"""

from collections.abc import Iterator

import numpy as np

from panelmpl._arrays import Array
from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.bias import no_method_is_right
from panelmpl._checks.exogeneity import LEVEL, TINY, AddedTerms, check_feedback, check_own_trends
from panelmpl._checks.hausman import largest
from panelmpl._checks.information_matrix import is_sorted_by_response
from panelmpl._estimators.findings import Kind

# In standard errors. The bias that is measured is about this share of the true one.
_TOLERATED = 0.75
# Fitted intercepts can bring the neighbours of independent rows this much closer.
_LEAST_RATIO = 0.98
_CORRELATIONS = np.linspace(0, 0.9, 46)


def check_persistence(case: Case) -> Iterator[Verdict]:
    if not _applies(case):
        return
    layout, rows = case.layout, case.once(AddedTerms)
    seen, expected = _squared_steps(rows)
    if not expected.sum() > 0:
        return
    excess = _LEAST_RATIO * expected - seen
    tail = rows.pvalues(excess[None])[0] / 2
    pvalue = tail if excess.sum() > 0 else 1 - tail
    spans = rows.clusters.max((rows.clusters.places + 1) * rows.is_observed)
    length = round(np.average(spans, weights=expected))
    n_outcomes = max(len(layout.description.categories), 2)
    factor = _inflation(seen.sum() / expected.sum(), length, n_outcomes)
    is_slope = np.arange(len(case.fit.params)) < len(layout.description.design)
    worst, shift = largest(layout, is_slope * case.fit.params * (1 - 1 / factor), case.fit.bse)
    verdict = Verdict(term=layout.description.names[worst], pvalue=pvalue, shift=shift)
    if pvalue < LEVEL and shift > _TOLERATED:
        verdict = verdict.failing(
            Kind.NOTE,
            "Shocks seem to persist from one row to the next, which changes the scale of the "
            f"coefficients: all are roughly {factor - 1:.0%} larger for it.",
            "Tests of no effect stand, and get_margeff() is free of that scale.",
        )
    yield verdict


def _applies(case: Case) -> bool:
    """The other faults also tie a row to its neighbours, and have remedies of their own."""
    layout, family = case.layout, case.layout.family
    if not family.is_discrete or family.has_lags or layout.sample.trials is not None:
        return False
    if layout.description.specification.feedback or case.fails(check_feedback, check_own_trends):
        return False
    if layout.panel.clusters.sizes.max() < 3 or not case.fit.converged:
        return False
    is_unordered = layout.sample.periods is None and is_sorted_by_response(layout)
    return not (is_unordered or no_method_is_right(layout))


def _squared_steps(rows: AddedTerms) -> tuple[Array, Array]:
    """Return each cluster's squared steps between neighbouring scores, and their mean in any order.

    That is Durbin and Watson's ratio, for rows of unequal information.
    """
    clusters, is_seen = rows.clusters, rows.is_observed
    follows = (clusters.places > 0) & is_seen & np.roll(is_seen, 1)
    follows &= clusters.spread(clusters.sum(1 * is_seen) > 2)
    scores, weights = rows.scores * is_seen, rows.weights * is_seen
    total, last = clusters.sum(weights), np.roll(weights, 1)
    scores -= weights * clusters.spread(clusters.sum(scores) / (total + TINY))
    spread = clusters.sum(scores**2) / (total**2 - clusters.sum(weights**2) + TINY)
    shares = clusters.spread(total) * (weights + last) - (weights - last) ** 2
    squares = np.array([(scores - np.roll(scores, 1)) ** 2, clusters.spread(spread) * shares])
    seen, expected = clusters.sum(squares * follows) / clusters.weighted(np.ones(len(clusters)))
    return seen, expected


def _inflation(ratio: float, length: int, n_outcomes: int) -> float:
    """Return that of the autoregression which gives this `ratio`.

    Coarse outcomes follow their shocks less than in proportion. With two, the chance that two
    rows differ grows as the root of the variance of the shocks' difference.
    """
    lags = np.arange(1, length)
    gaps, pairs = 1 - _CORRELATIONS[:, None] ** lags, (length - lags) / (length - lags).sum()
    steps = gaps ** (1 - 1 / n_outcomes)
    place = np.argmin(np.abs(steps[:, 0] / (steps @ pairs) - ratio))
    return float((gaps[place] @ pairs) ** -0.5)
