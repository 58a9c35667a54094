"""A within-cluster least-squares fit, for the starting values of continuous responses."""

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._errors import EstimationError


def within_least_squares(
    response: Array, columns: Array, clusters: Clusters
) -> tuple[Array, float]:
    """Return the slopes on centred orthonormal columns, and the residual deviation."""
    centred = clusters.centre(response)
    slopes = np.einsum("kn,n->k", columns, centred) / len(centred)
    deviation = float(np.std(centred - np.einsum("k,kn->n", slopes, columns)))
    if deviation <= 1e-12 * np.abs(response).max():
        raise EstimationError(
            "The intercepts and covariates fit the response perfectly, so its spread "
            "cannot be estimated. Use fewer covariates or clusters with more rows."
        )
    return slopes, deviation
