"""In survival pairs the MPL's Hessian understates the variance, however right the model is.

The gap is too small for the check of dependence to find in a few pairs, but it is always there.
"""

from collections.abc import Iterator

from panelmpl._checks import dependence, remaining_bias
from panelmpl._checks.base import Case, Verdict
from panelmpl._estimators.base import Correction
from panelmpl._estimators.debiased import Debiased
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.inflation import needs_inflation


def check(case: Case) -> Iterator[Verdict]:
    is_plain_mpl = case.method.correction is Correction.MODIFIED
    if not (is_plain_mpl and case.fit.converged and needs_inflation(case.layout)):
        return
    # The remedy for either of these mends the errors too.
    if case.fit.options.is_robust or case.fails(dependence.check, remaining_bias.check):
        return
    yield Verdict(
        Kind.OVERDISPERSION,
        "The clusters are too short for this method. In pairs its standard errors are too small, "
        "and a 95% interval may cover under 90%.",
        remaining_bias.use(Debiased()),
    )
