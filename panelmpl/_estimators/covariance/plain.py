"""The sandwich as other packages have it."""

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._errors import EstimationError


def sandwich(influence: Array, nests: Integers | None, repeats: Array | None = None) -> Array:
    """Return the covariance from each cluster's influence, summed within any nests.

    A cluster that stands for several `repeats` has the influence of them all.
    """
    if nests is not None:
        influence = summed(influence, np.unique(nests, return_inverse=True)[1])
    count = influence.shape[1] if repeats is None else repeats.sum()
    influence = influence if repeats is None else influence / np.sqrt(repeats)
    return with_one_degree_lost(influence @ influence.T, count)


def with_one_degree_lost(products: Array, count: float) -> Array:
    if count < 2:
        raise EstimationError(
            "Sandwich errors need at least two informative clusters or groups of clusters. "
            "Use a likelihood method with cov_type='nonrobust'."
        )
    return products * count / (count - 1)


def summed(lines: Array, groups: Integers, count: int = 0) -> Array:
    return np.array([np.bincount(groups, line, count) for line in lines])


def crossed(first: Integers, second: Integers) -> Integers:
    """Number the pairs of groups that occur."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def two_way(first: Array, second: Array, both: Array) -> Array:
    """Add the covariances over two groupings, less that over the rows that share both groups.

    Along an axis on which that is negative, the larger of the two parts takes its place.
    """
    sizes, axes = np.linalg.eigh(first + second - both)
    larger = np.max([np.einsum("ka,kl,la->a", axes, part, axes) for part in (first, second)], 0)
    return np.asarray(axes * np.where(sizes > 0, sizes, larger) @ axes.T)
