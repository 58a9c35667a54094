"""What the record of any method's fit has to tell the user."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import stats

from panelmpl._errors import listing
from panelmpl._estimators.covariance import Errors, EstimatingFunctions
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.fit import Fit
from panelmpl._families.missingness import PRIOR_SD
from panelmpl._layout.data import Data
from panelmpl._layout.description import Description
from panelmpl._layout.setup import Setup


def remarks(setup: Setup, fit: Fit) -> Iterator[Finding]:
    description = setup.description
    if setup.family.has_dropout and not description.estimates_gamma2:
        yield Finding(
            "Dropout is taken to be at random given the last response. Use sensitivity() to see "
            "what depends on that."
        )
    if setup.family.has_dropout and description.categories:
        yield Finding(
            "In the dropout model the categories are evenly spaced, from 0 for the lowest to 1 for "
            "the highest."
        )
    for marks in (own.from_controls for own in fit.leverages if own.from_controls is not None):
        yield Finding(
            f"A single treated cluster or group fixes {listing(np.array(description.names)[marks])}"
            ". Its variance is taken to be like that of the controls."
        )
    if "Recurrent events" in description.tallies and not fit.options.is_robust:
        yield Finding(
            "These errors take a subject's recurrent events as independent. By default they allow "
            "for dependence if subjects= is given."
        )
    if is_at_an_end(fit, description):
        spared = f"{description.specification.response} = {int(fit.limits[-1] < 0)}"
        if description.categories:
            spared = f"any but the {'lowest' if fit.limits[-1] < 0 else 'highest'} category"
        yield Finding(
            f"{description.names[-1]} is {fit.limits[-1]}: the data are fitted best if a row with "
            f"{spared} is never missing. The other errors take that as known."
        )


def is_at_an_end(fit: Fit, description: Description) -> bool:
    """Say whether the only divergence is that of gamma2, alone or with an intercept."""
    if not (
        description.estimates_gamma2 and fit.divergence.shape[1] == 1 and np.isinf(fit.limits[-1])
    ):
        return False
    limits = zip(description.all_columns, np.delete(fit.limits, description.scalars), strict=False)
    others = [column for column, limit in limits if limit]
    return all(np.ndim(piece) == 1 for column in others for piece in column.pieces.values())


_PRIOR_SHARE_THAT_MATTERS = 0.1


def gamma2_findings(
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
        if (variance := own.covariance[-1, -1] - functions.prior[-1, -1]) > 0:
            z = fit.params[-1] / np.sqrt(variance)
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
