"""Fit the parts by the orthogonal estimator, whose equations are sums over the clusters."""

from dataclasses import fields, replace
from functools import partial

import numpy as np
from scipy import linalg

from panelmpl._arrays import Array
from panelmpl._divided.fitting.sums import Clustered, Job, empty_point, profile
from panelmpl._divided.template import Template
from panelmpl._engine.integrated.quadrature import QUICK
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.optimiser.newton import uphill
from panelmpl._engine.orthogonal.equations import Evaluation
from panelmpl._engine.orthogonal.roots import find_root
from panelmpl._estimators.fit import Counts, Fit, Intercepts, Options
from panelmpl._estimators.integrated import (
    count_all_clusters,
    integrated_likelihood,
    law_nearby,
    posterior_intercepts,
    prior_precision,
)
from panelmpl._estimators.lancaster import RecentredScore
from panelmpl._estimators.orthogonal import OrthogonalEstimate, equations_at
from panelmpl._estimators.sandwich import Errors
from panelmpl._input.sample import Sample
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import Levels

_LONGEST_STEP, _LAST_STEP, _MOST_STEPS = 1.0, 0.07, 4


class _Summed:
    """An evaluation's `scores` are a few columns that have the products of all the clusters'."""

    def __init__(self, job: Job, integrated: Point | None) -> None:
        pilot, options = job.pilot, job.pilot.fit.options
        self.panel, self.has_exact_slope = job.census, not options.subsample
        self.precision = prior_precision(pilot.template.description)
        self._parts = job.parts
        self._work = partial(_share, pilot.template, options, integrated, job.total_weight)

    def __call__(self, x: Array) -> Evaluation:
        shares = self._parts.gather(partial(self._work, x))
        total, meat, slope, information, _, noise = (
            np.sum([getattr(share, own.name) for share in shares], axis=0)
            for own in fields(Evaluation)
        )
        sizes, axes = np.linalg.eigh(np.nan_to_num(meat))
        # Each part has counted the prior.
        surplus = (len(shares) - 1) * np.diag(self.precision)
        root = axes * np.sqrt(np.maximum(sizes, 0.0))
        return Evaluation(
            total + surplus @ x, root, slope - surplus, information - surplus, 0 * slope, noise
        )


def by_equations(job: Job) -> Fit:
    pilot, template, options = job.pilot, job.pilot.template, job.pilot.fit.options
    integrated, start = None, pilot.x
    if pilot.integrated is not None:
        integrated = _integrated_fit(job, pilot.integrated.x)
        start = start + (integrated.x - pilot.integrated.x)[: len(start)]
    job.settings.report("solving the orthogonal equations")
    equations = _Summed(job, integrated)
    root = find_root(equations, start, pilot.space.basis, job.settings)
    x, bread = root.x, root.inverse_slope
    from_draws = bread @ root.at.simulation_variance @ bread.T
    estimate = OrthogonalEstimate(
        x=x,
        flat=np.empty((len(x), 0)),
        codes=np.empty(0, np.intp),
        repeats=None,
        influence=bread @ root.at.scores,
        is_dominant=np.empty(0, bool),
        dominant_variance=0 * bread,
        prior_variance=(bread * equations.precision) @ bread.T,
        simulation_variance=from_draws,
        inverse_slope=bread,
        integrated=integrated,
        converged=root.converged,
        iterations=root.iterations,
    )
    ml = job.maximum_likelihood(
        float(x[-1]) if template.description.has_missingness_intercept else None
    )
    clusters = job.parts.gather(partial(_finished, template, options, integrated, x))
    count = sum(own.counts.n_clusters for own in clusters)
    sampling = estimate.influence @ estimate.influence.T * count / (count - 1)
    fit = job.recorded(
        x,
        sampling + estimate.prior_variance,
        ml,
        clusters,
        converged=root.converged,
        iterations=root.iterations,
        llf=job.summed(profile)(x, ml.point).value,
    )
    job.allow_for_leverage(fit, ml)
    if from_draws.any():
        fit.pattern_errors = np.sqrt(job.for_user(from_draws).diagonal())
    if root.converged and integrated is not None:
        fit.findings += estimate.identification_findings(template)
    if template.description.estimates_gamma2:
        errors = Errors(job.for_user(sampling), fit.leverages, None)
        whole = replace(template, description=job.census.description)
        fit.findings += estimate.gamma2_findings(whole, fit, errors)
    return fit


def _integrated_fit(job: Job, x: Array) -> Point:
    """The law affects only efficiency, and a step or two bring it close to a fit in memory's."""
    job.settings.report("maximising the integrated likelihood")
    free = linalg.block_diag(job.pilot.space.basis, np.eye(len(x) - len(job.pilot.x)))
    for _ in range(_MOST_STEPS):
        total = job.summed(_integrated, has_law=True)(x)
        step = uphill(total.hessian, total.gradient, free)
        length = float(np.linalg.norm(step))
        x = x + step * min(1.0, _LONGEST_STEP / length)
        if length < _LAST_STEP:
            break
    return replace(empty_point(x), hessian=total.hessian)


def _integrated(layout: Layout, ml: None) -> Objective:
    return integrated_likelihood(layout, QUICK)


def _share(
    template: Template,
    options: Options,
    integrated: Point | None,
    total_weight: float,
    x: Array,
    sample: Sample,
) -> Evaluation:
    """In place of the scores, return their products."""
    layout = template.lay_out(sample)
    if integrated is None:
        at, codes = RecentredScore(layout).evaluated(x), layout.description.informative
    else:
        at, codes = (
            equations_at(layout, options, integrated, total_weight)(x),
            Levels.of(layout).codes,
        )
    repeats = layout.repeats(codes)
    return replace(at, scores=at.scores @ (at.scores / (1.0 if repeats is None else repeats)).T)


def _finished(
    template: Template, options: Options, integrated: Point | None, x: Array, sample: Sample
) -> Clustered:
    """A part has clusters enough to fit the law of the levels on its own."""
    layout = template.lay_out(sample)
    informative = Counts.informative(layout, options)
    if integrated is None:
        return Clustered.of(Intercepts.at(layout.profile(x), layout), informative, informative)
    law = law_nearby(_integrated(layout, None)(np.append(x, integrated.x[len(x) :])), x)
    counts = count_all_clusters(layout, options, len(law.x) - len(x))
    return Clustered.of(posterior_intercepts(layout, law), counts, informative)
