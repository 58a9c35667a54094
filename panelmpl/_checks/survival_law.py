"""Check that the law of the survival times does not bias the time ratios or the hazard ratios."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from panelmpl._arrays import Array
from panelmpl._checks.base import Case, Verdict
from panelmpl._checks.bias import guessed_bias
from panelmpl._checks.censoring import check_censoring
from panelmpl._engine.newton import Curvature
from panelmpl._engine.profile import ProfileLikelihood
from panelmpl._errors import EstimationError, held_warnings
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.leverage import variances
from panelmpl._estimators.modified import Modified as Modified
from panelmpl._estimators.profile import FixedEffectsLikelihood
from panelmpl._estimators.resampling import Resampler
from panelmpl._families.survival.failure_time import FailureTime as FailureTime
from panelmpl._families.survival.failure_time import law_of
from panelmpl._families.survival.risk_sets import Hazards, Ranks, RiskSets
from panelmpl._layout.layout import Layout

# Set a parametric survival fit against estimates that use only the ranks within each cluster.
#
# Under any law, a cluster's times over exp(x'beta) are exchangeable, so their log-rank score has
# mean zero. Under proportional hazards, so has Cox's score. One Newton step from the fit gives each
# gap.


_MOST_ROWS = 40_000
# Fewer clusters say too little about the noise, so their rows are taken as independent.
ENOUGH_CLUSTERS = 50


class Gap(NamedTuple):
    """For each log ratio of this `kind`: the reference less the fit, and that gap's error.

    `lines` are the ratios' derivatives in the parameters.
    """

    kind: str
    sizes: Array
    noise: Array
    lines: Array


class ByRanks:
    def __init__(self, layout: Layout, fit: Fit, likelihood: FixedEffectsLikelihood) -> None:
        self._layout, self._law, self._params = layout, law_of(layout.family), fit.params
        chosen, top = layout.panel.clusters.thinned(_MOST_ROWS), likelihood.top
        self._panel = panel = layout.panel.select(chosen)
        near = likelihood.objective.scored_on(chosen, top)
        bread = Curvature.of(near.hessian, likelihood.free, panel.clusters.n_rows).covariance
        self._point, scores = near, near.scores
        if len(panel.clusters) < ENOUGH_CLUSTERS:
            profile = ProfileLikelihood(panel, self._law)(top.x, near)
            scores = panel.clusters.weighted_rows(self._law.row_scores(panel, profile))
        self._step = layout.to_params @ bread @ near.gradient
        self._influence = layout.to_params @ bread @ scores

    def gaps(self) -> Iterator[Gap]:
        shape, y = self._params[-1], self._panel.y
        location, *_ = self._panel.values(self._point.x)
        residuals = (y.log_time - location - self._panel.effects.on_rows(self._point.intercepts))[
            y.event > 0
        ]
        terms = self._law.event_terms, self._law.censored_terms
        of_density, of_survival = (own(residuals, self._params[-1:])[0,] for own in terms)
        # That is how the log hazard moves with the location.
        pace = float(np.mean(of_density - of_survival))
        yield self._gap("time", location, 0 * location, pace)
        if "hazard" in self._law.ratios:
            yield self._gap("hazard", 0 * location, -shape * location, 1.0)

    def _gap(self, kind: str, stretch: Array, eta: Array, pace: float) -> Gap:
        panel, clusters, k = self._panel, self._panel.clusters, len(self._layout.description.design)
        lines = self._law.log_ratio_jacobian(self._params, kind, k)
        y, columns = panel.y, panel.indices[0].columns
        stretch = clusters.centre(stretch)
        entry = np.exp(y.log_entry - stretch) if y.has_entry else None
        strata = clusters.owners
        hazards = Hazards(
            RiskSets(Ranks.of(np.exp(y.log_time - stretch), y.event, entry, strata)), eta
        )
        weights = clusters.weighted_rows(np.ones(clusters.n_rows))
        information = hazards.information(columns, weights[hazards.sets.failing])
        bread = np.linalg.pinv(information, 1e-9) / pace
        if len(clusters) < ENOUGH_CLUSTERS:
            scores = hazards.row_scores(columns) * weights
        else:
            scores = clusters.weighted_sum(columns, hazards.residuals * weights)
        influence = self._layout.to_params[:k, :k] @ bread @ scores
        sizes = influence.sum(axis=1) - lines @ self._step
        influence -= lines @ self._influence
        if self._layout.as_repeats:
            is_by_row = len(clusters) < ENOUGH_CLUSTERS
            influence /= np.sqrt(weights if is_by_row else clusters.first(weights))
        noise = np.linalg.norm(influence, axis=1) + 1e-300
        return Gap(kind, sizes, noise, lines)


# Test whether survival times follow the fitted law, in clusters of any size.
#
# Under a wrong law the score for the shape goes with the level of the times, or varies too much.
# Fitted intercepts and censoring give both signs a mean, so they are set against drawn samples.


# In more rows, a mere error in the drawn intercepts' law would be significant.
_ROWS, _MOST_ROWS_FOR_MISFIT = 3000, 20_000
_SAMPLES = 2


def misfit_pvalue(layout: Layout, params: Array) -> float:
    rng = np.random.default_rng(0)
    try:
        with held_warnings():
            layout = layout.thinned(_ROWS)
            if layout.sample.modelled.sum() > _MOST_ROWS_FOR_MISFIT or len(layout.start) < len(
                params
            ):
                return np.nan
            resampler = Resampler.of(layout, params)
            samples = [layout, *(resampler.draw(layout, rng) for _ in range(_SAMPLES))]
    except EstimationError:
        return np.nan
    if any(len(sample.start) < len(params) for sample in samples):
        return np.nan
    by_row = len(layout.panel.clusters) < ENOUGH_CLUSTERS
    seen, *others = (_scores_and_times(sample, params, by_row) for sample in samples)
    drawn = np.hstack(others)

    def signs(lines: Array) -> Array:
        shape = lines[-2] / seen[-2].std()
        return np.array([np.tanh(shape) * (lines[-1] - seen[-1].mean()), np.abs(shape)])

    # Only the data had the parameters fitted to them, so what the scores explain is taken out.
    centred = drawn[:-1] - drawn[:-1].mean(axis=1, keepdims=True)
    slopes = np.linalg.lstsq(centred.T, signs(drawn).T, rcond=None)[0].T
    ours, theirs = (signs(lines) - slopes @ lines[:-1] for lines in (seen, drawn))
    gap = ours.mean(axis=1) - theirs.mean(axis=1)
    covariance = np.cov(ours) / ours.shape[1] + np.cov(theirs) / theirs.shape[1]
    return float(special.chdtrc(len(gap), gap @ np.linalg.pinv(covariance) @ gap))


@np.errstate(all="ignore")
def _scores_and_times(layout: Layout, params: Array, by_row: bool) -> Array:
    """Return each unit's scores on the user's scale, the shape's last, and its mean log time."""
    panel, point = layout.panel, layout.profile_at(params)
    scores = np.linalg.solve(layout.to_params.T, layout.family.row_scores(panel, point))
    if by_row:
        return np.nan_to_num(np.vstack([scores, panel.y.log_time]))
    times = panel.clusters.sum(panel.y.log_time * panel.y.event) / panel.clusters.sum(panel.y.event)
    return np.nan_to_num(np.vstack([panel.clusters.sum(scores), times]))


