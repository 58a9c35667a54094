"""Check that sandwich errors have groups enough to measure any variance at all."""

from collections.abc import Iterator

import numpy as np

from panelmpl._checks.base import Case, Remedy, Verdict
from panelmpl._errors import listing
from panelmpl._estimators.findings import Kind

_FEWEST_GROUPS = 3


def check(case: Case) -> Iterator[Verdict]:
    fit, description = case.fit, case.layout.description
    if not (fit.converged and (fit.options.is_robust or case.likelihood is None or fit.leverages)):
        return
    own, count = description.of_interest, fit.counts.n_nests or fit.counts.n_clusters
    unit = "cluster" if fit.counts.n_nests is None else "group"
    contrasts = np.eye(len(fit.params))[own]
    alone = np.any([leverage.rests_on_one_group(contrasts) for leverage in fit.leverages], axis=0)
    if alone.any():
        names = listing(np.array(description.names[own])[alone])
        cause = f"a single {unit} fixes {names}, as when only one is treated"
    elif fit.leverages and fit.options.is_robust and count < _FEWEST_GROUPS:
        cause = f"there are only {count} {unit}s"
    else:
        yield Verdict()
        return
    if fit.counts.n_nests is not None:
        advice = "Take errors over smaller groups, such as the clusters, if those are independent."
    elif case.likelihood is not None:
        advice = "Use cov_type='nonrobust' if a cluster's rows are independent."
    else:
        advice = "Leave the term out, or merge it with another."
    yield Verdict(
        Kind.FEW_GROUPS,
        f"The {unit}s are too few for sandwich errors: {cause}. Such an error cannot be trusted.",
        Remedy(f"{advice} Otherwise report the estimate without one, or find more {unit}s."),
    )
