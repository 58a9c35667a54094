"""A test of the missingness model that holds whatever the response model."""

from collections.abc import Iterator

import numpy as np
from scipy import optimize, stats

from panelmpl._arrays import Array
from panelmpl._checks.base import Case, Verdict
from panelmpl._estimators.conditional.equations import MissingnessEquations
from panelmpl._estimators.findings import Kind
from panelmpl._layout.layout import Layout

# Only a plain misfit should interrupt the user.
_LEVEL = 0.001
_MOST_ROWS = 30_000


def check(case: Case) -> Iterator[Verdict]:
    if (pvalue := _pvalue(case.layout)) is None:
        return
    if not pvalue < _LEVEL:
        yield Verdict(pvalue=pvalue)
        return
    description, spec = case.layout.description, case.layout.description.specification
    wanted = [term for term in [*(spec.missing_terms or []), *spec.terms] if term]
    formula = " + ".join(dict.fromkeys(":".join(term) for term in wanted))
    has_intercept = description.has_missingness_intercept
    cause = "It lacks a covariate of the response model" if has_intercept else "It has no intercept"
    yield Verdict(
        Kind.MISFIT,
        "The missingness model does not fit the data, which can bias every estimate badly. "
        f"{cause}.",
        f"Pass missing_formula={formula!r}.",
        pvalue=pvalue,
    )


def missingness_misfits(layout: Layout) -> bool:
    return (pvalue := _pvalue(layout)) is not None and pvalue < _LEVEL


def _pvalue(layout: Layout) -> float | None:
    """The equations hold only where visits are missed independently."""
    if not layout.family.models_missingness or layout.family.has_dropout:
        return None
    if "misfit" not in layout.memo:
        equations, _ = MissingnessEquations.of(layout, _MOST_ROWS)
        layout.memo["misfit"] = _test(equations) if equations.y.missing.any() else np.nan
    return float(layout.memo["misfit"])


def _test(equations: MissingnessEquations) -> float:
    """Test that some gamma2 balances the equations of a constant and of each covariate.

    Under a correct model these extra equations hold too, so the least score statistic
    over gamma2 is chi-squared on their number. The search ends, with no p-value, at a gamma2
    that passes.
    """
    extra = _outside_span(np.vstack([np.ones(equations.clusters.n_rows), equations.x]), equations.z)
    if not len(extra):
        return np.nan
    instruments = np.vstack([equations.guess, extra])
    critical = stats.chi2.isf(_LEVEL, len(extra))
    tried = []
    for solution in equations.walk():
        tried.append((equations.statistic(solution, instruments), solution))
        if tried[-1][0] < critical:
            return np.nan
    best = min(tried, key=lambda pair: pair[0])[1]
    refined = optimize.minimize_scalar(
        lambda gamma2: equations.statistic(equations.solve(gamma2, best), instruments),
        bounds=(best.gamma2 - 1.5, best.gamma2 + 1.5),
        options={"xatol": 1e-3},
    )
    return float(stats.chi2.sf(refined.fun, len(extra)))


def _outside_span(candidates: Array, columns: Array) -> Array:
    """Return a basis of what `candidates` add to `columns`."""
    rest = candidates - np.linalg.lstsq(columns.T, candidates.T, rcond=None)[0].T @ columns
    sizes, axes = np.linalg.eigh(rest @ rest.T / rest.shape[1])
    basis: Array = axes[:, sizes > 1e-8].T @ rest
    return basis
