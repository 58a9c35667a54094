"""Checks that the estimates exist, and that they rest on enough data for their errors."""

from collections.abc import Iterator

import numpy as np

from panelmpl._checks.base import Case, Verdict
from panelmpl._errors import listing
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.remarks import is_at_an_end
from panelmpl._families.survival.failure_time import law_of


def check_convergence(case: Case) -> Iterator[Verdict]:
    """Check that every maximisation reached its top."""
    if case.fit.converged:
        yield Verdict()
        return
    yield Verdict(
        Kind.NOT_CONVERGED,
        f"The fit did not converge (maxiter={case.fit.options.maxiter}), so these are not "
        "estimates.",
        "Raise maxiter, pass start_params, or simplify the formula.",
    )


def check_separation(case: Case) -> Iterator[Verdict]:
    """Check that the missingness model has finite estimates."""
    fit, description = case.fit, case.layout.description
    if fit.limits.any() and not is_at_an_end(fit, description):
        yield Verdict(
            Kind.NOTE,
            "The missingness model has no finite estimate for "
            f"{listing(np.array(description.names)[fit.limits != 0])}: some rows are always or "
            "never missing. That does not harm the response model.",
        )
    elif case.layout.family.models_missingness:
        yield Verdict()


# A normal spread has this relative error on 22 degrees of freedom. Its interval then covers 91%.
_ROUGHEST = 0.15


def check_few_events(case: Case) -> Iterator[Verdict]:
    """A spread that rests on few events is skewed, and when it is too low so is every error."""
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


FEWEST_GROUPS = 3


def check_few_groups(case: Case) -> Iterator[Verdict]:
    """Check that sandwich errors have groups enough to measure any variance at all."""
    fit, description = case.fit, case.layout.description
    if not (fit.converged and (fit.options.is_robust or case.likelihood is None or fit.leverages)):
        return
    own, count = description.of_interest, fit.counts.n_nests or fit.counts.n_clusters
    unit = "cluster" if fit.counts.n_nests is None else "group"
    unit = "row" if fit.counts.has_errors_by_row else unit
    contrasts = np.eye(len(fit.params))[own]
    alone = np.any([leverage.rests_on_one_group(contrasts) for leverage in fit.leverages], axis=0)
    if alone.any():
        names = listing(np.array(description.names[own])[alone])
        cause = f"a single {unit} fixes {names}, as when only one is treated"
    elif fit.leverages and fit.options.is_robust and count < FEWEST_GROUPS:
        cause = f"there are only {count} {unit}s"
    else:
        yield Verdict()
        return
    yield Verdict(
        Kind.FEW_GROUPS,
        f"The {unit}s are too few for sandwich errors: {cause}. Such an error cannot be trusted.",
        "Report the estimate without one.",
    )
