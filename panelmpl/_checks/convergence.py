"""Check that every maximisation reached its top."""

from collections.abc import Iterator

from panelmpl._checks.base import Case, Verdict
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.fit import Fit


def check(case: Case) -> Iterator[Verdict]:
    yield verdict_on(case.fit)


def verdict_on(fit: Fit) -> Verdict:
    if fit.converged:
        return Verdict()
    return Verdict(
        Kind.NOT_CONVERGED,
        f"The fit did not converge (maxiter={fit.options.maxiter}), so these are not estimates.",
        "Raise maxiter, pass start_params, or simplify the formula.",
    )
