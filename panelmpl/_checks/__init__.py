"""The checks of a fit. Each has a file, and yields its verdicts if it applies."""

from dataclasses import replace

from panelmpl._checks import (
    attrition,
    censoring,
    convergence,
    dependence,
    dispersion,
    dropout,
    feedback,
    few_events,
    few_groups,
    influence,
    missingness,
    normal_law,
    own_trends,
    persistence,
    remaining_bias,
    separation,
    shifted_response,
    simulated_law,
    single_event,
    survival_law,
    survival_pairs,
    thin_levels,
    unadjusted,
)
from panelmpl._checks.base import Case, Verdict
from panelmpl._estimators.fit import Fit as Fit

# In the order in which the user hears of them.
_CHECKS = {
    "convergence": convergence,
    "finite missingness model": separation,
    "outcome that happens once": single_event,
    "response among the covariates": shifted_response,
    "attrition": attrition,
    "feedback": feedback,
    "missingness model": missingness,
    "dropout": dropout,
    "undue influence": influence,
    "remaining bias": remaining_bias,
    "simulated bias": simulated_law,
    "absorbed levels": thin_levels,
    "own trends": own_trends,
    "persistent shocks": persistence,
    "normal intercepts": normal_law,
    "survival law": survival_law,
    "unadjusted clusters": unadjusted,
    "censoring": censoring,
    "dispersion": dispersion,
    "dependence": dependence,
    "survival pairs": survival_pairs,
    "few events": few_events,
    "few groups": few_groups,
}


def run_checks(case: Case) -> list[Verdict]:
    return [
        replace(verdict, check=name)
        for name, module in _CHECKS.items()
        for verdict in case.verdicts(module.check)
    ]
