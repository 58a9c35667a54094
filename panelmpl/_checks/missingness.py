"""Tests of the model of missingness, which hold whatever the response model."""

from collections.abc import Iterator

import numpy as np
from scipy import optimize, stats
from scipy.special import expit

from panelmpl._arrays import Array, Mask
from panelmpl._checks.base import Case, Verdict
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._estimators.conditional.missingness import MissingnessEquations, pooled_logit
from panelmpl._estimators.findings import Kind
from panelmpl._input.formulas.design import build
from panelmpl._layout.in_time import visit_numbers
from panelmpl._layout.layout import Layout
from panelmpl._layout.rank import compress, independent_columns

# Only a plain misfit should interrupt the user.
_LEVEL = 0.001
_MOST_ROWS = 30_000


def check_missingness(case: Case) -> Iterator[Verdict]:
    """A test of the missingness model that holds whatever the response model."""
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


# Only what is plain should interrupt the user: beyond chance, and large.
_CRITICAL = float(stats.norm.isf(0.0005))
_MOST_RETURNS = 0.25
_LEAST_LOG_ODDS = 0.2
_MOST_ROWS_FOR_DROPOUT = 30_000


def check_dropout(case: Case) -> Iterator[Verdict]:
    """Look for dropout in data whose visits are taken to be missed independently."""
    layout = case.layout
    if not layout.family.models_missingness or layout.family.has_dropout:
        return
    if "dropout" not in layout.memo:
        layout.memo["dropout"] = _sign_of_dropout(layout)
    sign, z = layout.memo["dropout"]
    verdict = Verdict(pvalue=2 * stats.norm.sf(z))
    if sign:
        verdict = verdict.failing(
            Kind.DROPOUT,
            f"{sign}, but this model takes each visit as missed independently, which can bias "
            "trends in time badly.",
            "Fit PanelLogitDropout or PanelProbitDropout, with time=.",
        )
    yield verdict


def _sign_of_dropout(layout: Layout) -> tuple[str, float]:
    """Return the sign, if there is one, and the size of the last statistic."""
    sample = layout.sample
    rows, clusters, _ = layout.coded_clusters(_MOST_ROWS_FOR_DROPOUT)
    cluster = clusters.owners
    rows = rows[np.lexsort((visit_numbers(sample, rows, clusters)[0], cluster))]
    response, place = sample.response[rows], clusters.places
    missed, has_next = np.isnan(response), place + 1 < clusters.spread(clusters.sizes)
    covariates = build(layout.description.all_columns, sample.values, rows)

    last_seen = clusters.spread(clusters.max(np.where(missed, -1, place)))
    returns = (place < last_seen)[missed & has_next]
    if len(returns) and returns.mean() < _MOST_RETURNS:
        z, _ = _score_test(missed, 1.0 * np.roll(missed, 1), covariates, place > 0, clusters)
        if z > _CRITICAL:
            return "Subjects who miss a visit seldom come back", z

    # Through the intercept, a miss goes with the next response as much as with the last one.
    fitted = expit(pooled_logit(response == 1, ~missed, _basis(covariates), 0.0))
    residuals = np.where(missed, 0.0, response - fitted)
    last, following = np.roll(residuals, 1), np.roll(residuals, -1)
    controls = np.vstack([covariates, last + following])
    z, effect = _score_test(missed, last - following, controls, (place > 0) & has_next, clusters)
    is_plain = abs(z) > _CRITICAL and abs(effect) > _LEAST_LOG_ODDS
    return "Missing a visit depends on the last response" * bool(is_plain), abs(z)


def _score_test(
    missed: Mask, added: Array, controls: Array, used: Mask, clusters: Clusters
) -> tuple[float, float]:
    """Return the cluster-robust z of one more term in a logit of `missed`, and its rough size."""
    if not 0 < missed[used].sum() < used.sum():
        return 0.0, 0.0
    basis, outcome, added = _basis(controls[:, used]), missed[used], added[used]
    fitted = expit(pooled_logit(outcome, 1.0, basis, 0.0))
    weight = fitted * (1 - fitted)
    added = (
        added
        - np.linalg.lstsq((basis * weight) @ basis.T, basis @ (weight * added), rcond=None)[0]
        @ basis
    )
    scores = np.zeros(len(used))
    scores[used] = (outcome - fitted) * added
    information, spread = float(weight @ added**2), float(np.linalg.norm(clusters.sum(scores)))
    if information < 1:
        return 0.0, 0.0
    return scores.sum() / spread, scores.sum() / information


def _basis(columns: Array) -> Array:
    lines = np.vstack([np.ones(columns.shape[1]), columns - columns.mean(axis=1, keepdims=True)])
    noise = 1e-9 * np.append(1.0, np.abs(columns).max(axis=1))
    kept, whitening = independent_columns(compress(lines), noise, np.ones(len(lines), dtype=bool))
    return np.asarray(whitening @ lines[kept])
