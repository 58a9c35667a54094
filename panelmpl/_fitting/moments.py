"""Fit, and check, a missingness model by its estimating equations."""

import numpy as np
from scipy import stats

from panelmpl._arrays import Integers
from panelmpl._conditional.estimator import solve_jointly
from panelmpl._conditional.misfit import misfits
from panelmpl._conditional.missingness import MissingnessEquations
from panelmpl._engine.newton import Settings
from panelmpl._engine.scan import FAR
from panelmpl._fitting.fit import Fit, Intercepts, Options, find_limits, sandwich
from panelmpl._fitting.layout import Layout, sort_into_clusters
from panelmpl._input.design import build
from panelmpl._input.sample import Sample

_MISFIT_ROWS = 30_000
_WEAK_ERROR = 1.0
WEAKLY_IDENTIFIED = "is too weakly identified to trust"


def missingness_equations(
    sample: Sample, layout: Layout, max_rows: int | None = None
) -> tuple[MissingnessEquations, Integers]:
    """Return the equations on all clusters, and those clusters' codes."""
    description, tails = layout.description, layout.problem.tails
    assert description.missing_design is not None and tails is not None
    rows, clusters, _ = sort_into_clusters(sample, np.flatnonzero(sample.modelled))
    if max_rows is not None and len(clusters) > 1000:
        rows = rows[clusters.select(clusters.thinned(max_rows))[1]]
    own = slice(len(description.design), -1)
    z = layout.to_params[own, own].T @ build(description.missing_design, sample.values, rows)
    # A level seen only in dropped clusters has no coefficient.
    coded = ~np.isnan(z).any(axis=0)
    rows, clusters, codes = sort_into_clusters(sample, rows[coded])
    x = np.nan_to_num(build(description.design, sample.values, rows))
    x -= x.mean(axis=1, keepdims=True)
    x /= np.maximum(x.std(axis=1, keepdims=True), 1e-300)
    response = sample.response[rows]
    y = np.array([response == 0, response == 1, np.isnan(response)], dtype=float)
    constant = None if tails.up is None else -tails.up[own]
    return MissingnessEquations(y, x, z[:, coded], sample.offset[rows], clusters, constant), codes


def missingness_misfits(sample: Sample, layout: Layout) -> bool:
    equations, _ = missingness_equations(sample, layout, _MISFIT_ROWS)
    return bool(equations.y[2].any()) and misfits(equations)


def fit_moments(
    sample: Sample,
    layout: Layout,
    options: Options,
    settings: Settings,
    gamma2: float | None = None,
) -> Fit:
    """Fit the conditional estimator, holding gamma2 if it is given."""
    description, problem = layout.description, layout.problem
    assert problem.tails is not None
    equations, codes = missingness_equations(sample, layout)
    settings.report("solving the missingness equations")
    roots = equations.roots() if gamma2 is None else [equations.solve(gamma2, rough=False)]
    informative = description.limits[codes] == 0
    joint = solve_jointly(
        problem.panel, equations, roots[0], informative, gamma2 is not None, settings
    )
    at_end = gamma2 is None and abs(roots[0].gamma2) == FAR
    ray = problem.tails.ray(roots[0].gamma2) if at_end else None
    limits, escapes = find_limits(layout, joint.x, joint.flat, ray)
    covariance = sandwich(joint.influence, None if options.nests is None else options.nests[codes])
    fit = Fit(
        options=options,
        params=layout.to_params @ joint.x,
        limits=limits,
        escapes=escapes,
        covariance=layout.to_params @ covariance @ layout.to_params.T,
        llf=np.nan,
        ml_params=np.full(len(joint.x), np.nan),
        ml_llf=np.nan,
        converged=joint.converged,
        iterations=joint.iterations,
        intercepts=Intercepts.at(problem.profile()(joint.x), layout),
    )
    fit.notes.append(
        f"The missingness model uses all {len(codes)} clusters, constant ones too. "
        "Errors are the sandwich over clusters."
    )
    if gamma2 is None:
        fit.notes.append(_test_of_mcar(fit, description.names[-1], equations, len(roots)))
    return fit


def _test_of_mcar(fit: Fit, name: str, equations: MissingnessEquations, n_roots: int) -> str:
    error = fit.bse[-1]
    if n_roots == 1 and error <= _WEAK_ERROR:
        pvalue = 2 * stats.norm.sf(abs(fit.params[-1] / error))
        return f"Wald test of {name} = 0 (missing completely at random): p = {pvalue:.3f}."
    why = (
        "its standard error is over 1"
        if np.isfinite(error)
        else "its equation has no finite solution"
    )
    why = "its equation has several solutions" if n_roots > 1 else why
    # The score test keeps its level however weak the instrument is.
    pvalue = stats.chi2.sf(equations.statistic(equations.solve(0.0), equations.guess[None]), 1)
    return (
        f"{name} {WEAKLY_IDENTIFIED}: {why}. Use sensitivity() to see how the other estimates "
        f"depend on it. Score test of {name} = 0 (missing completely at random): p = {pvalue:.3f}."
    )
