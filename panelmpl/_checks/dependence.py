"""Check errors that take a cluster's rows as independent against the sandwich over clusters."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from panelmpl._arrays import Array
from panelmpl._checks import dispersion
from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.few_groups import FEWEST_GROUPS
from panelmpl._checks.serial import serial_inflation
from panelmpl._engine.optimiser.curvature import Curvature
from panelmpl._estimators.base import Correction
from panelmpl._estimators.covariance import errors_from
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.profile import FixedEffectsLikelihood
from panelmpl._layout.levels import Levels

_SCREENED_ROWS, _SCREENED_CLUSTERS = 60_000, 200
_FEW_CLUSTERS = 100
# Of the tests by cluster and by row.
_LEVEL, _SERIAL_LEVEL = 0.005, 0.001
# With errors too small by these factors, a 95% interval covers 88% and 93%.
_MATTERS, _SHOWS = 1.25, 1.08


def check(case: Case) -> Iterator[Verdict]:
    fit, description = case.fit, case.layout.description
    # In short clusters plain ML's scores exceed its Hessian even if the rows are independent.
    is_biased = not case.layout.family.has_unbiased_profile
    if case.likelihood is None or (case.estimator.correction is Correction.NONE and is_biased):
        return
    if fit.options.is_robust and not fit.counts.has_errors_by_row:
        return
    if not fit.converged or fit.counts.n_clusters < 2 or case.fails(dispersion.check):
        return
    factors, is_clear, pvalues = _shortfall(case)
    names = description.names[description.shown]
    verdict = Verdict(term=names[pvalues.argmin()], pvalue=len(pvalues) * pvalues.min())
    if not (is_clear & (factors > _MATTERS)).any():
        yield verdict
        return
    slopes = factors[: len(description.design) - description.n_hidden]
    worst = slopes.argmax() if (slopes > _SHOWS).any() else (factors * is_clear).argmax()
    remedy = "Use cov_type='cluster'."
    if case.fit.counts.n_clusters < FEWEST_GROUPS:
        remedy = "The clusters are too few to give better ones."
    yield replace(verdict, term=names[worst]).failing(
        Kind.OVERDISPERSION,
        f"The standard errors are too small: that of {names[worst]!r} should be about "
        f"{factors[worst]:.1f} times as large, as when a cluster's rows are dependent.",
        remedy,
    )


@np.errstate(all="ignore")
def _shortfall(case: Case) -> tuple[Array, Array, Array]:
    """Return the factor by which each error is too small, and whether that is beyond chance.

    Also return the p-values of the test by cluster.
    """
    fit, own = case.fit, case.layout.description.of_interest
    k = own.stop - own.start
    level, serial = _LEVEL / k, np.ones(k)
    if fit.counts.n_clusters < _FEW_CLUSTERS and isinstance(
        case.likelihood, FixedEffectsLikelihood
    ):
        slopes = serial_inflation(case.layout, case.likelihood.top, _SERIAL_LEVEL)
        serial[: len(slopes) - own.start] = slopes[own]
    ratios, noise = _screen(case)
    # The sandwich's own scores are costly, so they only confirm a suspicion.
    if not (fit.options.is_robust or (ratios > _MATTERS**2).any()):
        return np.sqrt(serial), serial > 1, _pvalues(ratios, noise, np.full(k, np.inf))
    robust = _by_cluster(case)
    ratios = np.nan_to_num((robust.bse / fit.bse)[own] ** 2 / case.layout.magnification)
    df = robust.degrees_of_freedom(np.eye(len(fit.params))[own])
    pvalues = _pvalues(ratios, noise, df)
    is_clear = pvalues < level
    factors = np.sqrt(np.where(is_clear | (serial == 1), ratios, serial))
    return factors, is_clear | (serial > 1), pvalues


def _by_cluster(case: Case) -> Fit:
    """Return the same estimates, with sandwich errors over the clusters."""
    assert case.solution.likelihood is not None
    task = replace(case.task, options=replace(case.task.options.plain, cov_type="cluster"))
    errors = errors_from(
        case.method.functions(task, case.solution.likelihood), task.data, task.options
    )
    return replace(case.fit, covariance=errors.covariance, leverages=errors.leverages)


def _pvalues(ratios: Array, noise: Array, df: Array) -> Array:
    by_many, by_few = special.ndtr(-np.log(ratios) / noise), special.chdtrc(df, df * ratios)
    return np.nan_to_num(np.where(np.isfinite(df), by_few, by_many), nan=1.0)


def _screen(case: Case) -> tuple[Array, Array]:
    """Return each variance from the clusters' own scores over the Hessian's, and its noise."""
    layout, likelihood, description = case.layout, case.likelihood, case.layout.description
    assert likelihood is not None
    if isinstance(likelihood, FixedEffectsLikelihood):
        codes, free = description.informative, likelihood.free
    else:
        codes, free = Levels.of(layout).codes, np.eye(len(likelihood.top.x))
    bread = Curvature.of(likelihood.top.hessian, free, description.nobs).covariance
    lines = (layout.to_params @ bread[: layout.panel.n_params])[description.of_interest]

    clusters = likelihood.objective.panel.clusters
    chosen = clusters.thinned(max(_SCREENED_ROWS, int(_SCREENED_CLUSTERS * clusters.sizes.mean())))
    part, repeats = likelihood.objective.scored_on(chosen, likelihood.top), layout.repeats(codes)
    repeats = np.ones(chosen.sum()) if repeats is None else repeats[chosen]
    squares = (lines @ part.scores / repeats) ** 2
    robust, plain = squares @ repeats, (lines @ -part.hessian * lines).sum(axis=1)
    noise = np.sqrt((squares - robust[:, None] / repeats.sum()) ** 2 @ repeats)
    return robust / plain, noise / robust
