"""The checks of a fit. Each has a file, and yields a verdict for each problem that it finds."""

from collections.abc import Collection
from types import ModuleType

from panelmpl._checks import (
    censoring,
    convergence,
    dependence,
    dispersion,
    dropout,
    few_groups,
    influence,
    missingness,
    normal_law,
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
    normal_law,
    unadjusted,
    censoring,
    dispersion,
    dependence,
    few_groups,
)


def run_checks(case: Case, settled: Collection[ModuleType] = ()) -> list[Verdict]:
    checks = (module.check for module in _CHECKS if module not in settled)
    return [verdict for check in checks for verdict in check(case)]
