"""The bias that the modified profile likelihood leaves."""

from collections.abc import Iterator

import numpy as np

from panelmpl._estimators.findings import Finding
from panelmpl._estimators.fit import Fit
from panelmpl._layout.setup import Setup

# A bias of this many standard errors takes 95% coverage down to about 91%.
_BIAS_THAT_MATTERS = 0.6


def bias_findings(setup: Setup, fit: Fit) -> Iterator[Finding]:
    """The correction is of order 1/T, and what it leaves of order 1/T^2."""
    description = setup.description
    k, size = description.n_response_params, description.n_observed / len(description.informative)
    guess = setup.family.bias_factor * np.abs(fit.params - fit.ml_params)[:k] / size / fit.bse[:k]
    if (guess > _BIAS_THAT_MATTERS).any():
        remedy = "method='conditional'" if setup.family.has_sufficient_total else "bootstrap()"
        yield Finding(f"With N/T this large, remaining bias may matter: use {remedy}.")
