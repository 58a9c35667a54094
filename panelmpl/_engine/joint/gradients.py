"""Conjugate gradients for a symmetric system that may be singular, and banded factors for it."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from panelmpl._arrays import Array

Operator = Callable[[Array], Array]

# A direction with less curvature than this is mere rounding, and so is a residual that has grown.
_FLAT, _GROWN = 1e-13, 1e8
_RIDGE = 1e-10


class Iterations:
    """The best `solution` so far for each line of `target`. Sizes are weighted by 1 / `scale`."""

    def __init__(self, target: Array, guess: Array, scale: Array, enough: Array) -> None:
        self.solution, self._target, self._scale, self._enough = guess, target, scale, enough
        self._is_open = np.ones(len(target), dtype=bool)

    def run(self, apply: Operator, precondition: Operator, most: int) -> bool:
        """Take at most so many steps, and say whether every line is solved."""
        current, residual = self.solution.copy(), self._target.copy()
        if (guessed := self._is_open & current.any(axis=1)).any():
            residual[guessed] -= apply(current[guessed])
        least, direction = self._sizes(residual), precondition(residual)
        product = (residual * direction).sum(axis=1)
        self._is_open &= least > self._enough
        for _ in range(most):
            if not len(lines := np.flatnonzero(self._is_open)):
                break
            along = direction[lines]
            applied = apply(along)
            curvature = (along * applied).sum(axis=1)
            is_firm = curvature > _FLAT * self._sizes(along * self._scale)
            step = np.divide(product[lines], curvature, out=np.zeros(len(lines)), where=is_firm)
            current[lines] += step[:, None] * along
            residual[lines] -= step[:, None] * applied
            size, following = self._sizes(residual[lines]), precondition(residual[lines])
            # Rounding can put a part of the target out of reach, and then the steps diverge.
            better = lines[size < least[lines]]
            self.solution[better], least[lines] = current[better], np.fmin(size, least[lines])
            self._is_open[lines] = (
                is_firm & (size > self._enough[lines]) & (size < _GROWN * least[lines])
            )
            earlier, product[lines] = product[lines], (residual[lines] * following).sum(axis=1)
            direction[lines] = following + along * (product[lines] / earlier)[:, None]
        return not self._is_open.any()

    def _sizes(self, sides: Array) -> Array:
        return np.asarray((sides**2 / self._scale).sum(axis=1))


class Band:
    """A sparse matrix, ordered so that it lies near its diagonal. `scale` bounds that diagonal.

    A chain or a map of levels has a narrow band. A well-mixed design has none, and needs none.
    """

    def __init__(self, matrix: sparse.csr_matrix, scale: Array) -> None:
        self._order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        self._scale = scale[self._order]
        self._lower = sparse.tril(matrix[self._order][:, self._order]).tocoo()
        self._width = int((self._lower.row - self._lower.col).max(initial=0)) + 1
        self.cost = len(scale) * self._width**2

    def _factor(self, ridge: float) -> Array:
        band, lower = np.zeros((self._width, len(self._scale))), self._lower
        band[lower.row - lower.col, lower.col] = lower.data
        band[0] += ridge * self._scale
        return np.asarray(linalg.cholesky_banded(band, lower=True, check_finite=False))

    def inverse(self) -> Operator:
        factor, back = self._factor(_RIDGE), np.argsort(self._order)
        return lambda sides: np.asarray(
            linalg.cho_solve_banded((factor, True), sides.T[self._order], check_finite=False)
        ).T[:, back]

    def rank(self) -> int:
        """A pivot that grows with the ridge is nothing else."""
        return int((self._factor(10 * _RIDGE)[0] < 2 * self._factor(_RIDGE)[0]).sum())
