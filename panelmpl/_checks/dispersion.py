"""Check that counts vary as much as the Poisson or the binomial model says, and no more."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from panelmpl._checks.base import Case, Remedy, Verdict
from panelmpl._engine.objective import Point
from panelmpl._estimators.findings import Kind
from panelmpl._families.abilities import UnbiasedProfile
from panelmpl._layout.layout import Layout

# A level, and the least dispersion that matters. Only what is plain should interrupt the user.
_TO_WARN, _TO_MEND = (0.001, 1.2), (0.01, 1.1)
# If the errors are short by more than this times what the dispersion explains, rows are dependent.
_EXPLAINED = 1.25
# With fewer trials in a row, Pearson's statistic is not centred on its degrees of freedom.
_FEWEST_TRIALS = 10


def check(case: Case) -> Iterator[Verdict]:
    layout, fit, sandwich = case.layout, case.fit, {"cov_type": "cluster"}
    family, description = layout.family, layout.description
    is_grouped = description.n_observed >= _FEWEST_TRIALS * description.nobs
    if not (isinstance(family, UnbiasedProfile) or is_grouped):
        return
    if case.likelihood is None or case.estimator.integrates_levels:
        return
    if fit.options.is_robust or not fit.converged:
        return
    level, matters = _TO_MEND if case.may_mend else _TO_WARN
    response = layout.sample.response[layout.rows]
    if isinstance(family, UnbiasedProfile) and family.is_quasi_likelihood(response):
        yield Verdict(
            Kind.OVERDISPERSION,
            "The response is not a count, so errors from the Hessian mean nothing.",
            Remedy("Use {}.", sandwich),
        )
        return
    dispersion, pvalue = _dispersion(layout, case.likelihood.top)
    verdict = Verdict(pvalue=pvalue)
    if pvalue < level and dispersion > matters:
        problem = (
            f"The counts are overdispersed: they vary {dispersion:.1f} times as much as the model "
            "allows, so these errors are too small."
        )
        if fit.counts.n_clusters < 2:
            other = "cov_type='cluster' over rows" if is_grouped else "PanelNegativeBinomial"
            yield verdict.failing(Kind.OVERDISPERSION, problem, Remedy(f"Use {other}."))
            return
        factors, advice = (
            (case.with_sandwich.fit.bse / fit.bse)[layout.description.shown],
            "Use {}." if is_grouped else "Use {}, or PanelNegativeBinomial.",
        )
        reason = f"the counts vary {dispersion:.1f} times as much as the model allows"
        if factors.max() > _EXPLAINED * np.sqrt(dispersion):
            name, advice = (
                layout.description.names[layout.description.shown][factors.argmax()],
                "Use {}.",
            )
            problem += (
                f" That of {name!r} should be about {factors.max():.1f} times as large, which is "
                "more than the dispersion explains."
            )
            reason += f", and the error of {name!r} was {factors.max():.1f} times too small"
        verdict = verdict.failing(Kind.OVERDISPERSION, problem, Remedy(advice, sandwich), reason)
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
