"""Fit the parts by a method that maximises a likelihood with fixed intercepts."""

from dataclasses import replace
from functools import partial

import numpy as np

from panelmpl._arrays import Array
from panelmpl._divided.fitting.sums import Clustered, Job, at, shares_of
from panelmpl._divided.kept import Kept
from panelmpl._divided.template import Template
from panelmpl._engine.objective import Objective, Point
from panelmpl._estimators.debiased import Debiased, allow_for_simulation, from_simulation
from panelmpl._estimators.fit import Counts, Fit, Intercepts, Options
from panelmpl._estimators.profile import FixedEffects, Profile, hold_at_zero
from panelmpl._estimators.simulated_bias import BiasSimulation, GradientBias, Sums, take_as_known
from panelmpl._estimators.unbiased import Unbiased
from panelmpl._input.sample import Sample
from panelmpl._layout.keys import cluster_keys
from panelmpl._layout.layout import Layout


def by_likelihood(job: Job, pilot_layout: Kept) -> Fit:
    pilot, options = job.pilot, job.pilot.fit.options
    method, bias = pilot.method, None
    assert isinstance(method, FixedEffects)
    is_corrected = not isinstance(method, Profile | Unbiased)
    needs_ml_scores = pilot.through_ml is not None or (options.is_robust and not is_corrected)
    ml = top = job.maximum_likelihood(scores=needs_ml_scores)
    if is_corrected and ml.converged:
        weight = job.total_weight
        bias = _simulated_bias(job, pilot_layout) if isinstance(method, Debiased) else None
        make = partial(_objective, method, options, bias, weight)
        job.settings.report(f"maximising the {method.name} likelihood")
        start = job.head_start(make, ml.point, ml.point.x + pilot.x - pilot.ml_x, pilot.space)
        objective = job.summed(make, ml.point, options.is_robust)
        top = job.maximise(objective, start, pilot.space, ml.point)

    x, curvature = top.point.x, job.covariance(top)
    finish = partial(_finished, pilot.template, options, x, pilot.through_ml)
    clusters, meats = zip(
        *job.parts.gather(finish, shares_of(top.point), shares_of(ml.point)), strict=True
    )
    fit = job.recorded(
        x,
        curvature.covariance,
        ml,
        clusters,
        converged=ml.converged and top.converged and curvature.is_maximum,
        iterations=top.iterations,
        llf=top.point.value,
        n_repaired=top.point.n_repaired,
    )
    hold_at_zero(fit, pilot.template.family, top.space)
    if bias is not None:
        allow_for_simulation(fit, bias)
    if options.is_robust and ml.converged:
        bread, count = curvature.covariance, fit.counts.n_clusters
        robust = job.for_user(bread @ np.sum(meats, axis=0) @ bread) * count / (count - 1)
        robust += 0.0 if bias is None else from_simulation(fit, bias)
        fit.hessian_covariance, fit.covariance = fit.plain_covariance, robust
        job.allow_for_leverage(fit, ml)
    return fit


def _simulated_bias(job: Job, pilot_layout: Kept) -> GradientBias:
    """The pilot holds the clusters from which a fit in memory would simulate."""
    job.settings.report("simulating the bias")
    seed, weight = job.pilot.fit.options.seed, job.total_weight
    simulation = pilot_layout.keep(partial(BiasSimulation, seed=seed))
    (count,) = simulation.gather(partial(BiasSimulation.n_samples, total_weight=weight))
    runs = np.array_split(np.arange(count), min(count, len(job.parts)))
    numbers = Kept([tuple(run.tolist()) for run in runs])
    sums = Sums.total((simulation * len(runs)).gather(BiasSimulation.sums, numbers))
    bias: GradientBias = simulation.gather(
        partial(BiasSimulation.bias, sums=sums, total_weight=weight)
    )[0]
    return bias


def _objective(
    method: FixedEffects,
    options: Options,
    bias: GradientBias | None,
    total_weight: float,
    layout: Layout,
    ml: Point,
) -> Objective:
    # The parts must not share their draws.
    own = replace(options, seed=int(cluster_keys(layout.sample.labels[:1], options.seed)[0]))
    if bias is not None:
        share = layout.total_weight / total_weight
        take_as_known(layout, own.seed, replace(bias, mean=share * bias.mean))
    return method.objective(layout, own, ml, own.settings)


def _finished(
    template: Template,
    options: Options,
    x: Array,
    through_ml: Array | None,
    sample: Sample,
    top: Point,
    ml: Point,
) -> tuple[Clustered, Array]:
    layout, scores = template.lay_out(sample), np.empty((len(x), 0))
    if options.is_robust and top.scores is not None:
        scores = (
            top.scores
            if through_ml is None or ml.scores is None
            else top.scores + through_ml @ ml.scores
        )
    counts = Counts.informative(layout, options)
    return Clustered.of(Intercepts.at(at(x, top), layout), counts, counts), scores @ scores.T
