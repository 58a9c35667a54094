"""Check that sandwich errors have groups enough to measure any variance at all."""

from collections.abc import Iterator

import numpy as np

from panelmpl._checks.base import Case, Verdict
from panelmpl._errors import listing
from panelmpl._estimators.findings import Kind

FEWEST_GROUPS = 3


def check(case: Case) -> Iterator[Verdict]:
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
