"""Check that the missingness model has finite estimates."""

from collections.abc import Iterator

import numpy as np

from panelmpl._checks.base import Case, Verdict
from panelmpl._errors import listing
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.remarks import is_at_an_end


def check(case: Case) -> Iterator[Verdict]:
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
