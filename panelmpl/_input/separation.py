"""The record of terms that were left out because they predict some rows perfectly."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._input.formulas.design import Column, build

_NOT_ZERO = 1e-4


@dataclass
class Separation:
    """Each of the `directions` is a change in the `columns`' coefficients that no fitted row feels.

    The `effects` change with it. The rows that it does move are those predicted perfectly, and the
    largest such move is one.
    """

    columns: list[Column]
    directions: Array
    effects: Array

    def through_columns(self, values: Mapping[str, Array], rows: Integers) -> Array:
        return np.asarray(self.directions @ build(self.columns, values, rows))


def are_moved(moves: Array) -> Mask:
    return np.asarray((np.abs(moves) > _NOT_ZERO).any(axis=0))
