"""What the record of any method's fit has to tell the user."""

from collections.abc import Iterator

import numpy as np

from panelmpl._estimators.findings import Finding
from panelmpl._estimators.fit import Fit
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
