"""A spread that rests on few events is skewed, and when it is too low so is every error."""

from collections.abc import Iterator

import numpy as np

from panelmpl._checks.base import Case, Verdict
from panelmpl._estimators.findings import Kind
from panelmpl._families.survival.failure_time import law_of

# A normal spread has this relative error on 22 degrees of freedom. Its interval then covers 91%.
_ROUGHEST = 0.15


def check(case: Case) -> Iterator[Verdict]:
    family, fit = case.layout.family, case.fit
    has_spread = family.is_survival_law and law_of(family).shape_is_spread
    if not (has_spread and case.estimator.is_modified and fit.converged):
        return
    roughness = np.sqrt(fit.plain_covariance[-1, -1]) / fit.params[-1]
    verdict = Verdict(term=case.layout.description.names[-1])
    if roughness > _ROUGHEST:
        verdict = verdict.failing(
            Kind.WEAK_IDENTIFICATION,
            f"The events are too few for Wald inference: the error of {verdict.term} is "
            f"{roughness:.0%} of its estimate. The summary's 95% intervals may cover under 90%.",
            "Report conf_int(method='lr') and lr_test, which cover better.",
        )
    yield verdict
