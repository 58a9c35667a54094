"""Linear constraints on the parameters, written as for statsmodels."""

from typing import Any

import numpy as np
import patsy

from panelmpl._arrays import Array
from panelmpl._errors import listing
from panelmpl._layout.description import Description


def parse(constraints: Any, description: Description) -> tuple[Array, Array]:
    """Return the matrix and the values of `matrix @ params == values`."""
    names = description.names[description.shown]
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(constraints)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"Cannot read the constraints: {error}\nThe parameters are {listing(names, 12)}."
        ) from None
    matrix, values = parsed.coefs, parsed.constants.ravel()
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=1).all()):
        raise ValueError("Each constraint must involve a parameter, with finite numbers only.")
    return description.padded(matrix), values


def independent(matrix: Array, values: Array) -> tuple[Array, Array]:
    """Return equivalent constraints with orthonormal rows and nothing redundant."""
    lengths = np.linalg.norm(matrix, axis=1)
    left, singular, right = np.linalg.svd(matrix / lengths[:, None], full_matrices=False)
    rank, values = int((singular > 1e-10).sum()), values / lengths
    reduced = left[:, :rank].T @ values
    if np.linalg.norm(left[:, :rank] @ reduced - values) > 1e-8 * (1 + np.linalg.norm(values)):
        raise ValueError("The constraints contradict each other. Remove one.")
    return right[:rank], reduced / singular[:rank]
