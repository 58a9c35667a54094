"""Look for a cluster that steers the MPL by its adjustment alone.

The adjustment of an almost perfectly predicted cluster grows with its covariates.
"""

from collections.abc import Iterator

import numpy as np

from panelmpl._arrays import Integers
from panelmpl._checks.base import Case, Verdict
from panelmpl._engine.optimiser.curvature import Curvature
from panelmpl._errors import listing
from panelmpl._estimators.findings import Kind
from panelmpl._estimators.profile import FixedEffectsLikelihood

_SATURATED = 1e-3
# In standard errors.
_UNDUE_SHIFT = 1.0


def check(case: Case) -> Iterator[Verdict]:
    if len(codes := steering_clusters(case)):
        yield Verdict(
            Kind.UNDUE_INFLUENCE,
            f"The cluster {listing(case.layout.description.labels[codes])} is predicted almost "
            "perfectly, yet its adjustment alone moves the estimates by more than a standard "
            "error.",
            "Look for outlying covariates there, and refit without it.",
        )
    elif case.estimator.is_modified and case.layout.panel.effects.are_intercepts:
        yield Verdict()


def steering_clusters(case: Case) -> Integers:
    layout, likelihood, codes = case.layout, case.likelihood, case.layout.description.informative
    if not (case.estimator.is_modified and case.fit.converged):
        return codes[:0]
    assert isinstance(likelihood, FixedEffectsLikelihood)
    ml = likelihood.ml
    if not layout.panel.effects.are_intercepts:
        return codes[:0]
    saturated = ml.information * layout.panel.indices[0].unit ** 2 < _SATURATED
    if not saturated.any():
        return codes[:0]
    scores = likelihood.objective.on_clusters(saturated)(ml.x, rough=True, scores=True).scores
    assert scores is not None
    free, n_rows = case.fit.free_directions, layout.description.nobs
    covariance = Curvature.of(ml.hessian, free, n_rows).covariance
    return np.asarray(codes[saturated][(scores * (covariance @ scores)).sum(0) > _UNDUE_SHIFT**2])
