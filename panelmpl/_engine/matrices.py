"""Many small matrices at once. Their two axes come first, and there is one for each cluster."""

import numpy as np

from panelmpl._arrays import Array

# A smaller pivot, as a share of its diagonal entry, is rounding.
_LEAST_PIVOT, _LOST = 1e-14, 1e-300


def inverse_and_pivots(matrices: Array) -> tuple[Array, Array]:
    """The pivots' product is the determinant. For such sizes this is far faster than LAPACK."""
    work, pivots = matrices.astype(float), np.empty(matrices.shape[1:])
    for a, line in enumerate(work):
        least = _LEAST_PIVOT * np.abs(matrices[a, a]) + _LOST
        pivots[a] = np.where(np.abs(line[a]) < least, least, line[a])
        line[a] = 1.0
        line /= pivots[a]
        for other in (other for b, other in enumerate(work) if b != a):
            share, other[a] = other[a].copy(), 0.0
            other -= share * line
    return work, pivots


def times(matrices: Array, vectors: Array) -> Array:
    """The vectors may have further axes in front."""
    return np.asarray(np.einsum("abn,...bn->...an", matrices, vectors))


def eigen(matrices: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of symmetric matrices, and matrices whose lines are the vectors."""
    if len(matrices) == 1:
        return matrices[0], np.ones(matrices.shape)
    sizes, axes = np.linalg.eigh(matrices.transpose(2, 0, 1))
    return sizes.T, axes.transpose(2, 1, 0)
