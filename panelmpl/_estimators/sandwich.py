"""Standard errors from each cluster's influence on the estimates."""

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._errors import EstimationError


def sandwich(influence: Array, nests: Integers | None) -> Array:
    """Return the covariance from each cluster's influence, summed within any nests."""
    if nests is not None:
        nests = np.unique(nests, return_inverse=True)[1]
        influence = np.array([np.bincount(nests, line) for line in influence])
    count = influence.shape[1]
    if count < 2:
        raise EstimationError(
            "Sandwich errors need at least two informative clusters or groups of clusters. "
            "Use a likelihood method with cov_type='nonrobust'."
        )
    covariance: Array = influence @ influence.T * count / (count - 1)
    return covariance
