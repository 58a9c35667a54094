"""Test whether a covariate reacts to the last response.

If none does, a covariate's next value says nothing more about a row. Shocks that persist tie the
response to its last value as much as to its next, so the two coefficients must also differ.
"""

from collections.abc import Iterator

import numpy as np

from panelmpl._arrays import Array
from panelmpl._checks.added_terms import TINY, AddedTerms, can_add_terms, worst_shift
from panelmpl._checks.base import Case, Verdict
from panelmpl._estimators.findings import Kind
from panelmpl._layout.layout import Layout

_ROWS_FOR_JACKKNIFE = 8
_OR_TRENDS = " Beside a lagged response, trends of the clusters' own look alike: see slopes=."


def check(case: Case) -> Iterator[Verdict]:
    if not can_add_terms(case) or not len((rows := case.once(AddedTerms)).tested):
        return
    leads, pvalues = _leads(rows)
    bias = _bias(rows, leads)
    worst, pvalue, shift, fails = worst_shift(bias, case.fit.bse[rows.tested], pvalues)
    name = case.layout.description.names[rows.tested[worst]]
    verdict = Verdict(term=name, pvalue=pvalue, shift=shift)
    if fails:
        verdict = verdict.failing(
            Kind.FEEDBACK,
            f"{name!r} seems to react to earlier responses: its next value predicts the current "
            f"one. That biases its coefficient by roughly {bias[worst]:+.2g}, or {shift:.1f} "
            "standard errors." + _OR_TRENDS * case.layout.family.has_lags,
            _remedy(case.layout),
        )
    yield verdict


def _remedy(layout: Layout) -> str:
    remedy = f"feedback=True{', and without slopes' * (layout.panel.slopes is not None)}"
    size = layout.sample.modelled.sum() / len(layout.sample.labels)
    if layout.family.has_forward_moments or size >= _ROWS_FOR_JACKKNIFE:
        return f"Build the model with {remedy}."
    return (
        "The clusters are too short for this model to allow for that. A linear one can: fit "
        f"PanelNormal with {remedy}."
    )


def _leads(rows: AddedTerms) -> tuple[Array, Array]:
    """Return the next values' coefficients, and their p-values."""
    own = rows.given[rows.tested]
    moves = (own - np.roll(own, 1, axis=1)) * (rows.clusters.places > 0)
    added = np.vstack([np.roll(moves, -1, axis=1), -moves])
    influence, is_known = rows.influences(added - rows.in_time.period_means(added), rows.given)
    # In pairs, for one, the next value cannot be told from the current one.
    (ahead, behind), is_known = np.split(influence, 2), is_known[: len(own)]
    pvalues = np.maximum(rows.pvalues(ahead), rows.pvalues(ahead - behind))
    return ahead.sum(axis=1) * is_known, np.where(is_known, pvalues, 1.0)


def _bias(rows: AddedTerms, leads: Array) -> Array:
    """To first order, this is the bias in a linear model with autoregressive covariates."""
    clusters, own, count = rows.clusters, rows.given[rows.tested], len(rows.given)
    length = float(rows.weights.sum() / clusters.mean(rows.weights).sum())
    own = clusters.centre(own - rows.in_time.period_means(own))
    products = own * np.roll(own, 1, axis=1) * (clusters.places > 0)
    correlation = products.sum(axis=1) / ((own**2).sum(axis=1) + TINY)
    # The factor in the length restores what the centring takes from the correlation.
    alone = -leads * (1 + correlation) * (1 + 1 / length) / max(length - 1, 1)
    # The lagged responses are estimated too, and pass their share of the bias on.
    lines, scales = rows.standardised(rows.in_time.columns)
    information = lines * rows.weights @ lines.T
    scores = information[:count, rows.tested] @ (alone * scales[rows.tested, 0])
    bias = np.linalg.pinv(information, 1e-9, hermitian=True)[:, :count] @ scores
    return np.asarray(bias / scales[:, 0])[rows.tested]
