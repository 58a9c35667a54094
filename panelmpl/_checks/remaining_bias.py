"""The bias that the modified profile likelihood leaves.

It is of order 1/T^2 but does not shrink with more clusters, as the standard error does. In the
binary models no formula predicts it to within a factor of ten, so it is measured against a
method that is free of it, as it is in an autoregression. Other families say what share of their
correction it tends to be.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._checks.base import Case, Remedy, Verdict
from panelmpl._checks.influence import steering_clusters
from panelmpl._checks.missingness import missingness_misfits
from panelmpl._checks.shifted_response import shifted_responses
from panelmpl._engine.integrated.quadrature import COARSE
from panelmpl._engine.mpl.modified import ModifiedLikelihood
from panelmpl._engine.objective import Point
from panelmpl._engine.optimiser.curvature import Curvature
from panelmpl._engine.optimiser.subspace import Subspace
from panelmpl._estimators.base import Likelihood, Task
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.integrated import integrated_likelihood, rough_maximum, with_starting_law
from panelmpl._estimators.lancaster import Lancaster, LancasterEstimate
from panelmpl._estimators.modified import Modified, has_orthogonal_estimator
from panelmpl._estimators.orthogonal import Orthogonal, OrthogonalEstimate
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import Levels, lay_out_levels

# A gap must be this many of its own standard errors to count as measured.
_SIGNIFICANT = 2.25
_MOST_ROWS = 60_000
_DRAWS_TO_CONFIRM = 200
# A cluster that can have no adjustment tends to need more than the others.
_BIAS_OF_UNADJUSTED = 1.5


@dataclass(frozen=True)
class _Estimate:
    """Parameters on the engine's scale, with the influence on them of the clusters `codes`."""

    x: Array
    influence: Array
    codes: Integers


def check(case: Case) -> Iterator[Verdict]:
    layout, fit, likelihood = case.layout, case.fit, case.likelihood
    description, family, k = layout.description, layout.family, layout.description.n_response_params
    if not (isinstance(case.estimator, Modified) and fit.converged):
        return
    assert likelihood is not None
    # These also open a gap from the other methods, but have other remedies.
    if len(steering_clusters(case)) or missingness_misfits(layout) or shifted_responses(layout):
        return
    if has_orthogonal_estimator(layout):
        bias, sign = _measured(layout, fit, likelihood), "+"
        remedy = Remedy("Use {}.", {"method": Orthogonal.name})
    else:
        size = description.n_observed / (len(description.informative) + description.n_absorbed)
        share = family.bias_share(fit.params, size, description.share_incomplete)
        assert isinstance(likelihood.objective, ModifiedLikelihood)
        bare = likelihood.objective.n_unadjustable
        share += _BIAS_OF_UNADJUSTED * bare / max(len(description.informative) - bare, 1)
        bias, sign, advice = share * np.abs(fit.params - fit.ml_params), "", "bootstrap()"
        if layout.panel.absorbed is not None:
            advice = f"method={Orthogonal.name!r}" if Orthogonal().supports(family) else advice
            advice += ", with the second set as a factor in the formula"
        remedy = Remedy(f"Use {advice}.")
    in_errors = np.nan_to_num(np.abs(bias / fit.bse)[:k])
    worst = int(in_errors.argmax())
    if in_errors[worst] > 1:
        yield Verdict(
            Kind.REMAINING_BIAS,
            "The clusters are too short for this method, which leaves a bias of "
            f"roughly {bias[worst]:{sign}.2g} in {description.names[worst]!r}, or "
            f"{in_errors[worst]:.1f} standard errors, so intervals and tests mislead.",
            remedy,
        )


def _measured(layout: Layout, fit: Fit, likelihood: Likelihood) -> Array:
    """Return each estimate's gap from a consistent one, or zero where it may be noise.

    The integrated fit is quick but trusts its law, so the orthogonal one has the last word
    unless the data are large.
    """
    modified = partial(_modified, layout, fit, likelihood)
    if Lancaster().supports(layout.family):
        exact, codes = LancasterEstimate.of(layout, fit.options), layout.description.informative
        influence = exact.bread @ exact.scores(layout.panel.clusters)
        return _clear_gap(layout, modified(codes), _Estimate(exact.point.x, influence, codes))
    if fit.is_two_step:
        return _gap_from_first_step(layout, fit, modified(Levels.of(layout).codes))
    levels, k = lay_out_levels(layout, _MOST_ROWS), layout.description.n_response_params
    gap = _clear_gap(layout, modified(levels.codes), _integrated(layout, fit, levels))
    if layout.sample.modelled.sum() > _MOST_ROWS or not (np.abs(gap) > fit.bse)[:k].any():
        return gap
    options = replace(fit.options, R=_DRAWS_TO_CONFIRM)
    orthogonal = OrthogonalEstimate.of(Task(layout, options, options.settings))
    confirmed = fit.params - layout.to_params @ orthogonal.x
    return np.where(gap != 0, confirmed, 0.0) if orthogonal.converged else gap


def _gap_from_first_step(layout: Layout, fit: Fit, modified: _Estimate) -> Array:
    reference = OrthogonalEstimate.as_first_step(Task(layout, fit.options, fit.options.settings))
    # Both share gamma2, so its error is no part of their gap.
    follows = layout.to_engine(fit.covariance[-1] / fit.covariance[-1, -1])
    influence = reference.influence - np.outer(follows, reference.influence[-1])
    return _clear_gap(layout, modified, _Estimate(reference.x, influence, reference.codes))


def _modified(layout: Layout, fit: Fit, likelihood: Likelihood, codes: Integers) -> _Estimate:
    informative, objective = layout.description.informative, likelihood.objective
    chosen = np.isin(informative, codes)
    part = objective.scored_on(chosen, likelihood.top)
    n_rows = int(objective.panel.clusters.sizes[chosen].sum())
    return _one_step(part, n_rows, fit.free_directions, informative[chosen])


def _integrated(layout: Layout, fit: Fit, levels: Levels) -> _Estimate:
    objective, x = integrated_likelihood(layout, COARSE, levels), layout.to_engine(fit.params)
    start = with_starting_law(objective, layout.start if fit.limits.any() else x)
    top = rough_maximum(objective, start, Subspace.whole(len(start)), fit.options.settings)
    near = objective(top.x, top, scores=True)
    whole = _one_step(near, objective.panel.clusters.n_rows, np.eye(len(start)), levels.codes)
    return _Estimate(whole.x[: len(x)], whole.influence[: len(x)], whole.codes)


def _one_step(near: Point, n_rows: int, free: Array, codes: Integers) -> _Estimate:
    assert near.scores is not None
    bread = Curvature.of(near.hessian, free, n_rows).covariance
    return _Estimate(near.x + bread @ near.gradient, bread @ near.scores, codes)


def _clear_gap(layout: Layout, modified: _Estimate, reference: _Estimate) -> Array:
    influence = -reference.influence
    influence[:, np.searchsorted(reference.codes, modified.codes)] += modified.influence
    if (repeats := layout.repeats(reference.codes)) is not None:
        influence /= np.sqrt(repeats)
    noise = np.linalg.norm(layout.to_params @ influence, axis=1)
    gap = layout.to_params @ (modified.x - reference.x)
    return np.where(np.abs(gap) > _SIGNIFICANT * noise, gap, 0.0)
