"""Tell the directions that the data pin down from those in which estimates escape."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array

# Parameters are scaled so that a row carries information of about one.
_FLAT_PER_ROW = 1e-8


@dataclass(frozen=True)
class Curvature:
    """The inverse information over the firm directions, and a basis of the flat ones."""

    covariance: Array
    flat: Array
    is_maximum: bool

    @classmethod
    def of(cls, hessian: Array, basis: Array, n_rows: int) -> Curvature:
        sizes, axes = np.linalg.eigh(-basis.T @ hessian @ basis)
        flat = np.abs(sizes) < _FLAT_PER_ROW * n_rows
        firm = basis @ axes[:, ~flat]
        return cls(
            (firm / sizes[~flat]) @ firm.T, basis @ axes[:, flat], bool((sizes[~flat] > 0).all())
        )
