"""A generous rule of thumb for the MPL's bias, which clears most sound data at little cost."""

from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array
from panelmpl._checks.gaps import largest
from panelmpl._engine.mpl.modified import ModifiedLikelihood
from panelmpl._engine.profile import ProfileLikelihood
from panelmpl._estimators.base import Task
from panelmpl._estimators.orthogonal import OrthogonalEstimate
from panelmpl._estimators.profile import examine, maximum_likelihood
from panelmpl._families.abilities import KnownScoreMean
from panelmpl._layout.layout import Layout

# In standard errors. With a bias of a third, a 95% interval covers 93.7%.
TOLERATED = 1 / 3
_MOST_ROWS, _MANY_CLUSTERS = 30_000, 20_000
# The family's share of the correction is typical. These factors make it an upper bound: for the
# rows in constant clusters, and for the bias that dropping those gives a missingness model.
_FOR_DROPPED_ROWS, _THROUGH_MISSINGNESS = 3.0, 0.2
# An autoregression's share grows as its lags' coefficients come to sum to one.
_FOR_PERSISTENCE = 2.5


def has_many_clusters(layout: Layout) -> bool:
    return len(layout.sample.labels) >= _MANY_CLUSTERS or layout.magnification > 1


def foreseen_bound(task: Task) -> float:
    """Return the `upper_bound` before any MPL is fitted, from one step toward its maximum."""
    layout = task.layout
    if layout.description.has_missingness_intercept:
        first = None if has_many_clusters(layout) else OrthogonalEstimate.as_first_step(task)
        task = replace(task, gamma2=0.0 if first is None else float(first.x[-1]))
    maximum = maximum_likelihood(task)
    ml, covariance = maximum.best.point, examine(layout, maximum)[0].covariance
    if not maximum.best.converged:
        return 0.0
    chosen = layout.panel.clusters.thinned(_MOST_ROWS)
    panel = layout.panel.without_levels(ml.intercepts)
    panel = panel if chosen.all() else panel.select(chosen)
    near = ml if panel is layout.panel else ProfileLikelihood(panel, layout.family)(ml.x)
    modified = ModifiedLikelihood(panel, layout.family, near, None)(ml.x, near, rough=True)
    correction = layout.to_params @ covariance @ (modified.gradient - near.gradient) / chosen.mean()
    errors = np.sqrt(np.abs(np.diag(layout.to_params @ covariance @ layout.to_params.T)))
    return upper_bound(layout, layout.to_params @ ml.x, correction, errors)


def upper_bound(layout: Layout, ml_params: Array, correction: Array, errors: Array) -> float:
    """Return about the most bias that the MPL's `correction` can leave, in standard errors."""
    description = layout.description
    kept = description.nobs / layout.sample.modelled.sum()
    size = description.observed_per_cluster
    if isinstance(layout.family, KnownScoreMean):
        share = _FOR_PERSISTENCE / (size * max(1 - ml_params[description.lags].sum(), 1 / size))
    else:
        share = layout.family.bias_share(ml_params, size, description.share_incomplete)
    bound = share * (1 + _FOR_DROPPED_ROWS * (1 - kept)) * largest(layout, correction, errors)[1]
    if layout.family.models_missingness:
        count = layout.count(description.informative, layout.panel.clusters.sizes)[1]
        bound += (
            _THROUGH_MISSINGNESS * (1 / kept - 1) * np.sqrt(count * description.share_incomplete)
        )
    return float(bound * np.sqrt(layout.magnification))
