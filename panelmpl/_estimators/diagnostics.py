"""The findings that any method can have."""

from collections.abc import Iterator

import numpy as np

from panelmpl._errors import listing
from panelmpl._estimators.conditional.misfit import missingness_misfits
from panelmpl._estimators.dropout_check import dropout_findings
from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.shifted_response import shift_findings
from panelmpl._layout.description import Description
from panelmpl._layout.layout import Layout
from panelmpl._layout.setup import Setup


def diagnose(layout: Layout, fit: Fit) -> Iterator[Finding]:
    description = layout.description
    if not fit.converged:
        yield Finding(
            f"The fit did not converge (maxiter={fit.options.maxiter}), so these are not "
            "estimates. Raise maxiter, pass start_params, or simplify the formula.",
            Kind.NOT_CONVERGED,
        )
    if fit.limits.any() and not _is_at_an_end(fit, description):
        yield Finding(
            "The missingness model has no finite estimate for "
            f"{listing(np.array(description.names)[fit.limits != 0])}: some rows are always or "
            "never missing. That does not harm the response model. Simplify missing_formula.",
            Kind.SEPARATION,
        )
    yield from shift_findings(layout)
    if missingness_misfits(layout):
        yield _misfit(description)
    if layout.family.models_missingness and not layout.family.has_dropout:
        yield from dropout_findings(layout)


def remarks(setup: Setup, fit: Fit) -> Iterator[Finding]:
    description = setup.description
    if setup.family.has_dropout and not description.estimates_gamma2:
        yield Finding(
            "Dropout is taken to be at random given the last response. Use sensitivity() to see "
            "what depends on that."
        )
    if _is_at_an_end(fit, description):
        spared = f"{description.specification.response} = {int(fit.limits[-1] < 0)}"
        yield Finding(
            f"{description.names[-1]} is {fit.limits[-1]}: the data are fitted best if a row with "
            f"{spared} is never missing. The other errors take that as known."
        )


def _is_at_an_end(fit: Fit, description: Description) -> bool:
    """Say whether the only divergence is that of gamma2, alone or with an intercept."""
    if not (
        description.estimates_gamma2 and fit.divergence.shape[1] == 1 and np.isinf(fit.limits[-1])
    ):
        return False
    limits = zip(description.all_columns, fit.limits, strict=False)
    others = [column for column, limit in limits if limit]
    return all(np.ndim(piece) == 1 for column in others for piece in column.pieces.values())


def _misfit(description: Description) -> Finding:
    spec = description.specification
    wanted = [term for term in [*(spec.missing_terms or []), *spec.terms] if term]
    advice = " + ".join(dict.fromkeys(":".join(term) for term in wanted))
    has_intercept = description.has_missingness_intercept
    cause = "It lacks a covariate of the response model" if has_intercept else "It has no intercept"
    return Finding(
        "The missingness model does not fit the data, which can bias every estimate badly. "
        f"{cause}. Pass missing_formula={advice!r}, which has an intercept, and add what else "
        "drives missingness. Fit that with method='mcmpl', or in many short clusters with "
        "method='orthogonal'.",
        Kind.MISFIT,
    )
