"""Information matrix tests: whether the scores vary as much as the Hessian says, and no more."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from panelmpl._arrays import Array, Integers
from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.bias import check_remaining_bias, use
from panelmpl._checks.estimates import FEWEST_GROUPS
from panelmpl._engine.newton import Curvature
from panelmpl._engine.objective import Point
from panelmpl._estimators.base import Correction
from panelmpl._estimators.covariance import errors_from
from panelmpl._estimators.debiased import Debiased
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.profile import FixedEffectsLikelihood
from panelmpl._estimators.simulated_bias import needs_inflation
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import Levels

# Measure how a row's score follows the last one's.
#
# Few clusters say little about their own variance, but their rows can show dependence plainly.


# Rows that were sorted by their response would seem dependent.
_MOST_SORTED = 0.9
_MOST_PERSISTENT = 0.8


def serial_inflation(layout: Layout, point: Point, level: float) -> Array:
    """Return the factor by which each slope's variance grows; one if that may be chance.

    The scores and the covariates are each taken as a first-order autoregression.
    """
    panel, clusters = layout.panel, layout.panel.clusters
    (now, last), first = _neighbours(layout), panel.indices[0]
    factors = np.ones(len(first.columns))
    if _are_sorted(layout, now, last):
        return factors

    d = layout.family.two_derivatives(panel.y, panel.values(point.x, point.intercepts))
    weights = np.abs(d[0, 0]) + np.full(clusters.n_rows, 1e-300)
    # Large clusters must not drown the others, nor a cluster's level pass for dependence.
    scale = clusters.spread(clusters.sum(d[0,] ** 2) / np.maximum(clusters.sizes - 1, 1)) + 1e-300
    scores, shares = d[0,] / np.sqrt(scale), weights / clusters.spread(clusters.mean(weights))
    terms = scores[now] * scores[last]
    terms += (shares / clusters.spread(clusters.sizes))[now] * shares[last]
    if not terms.sum() > -special.ndtri(level) * np.linalg.norm(terms):
        return factors

    slopes = layout.to_params[first.parameters, first.parameters]
    columns = np.sqrt(weights) * (
        first.columns + panel.effects.on_rows(point.drift[first.parameters])
    )
    lines = slopes @ np.linalg.pinv(columns @ columns.T) @ columns
    persistence = (lines[:, now] * lines[:, last]).sum(axis=1) / (lines**2).sum(axis=1)
    product = (terms.mean() * persistence).clip(0, _MOST_PERSISTENT)
    return np.asarray((1 + product) / (1 - product))


def is_sorted_by_response(layout: Layout) -> bool:
    return _are_sorted(layout, *_neighbours(layout))


def _are_sorted(layout: Layout, now: Integers, last: Integers) -> bool:
    response = layout.sample.response[layout.rows]
    rises, falls = (response[now] > response[last]).sum(), (response[now] < response[last]).sum()
    return bool(max(rises, falls) >= _MOST_SORTED * (rises + falls))


def _neighbours(layout: Layout) -> tuple[Integers, Integers]:
    """Return rows, and those before them: by `time`, the first absorbed set, or as they came."""
    sample, clusters = layout.sample, layout.panel.clusters
    sets = (codes for codes, _ in sample.given_sets)
    times = next(sets, None) if sample.periods is None else sample.periods
    order = np.lexsort((layout.rows if times is None else times[layout.rows], clusters.owners))
    later = np.flatnonzero(clusters.places)
    return order[later], order[later - 1]


# Only what is plain, and matters, should interrupt the user.
_LEVEL, _MATTERS = 0.001, 1.2
# With fewer trials in a row, Pearson's statistic is not centred on its degrees of freedom.
_FEWEST_TRIALS = 10
_REMEDY = "Leave cov_type out, for sandwich errors."


def check_dispersion(case: Case) -> Iterator[Verdict]:
    """Check that counts vary as much as the Poisson or the binomial model says, and no more."""
    layout, fit = case.layout, case.fit
    family, description = layout.family, layout.description
    is_grouped = description.n_observed >= _FEWEST_TRIALS * description.nobs
    if not (family.has_unbiased_profile or is_grouped):
        return
    if case.likelihood is None or case.estimator.integrates_levels:
        return
    if fit.options.is_robust or not fit.converged:
        return
    response = layout.sample.response[layout.rows]
    if family.is_quasi_likelihood(response):
        yield Verdict(
            Kind.OVERDISPERSION,
            "The response is not a count, so errors from the Hessian mean nothing.",
            _REMEDY,
        )
        return
    dispersion, pvalue = _dispersion(layout, case.likelihood.top)
    verdict = Verdict(pvalue=pvalue)
    if pvalue < _LEVEL and dispersion > _MATTERS:
        verdict = verdict.failing(
            Kind.OVERDISPERSION,
            f"The counts are overdispersed: they vary {dispersion:.1f} times as much as the model "
            "allows, so these errors are too small.",
            _REMEDY,
        )
    yield verdict


def _dispersion(layout: Layout, top: Point) -> tuple[float, float]:
    """Return Pearson's statistic over its degrees of freedom, and its p-value."""
    panel = layout.panel
    d = layout.family.derivatives(panel.y, panel.values(top.x, top.intercepts))
    df = (
        layout.description.nobs
        - len(panel.clusters)
        - layout.description.n_absorbed
        - panel.n_params
    )
    clusters = panel.clusters
    terms = d[0,] ** 2 / np.maximum(-d[0, 0], 1e-300)
    # Rare counts make the statistic vary far more than a chi-squared.
    spread = max(2.0 * df, float(np.sum((clusters.sum(terms) - clusters.sizes + 1) ** 2)) / 4)
    if df <= 0:
        return 1.0, np.nan
    return float(terms.sum() / df), float(special.ndtr((df - terms.sum()) / np.sqrt(spread)))


