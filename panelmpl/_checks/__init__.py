"""The checks of a fit. Each has a file, and yields a verdict for each problem that it finds."""

from panelmpl._checks import (
    censoring,
    convergence,
    dependence,
    dispersion,
    dropout,
    influence,
    missingness,
    remaining_bias,
    separation,
    shifted_response,
    unadjusted,
)
from panelmpl._checks.base import Case, Verdict

# In the order in which the user hears of them.
_CHECKS = (
    convergence,
    separation,
    shifted_response,
    missingness,
    dropout,
    influence,
    remaining_bias,
    unadjusted,
    censoring,
    dispersion,
    dependence,
)


def run_checks(case: Case) -> list[Verdict]:
    return [verdict for module in _CHECKS for verdict in module.check(case)]
