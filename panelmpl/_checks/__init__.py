"""The checks of a fit. Each yields its verdicts if it applies."""

from dataclasses import replace

from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.bias import (
    check_influence,
    check_remaining_bias,
    check_simulated_law,
    check_thin_levels,
    check_unadjusted,
)
from panelmpl._checks.censoring import check_censoring
from panelmpl._checks.estimates import (
    check_convergence,
    check_few_events,
    check_few_groups,
    check_separation,
)
from panelmpl._checks.exogeneity import check_attrition, check_feedback, check_own_trends
from panelmpl._checks.information_matrix import (
    check_dependence,
    check_dispersion,
    check_survival_pairs,
)
from panelmpl._checks.missingness import check_dropout, check_missingness
from panelmpl._checks.normal_law import check_normal_law
from panelmpl._checks.persistence import check_persistence
from panelmpl._checks.proportional_hazards import check_proportional_hazards
from panelmpl._checks.shifted_response import check_shifted_response
from panelmpl._checks.single_event import check_single_event
from panelmpl._checks.staggered import check_staggered
from panelmpl._checks.survival_law import check_survival_law
from panelmpl._estimators.fit import Fit as Fit

# In the order in which the user hears of them.
_CHECKS = {
    "convergence": check_convergence,
    "finite missingness model": check_separation,
    "outcome that happens once": check_single_event,
    "response among the covariates": check_shifted_response,
    "attrition": check_attrition,
    "staggered treatment": check_staggered,
    "feedback": check_feedback,
    "missingness model": check_missingness,
    "dropout": check_dropout,
    "undue influence": check_influence,
    "remaining bias": check_remaining_bias,
    "simulated bias": check_simulated_law,
    "absorbed levels": check_thin_levels,
    "own trends": check_own_trends,
    "persistent shocks": check_persistence,
    "normal intercepts": check_normal_law,
    "survival law": check_survival_law,
    "proportional hazards": check_proportional_hazards,
    "unadjusted clusters": check_unadjusted,
    "censoring": check_censoring,
    "dispersion": check_dispersion,
    "dependence": check_dependence,
    "survival pairs": check_survival_pairs,
    "few events": check_few_events,
    "few groups": check_few_groups,
}


def run_checks(case: Case) -> list[Verdict]:
    return [
        replace(verdict, check=name)
        for name, check in _CHECKS.items()
        for verdict in case.verdicts(check)
    ]