_SCREENED_ROWS, _SCREENED_CLUSTERS = 60_000, 200
_FEW_CLUSTERS = 100
# Of the tests by cluster and by row.
_LEVEL_FOR_DEPENDENCE, _SERIAL_LEVEL = 0.005, 0.001
# With errors too small by these factors, a 95% interval covers 88% and 93%.
_MATTERS_FOR_DEPENDENCE, _SHOWS = 1.25, 1.08


def check_dependence(case: Case) -> Iterator[Verdict]:
    """Check errors that take a cluster's rows as independent against the sandwich over clusters."""
    fit, description = case.fit, case.layout.description
    # In short clusters plain ML's scores exceed its Hessian even if the rows are independent.
    is_biased = not case.layout.family.has_unbiased_profile
    if case.likelihood is None or (case.estimator.correction is Correction.NONE and is_biased):
        return
    if fit.options.is_robust and not fit.counts.has_errors_by_row:
        return
    if not fit.converged or fit.counts.n_clusters < 2 or case.fails(check_dispersion):
        return
    factors, is_clear, pvalues = _shortfall(case)
    names = description.names[description.shown]
    verdict = Verdict(term=names[pvalues.argmin()], pvalue=len(pvalues) * pvalues.min())
    if not (is_clear & (factors > _MATTERS_FOR_DEPENDENCE)).any():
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
    level, serial = _LEVEL_FOR_DEPENDENCE / k, np.ones(k)
    if fit.counts.n_clusters < _FEW_CLUSTERS and isinstance(
        case.likelihood, FixedEffectsLikelihood
    ):
        slopes = serial_inflation(case.layout, case.likelihood.top, _SERIAL_LEVEL)
        serial[: len(slopes) - own.start] = slopes[own]
    ratios, noise = _screen(case)
    # The sandwich's own scores are costly, so they only confirm a suspicion.
    if not (fit.options.is_robust or (ratios > _MATTERS_FOR_DEPENDENCE**2).any()):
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


def check_survival_pairs(case: Case) -> Iterator[Verdict]:
    """In survival pairs the MPL's Hessian understates the variance, however right the model is.

    The gap is too small for the check of dependence to find in a few pairs, but it is always there.
    """
    is_plain_mpl = case.method.correction is Correction.MODIFIED
    if not (is_plain_mpl and case.fit.converged and needs_inflation(case.layout)):
        return
    # The remedy for either of these mends the errors too.
    if case.fit.options.is_robust or case.fails(check_dependence, check_remaining_bias):
        return
    yield Verdict(
        Kind.OVERDISPERSION,
        "The clusters are too short for this method. In pairs its standard errors are too small, "
        "and a 95% interval may cover under 90%.",
        use(Debiased()),
    )