_LEVEL_OF_GAP, _LEVEL_OF_MISFIT = 0.002, 0.01
# Once the law is known to be wrong, a gap is taken at its upper quartile.
_QUARTILE = 0.674
_FEWEST_EVENTS_PER_SLOPE = 10


def check_survival_law(case: Case) -> Iterator[Verdict]:
    layout, fit, likelihood = case.layout, case.fit, case.likelihood
    every = layout.description.names[: len(layout.description.design)]
    shown = layout.description.shown
    names = every[shown]
    if not (layout.family.is_survival_law and case.estimator.is_modified):
        return
    if not (
        fit.converged
        and names
        and len(every) <= layout.panel.y.event.sum() / _FEWEST_EVENTS_PER_SLOPE
    ):
        return
    assert isinstance(likelihood, FixedEffectsLikelihood)
    gaps = list(ByRanks(layout, fit, likelihood).gaps())
    sizes, noise, lines = (
        np.concatenate([own[shown] for own in part]) for part in list(zip(*gaps, strict=True))[1:]
    )
    # Wider errors must not hide a bias. What the method itself leaves is another check's concern.
    errors = np.sqrt(variances(lines, fit.plain_covariance))
    clear = np.maximum(np.abs(sizes) - np.abs(lines) @ guessed_bias(layout, fit, likelihood), 0)
    pvalues = 2 * len(sizes) * special.ndtr(-clear / noise)
    is_plain = (pvalues < _LEVEL_OF_GAP) & (clear > errors)
    worst = int(np.argmax(np.abs(sizes) / errors * (is_plain | (not is_plain.any()))))
    pvalue, fails = pvalues[worst], is_plain.any()
    if not fails and abs(sizes[worst]) + _QUARTILE * noise[worst] > errors[worst]:
        misfit = misfit_pvalue(layout, fit.params)
        pvalue, fails = np.fmin(pvalue, misfit), misfit < _LEVEL_OF_MISFIT
    # Unequal censoring opens a gap too, and has a remedy of its own.
    if fails and case.fails(check_censoring):
        return
    kind, name = gaps[worst // len(names)].kind, names[worst % len(names)]
    verdict = Verdict(term=name, pvalue=pvalue, shift=abs(sizes[worst]) / errors[worst])
    if fails:
        # The direct test cannot tell dependent rows from unequal shapes.
        other_cause = "" if is_plain.any() else ", or a cluster's times are dependent"
        verdict = verdict.failing(
            Kind.WRONG_LAW,
            "The survival times do not follow this law with one shape for all clusters"
            f"{other_cause}. Without the law, the log {kind} ratio of {name!r} moves by "
            f"{sizes[worst]:+.2g}, give or take {noise[worst]:.2g}, against a standard error of "
            f"{errors[worst]:.2g}. Sandwich errors do not mend a bias.",
            "Fit StratSpline, whose baseline hazard may have any smooth form.",
        )
    yield verdict
