"""What the methods that give gamma2 a prior say about it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import stats

from panelmpl._estimators.covariance import Errors, EstimatingFunctions
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.fit import Fit
from panelmpl._families.missingness import PRIOR_SD
from panelmpl._layout.data import Data

_PRIOR_SHARE_THAT_MATTERS = 0.1


def findings(
    data: Data,
    fit: Fit,
    functions: EstimatingFunctions,
    caveat: str = "",
    errors: Errors | None = None,
) -> Iterator[Finding]:
    """`functions` are those of the method that gave gamma2. It may have had other `errors`."""
    description, missingness = data.description, data.family.missingness
    assert missingness is not None and functions.prior is not None
    inverse_information = functions.bread[-1, len(fit.params) - 1]
    name, share = description.names[-1], min(inverse_information / PRIOR_SD**2, 1.0)
    sentences = []
    if description.hides_gamma2:
        yield Finding(
            f"The response is too rare for a test of {name} = 0, or for its error to be trusted: "
            "the missing rows could hide most events. Report sensitivity() over plausible values.",
            Kind.WEAK_IDENTIFICATION if abs(fit.params[-1]) > 2 * fit.bse[-1] else Kind.NOTE,
        )
        return
    if description.has_missingness_intercept:
        own = (
            fit
            if errors is None
            else replace(fit, covariance=errors.covariance, leverages=errors.leverages)
        )
        # The test leaves out the spread of the prior.
        z = fit.params[-1] / np.sqrt(own.covariance[-1, -1] - functions.prior[-1, -1])
        (df,) = own.degrees_of_freedom(np.eye(len(fit.params))[-1:])
        sentences.append(
            f"Test of {name} = 0 ({missingness.ignorable}): "
            f"p = {2 * stats.t.sf(abs(z), df):.3f}.{caveat}"
        )
    if share > _PRIOR_SHARE_THAT_MATTERS:
        sentences.append(
            f"The data say little about {name}: its prior (normal, mean 0, SD {PRIOR_SD:g}) gives "
            f"{share:.0%} of its precision. Use sensitivity() to see what depends on it."
        )
    if sentences:
        yield Finding(" ".join(sentences))
