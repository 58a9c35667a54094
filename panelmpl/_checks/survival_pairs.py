"""In survival pairs the MPL's Hessian understates the variance, however right the model is.

The gap is too small for the check of dependence to find in a few pairs, but it is always there.
"""

from collections.abc import Iterator

from panelmpl._checks.base import Case, Remedy, Verdict
from panelmpl._estimators.base import Task
from panelmpl._estimators.debiased import Debiased
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.modified import Modified
from panelmpl._estimators.registry import least_biased
from panelmpl._estimators.widening import needs_widening

FAULT = "understates the standard errors in clusters as short as these"


def understates_errors(task: Task) -> bool:
    return needs_widening(task.layout) and not task.options.is_robust


def check(case: Case) -> Iterator[Verdict]:
    is_plain_mpl = isinstance(case.method, Modified) and not isinstance(case.method, Debiased)
    if not (is_plain_mpl and case.fit.converged and understates_errors(case.task)):
        return
    # The remedy for either of these mends the errors too.
    if case.faults & {Kind.OVERDISPERSION, Kind.REMAINING_BIAS}:
        return
    other = f"method={Debiased.name!r} or " * (least_biased(case.layout) is not None)
    yield Verdict().failing(
        Kind.OVERDISPERSION,
        "The clusters are too short for this method. In pairs its standard errors are too small, "
        "and a 95% interval may cover under 90%.",
        Remedy(f"Use {other}{{}}.", {"cov_type": "cluster"}),
        f"the Hessian {FAULT}",
    )
