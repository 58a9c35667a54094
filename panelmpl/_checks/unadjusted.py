"""Count the clusters for which the MPL has no adjustment."""

from collections.abc import Iterator

from panelmpl._checks.base import Case, Verdict
from panelmpl._engine.mpl.modified import ModifiedLikelihood
from panelmpl._estimators.findings import Kind

_MOST_UNADJUSTED = 0.2


def check(case: Case) -> Iterator[Verdict]:
    objective = case.likelihood and case.likelihood.objective
    if not (isinstance(objective, ModifiedLikelihood) and case.fit.converged):
        return
    count = objective.n_unadjustable
    problem = (
        f"{count} clusters enter too late to pin their intercepts down, and have no adjustment."
    )
    if count > _MOST_UNADJUSTED * len(objective.panel.clusters):
        remedy = "Fit StratWeibull or StratCox, which have no such clusters."
        yield Verdict(Kind.REMAINING_BIAS, f"{problem} So part of the bias stays.", remedy)
    elif count:
        yield Verdict(Kind.NOTE, problem)
    elif case.layout.sample.entry is not None:
        yield Verdict()
