"""Sets of parameters that satisfy linear constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array


@dataclass(frozen=True)
class Subspace:
    """The points `origin + basis @ t`; the basis is orthonormal."""

    origin: Array
    basis: Array

    @classmethod
    def whole(cls, n_params: int) -> Subspace:
        return cls(np.zeros(n_params), np.eye(n_params))

    def where(self, matrix: Array, values: Array) -> Subspace:
        """Add the independent constraints `matrix @ x == values`."""
        lengths = np.linalg.norm(matrix, axis=1)
        matrix, values = matrix / lengths[:, None], values / lengths
        left, singular, right = np.linalg.svd(matrix @ self.basis)
        shift = right[: len(matrix)].T @ (left.T @ (values - matrix @ self.origin) / singular)
        return Subspace(self.origin + self.basis @ shift, self.basis @ right[len(matrix) :].T)

    def holding(self, position: int, value: float) -> Subspace:
        return self.where(np.eye(len(self.origin))[[position]], np.array([value]))

    def nearest(self, x: Array) -> Array:
        nearest: Array = self.origin + self.basis @ (self.basis.T @ (x - self.origin))
        return nearest

    def share_along(self, direction: Array) -> float:
        """Return 1 if the subspace runs along `direction`, and 0 if it runs across it."""
        return float(np.linalg.norm(self.basis.T @ direction) / np.linalg.norm(direction))
