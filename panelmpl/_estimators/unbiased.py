"""Maximum likelihood under each method's name, for a family in which it needs no correction."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from panelmpl._engine.objective import Objective
from panelmpl._engine.optimiser.search import Maximum
from panelmpl._estimators.base import Estimator, Solution, Task
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.profile import FixedEffects
from panelmpl._families.abilities import UnbiasedProfile
from panelmpl._families.base import Family
from panelmpl._layout.layout import Layout
from panelmpl._layout.setup import Setup

# Only what is plain should interrupt the user: beyond chance, and large.
_LEVEL, _MOST_DISPERSION = 0.001, 1.2
_REMEDY = "Use cov_type='cluster'"


class Unbiased(FixedEffects):
    title = "maximum likelihood"

    def __init__(self, namesake: Estimator) -> None:
        self.name, self.synonyms = namesake.name, namesake.synonyms
        self.corrects_effects = namesake.corrects_effects

    def supports(self, family: Family) -> bool:
        return isinstance(family, UnbiasedProfile)

    def maximise(self, task: Task, objective: Objective, ml: Maximum) -> Maximum:
        return ml

    def diagnose(self, layout: Layout, solution: Solution) -> Iterator[Finding]:
        assert solution.likelihood is not None
        if solution.fit.options.is_robust or not solution.fit.converged:
            return
        assert isinstance(layout.family, UnbiasedProfile)
        if layout.family.is_quasi_likelihood(layout.sample.response[layout.rows]):
            yield Finding(
                f"The response is not a count, so errors from the Hessian mean nothing. {_REMEDY}.",
                Kind.OVERDISPERSION,
            )
        elif (dispersion := _plain_dispersion(layout, solution)) > _MOST_DISPERSION:
            yield Finding(
                f"The counts are overdispersed: they vary {dispersion:.1f} times as much as the "
                f"model allows, so these errors are too small. {_REMEDY}, or "
                "PanelNegativeBinomial.",
                Kind.OVERDISPERSION,
            )
        else:
            yield from super().diagnose(layout, solution)

    def remarks(self, setup: Setup, fit: Fit) -> Iterator[Finding]:
        yield Finding("This model needs no correction: every method gives these estimates.")


def _plain_dispersion(layout: Layout, solution: Solution) -> float:
    """Return Pearson's statistic over its degrees of freedom, or 1 if that may be chance."""
    assert solution.likelihood is not None
    panel, top = layout.panel, solution.likelihood.top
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
    is_plain = df > 0 and terms.sum() - df > -special.ndtri(_LEVEL) * np.sqrt(spread)
    return float(terms.sum() / df) if is_plain else 1.0
