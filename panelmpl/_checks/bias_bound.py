"""A generous rule of thumb for the MPL's bias, which clears most sound data at little cost."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._checks.bias_share import typical_share
from panelmpl._checks.gaps import largest
from panelmpl._engine.mpl.modified import ModifiedLikelihood
from panelmpl._engine.optimiser.search import Maximum
from panelmpl._engine.profile import ProfileLikelihood
from panelmpl._errors import EstimationError, held_warnings
from panelmpl._estimators.base import Task
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.modified import ExactModified
from panelmpl._estimators.orthogonal import OrthogonalEstimate
from panelmpl._estimators.profile import examine, maximum_likelihood
from panelmpl._families.abilities import KnownScoreMean, SimulatedBias
from panelmpl._families.survival.failure_time import FailureTime, has_entry
from panelmpl._layout.layout import Layout

# In standard errors. With a bias of a third, a 95% interval covers 93.7%.
TOLERATED = 1 / 3
_MOST_ROWS, _MANY_CLUSTERS = 30_000, 20_000
# The family's share of the correction is typical. These factors make it an upper bound: for the
# constant clusters, for the bias that dropping those gives a missingness model, and for an
# autoregression whose MPL is about to lose its maximum.
_FOR_DROPPED, _THROUGH_MISSINGNESS, _NEAR_A_POLE = 3.0, 0.2, 3.0
# In clusters of under this harmonic mean size, the ML fit says little of a shape or of alpha.
_SHORT = 3.5


def has_many_clusters(layout: Layout) -> bool:
    return len(layout.sample.labels) >= _MANY_CLUSTERS or layout.magnification > 1


def foreseen_bound(task: Task) -> float:
    """Return the `upper_bound` from one step toward the MPL's maximum, if that is enough."""
    layout = task.layout
    if layout.description.has_missingness_intercept:
        first = None if has_many_clusters(layout) else OrthogonalEstimate.as_first_step(task)
        task = replace(task, gamma2=0.0 if first is None else float(first.x[-1]))
    maximum = maximum_likelihood(task)
    ml, covariance = maximum.best.point, examine(layout, maximum)[0].covariance
    if not maximum.best.converged:
        return 0.0
    if isinstance(layout.family, SimulatedBias) and _is_far(layout, maximum):
        # A rare covariate may separate the response in some of the clusters.
        with suppress(EstimationError):
            return _from_a_whole_fit(task)
    params = layout.to_params @ ml.x
    errors = np.sqrt(np.abs(np.diag(layout.to_params @ covariance @ layout.to_params.T)))
    if (rough := _from_counts(layout, params, errors)) < TOLERATED:
        return rough
    chosen = layout.panel.clusters.thinned(_MOST_ROWS)
    panel = layout.panel.without_levels(ml.intercepts)
    panel = panel if chosen.all() else panel.select(chosen)
    near = ml if panel is layout.panel else ProfileLikelihood(panel, layout.family)(ml.x)
    modified = ModifiedLikelihood(panel, layout.family, near, None)(ml.x, near, rough=True)
    correction = layout.to_params @ covariance @ (modified.gradient - near.gradient) / chosen.mean()
    return upper_bound(layout, params, correction, errors)


def _from_counts(layout: Layout, ml_params: Array, errors: Array) -> float:
    """Bound a survival fit with no step at all, if its data are plain.

    The largest correction is the shape's, of under clusters / sqrt(events) standard errors.
    """
    panel = layout.panel
    if not isinstance(layout.family, FailureTime) or has_entry(panel.y):
        return np.inf
    if layout.weights is not None or not panel.effects.are_intercepts:
        return np.inf
    correction = np.zeros(len(errors))
    correction[-1] = -errors[-1] * len(panel.clusters) / np.sqrt(panel.y[1].sum())
    return upper_bound(layout, ml_params, correction, errors)


def _is_far(layout: Layout, ml: Maximum) -> bool:
    """Say whether one step from the ML fit would fall well short of the MPL's maximum."""
    is_at_floor = ml.best.space.basis.shape[1] < len(ml.best.point.x)
    return is_at_floor or bool(np.mean(1 / layout.panel.clusters.sizes) > 1 / _SHORT)


def _from_a_whole_fit(task: Task) -> float:
    with held_warnings():
        some = task.layout.thinned(_MOST_ROWS)
    fit = ExactModified().solve(Task(some, task.options.plain, task.settings)).fit
    rows, sampled = (own.description.nobs * own.magnification for own in (task.layout, some))
    return float(fitted_bound(some, fit) * np.sqrt(rows / sampled))


def fitted_bound(layout: Layout, fit: Fit) -> float:
    """Return the `upper_bound` of an MPL that has been fitted."""
    return upper_bound(layout, fit.ml_params, fit.params - fit.ml_params, fit.bse)


def upper_bound(layout: Layout, ml_params: Array, correction: Array, errors: Array) -> float:
    """Return about the most bias that the MPL's `correction` can leave, in standard errors."""
    description, sample = layout.description, layout.sample
    kept = description.nobs / sample.modelled.sum()
    # Short clusters are the most often constant, and weigh more in the bias than in the rows.
    could_vary = (np.bincount(sample.groups[sample.modelled]) > 1).sum()
    dropped = 1 - min(kept, len(description.informative) / max(could_vary, 1))
    has_pole = isinstance(layout.family, KnownScoreMean)
    margin = _NEAR_A_POLE if has_pole else 1 + _FOR_DROPPED * dropped
    share = margin * typical_share(layout, ml_params, correction, errors)
    bound = share * largest(layout, correction, errors)[1]
    if layout.family.models_missingness:
        count = layout.count(description.informative, layout.panel.clusters.sizes)[1]
        bound += (
            _THROUGH_MISSINGNESS * (1 / kept - 1) * np.sqrt(count * description.share_incomplete)
        )
    return float(bound * np.sqrt(layout.magnification))
