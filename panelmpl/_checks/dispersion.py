"""Check that counts vary as much as the Poisson or the binomial model says, and no more."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from panelmpl._checks.base import Case, Verdict
from panelmpl._engine.objective import Point
from panelmpl._estimators.findings import Kind
from panelmpl._layout.layout import Layout

# Only what is plain, and matters, should interrupt the user.
_LEVEL, _MATTERS = 0.001, 1.2
# With fewer trials in a row, Pearson's statistic is not centred on its degrees of freedom.
_FEWEST_TRIALS = 10
_REMEDY = "Leave cov_type out, for sandwich errors."


def check(case: Case) -> Iterator[Verdict]:
    layout, fit = case.layout, case.fit
    family, description = layout.family, layout.description
    is_grouped = description.n_observed >= _FEWEST_TRIALS * description.nobs
    if not (family.has_unbiased_profile or is_grouped):
        return
    if case.likelihood is None or case.estimator.integrates_levels:
        return
    if fit.options.is_robust or not fit.converged:
        return
    response = layout.sample.response[layout.rows]
    if family.is_quasi_likelihood(response):
        yield Verdict(
            Kind.OVERDISPERSION,
            "The response is not a count, so errors from the Hessian mean nothing.",
            _REMEDY,
        )
        return
    dispersion, pvalue = _dispersion(layout, case.likelihood.top)
    verdict = Verdict(pvalue=pvalue)
    if pvalue < _LEVEL and dispersion > _MATTERS:
        verdict = verdict.failing(
            Kind.OVERDISPERSION,
            f"The counts are overdispersed: they vary {dispersion:.1f} times as much as the model "
            "allows, so these errors are too small.",
            _REMEDY,
        )
    yield verdict


def _dispersion(layout: Layout, top: Point) -> tuple[float, float]:
    """Return Pearson's statistic over its degrees of freedom, and its p-value."""
    panel = layout.panel
    d = layout.family.derivatives(panel.y, panel.values(top.x, top.intercepts))
    df, clusters = (
        layout.description.nobs
        - len(panel.clusters)
        - layout.description.n_absorbed
        - panel.n_params,
        panel.clusters,
    )
    terms = d[0,] ** 2 / np.maximum(-d[0, 0], 1e-300)
    # Rare counts make the statistic vary far more than a chi-squared.
    spread = max(2.0 * df, float(np.sum((clusters.sum(terms) - clusters.sizes + 1) ** 2)) / 4)
    if df <= 0:
        return 1.0, np.nan
    return float(terms.sum() / df), float(special.ndtr((df - terms.sum()) / np.sqrt(spread)))
