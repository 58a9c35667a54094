"""Check that every maximisation reached its top."""

from collections.abc import Iterator

from panelmpl._checks.base import Case, Verdict
from panelmpl._estimators.findings import Kind


def check(case: Case) -> Iterator[Verdict]:
    if case.fit.converged:
        yield Verdict()
        return
    yield Verdict(
        Kind.NOT_CONVERGED,
        f"The fit did not converge (maxiter={case.fit.options.maxiter}), so these are not "
        "estimates.",
        "Raise maxiter, pass start_params, or simplify the formula.",
    )
