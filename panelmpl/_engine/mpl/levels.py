"""The adjustment for absorbed levels, less that for the constants which the sets share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.mpl.modified import LEAST_PRODUCT
from panelmpl._engine.panels.absorbed import Absorbed
from panelmpl._engine.panels.overlaps import Overlaps


class LevelAdjustment:
    """Each level's `information` and I at the ML fit, and that I with its weights `squared`."""

    def __init__(
        self, absorbed: Absorbed, information: Array, product: Array, squared: Array
    ) -> None:
        self._overlaps = overlaps = absorbed.overlaps
        self._at_ml = overlaps.by_part(product)
        is_usable = self._at_ml > LEAST_PRODUCT * (overlaps.by_part(information) + 1e-90)
        self._factors = np.where(is_usable, overlaps.signs, 0.0)
        if not absorbed.as_repeats:
            # Under sampling weights a level's score varies by more than its information.
            self._factors *= overlaps.by_part(squared) / np.where(is_usable, self._at_ml, 1.0)

    def at(self, information: Array, product: Array) -> LevelTerms:
        overlaps, factors = self._overlaps, self._factors
        j, big_i = np.where(factors != 0, overlaps.by_part(np.array([information, product])), 1.0)
        distance = (big_i / self._at_ml).min(initial=1.0, where=factors != 0)
        by_j, by_i = overlaps.by_level(np.array([0.5 * factors / j, -factors / big_i]))
        return LevelTerms(overlaps, factors, j, big_i, by_j, by_i, float(distance))


@dataclass(frozen=True)
class LevelTerms:
    """The parts' j and I at one point, and the adjustment's derivatives in each level's."""

    overlaps: Overlaps
    factors: Array
    j: Array
    big_i: Array
    by_j: Array
    by_i: Array
    pole_distance: float

    @property
    def value(self) -> float:
        return float(self.factors @ (0.5 * np.log(self.j) - np.log(self.big_i)))

    def outer_products(self, of_j: Array, of_i: Array) -> Array:
        """Return the bend of the logarithms, given the gradients of the levels' j and I."""
        log_j, log_i = (
            self.overlaps.by_part(of_j) / self.j,
            self.overlaps.by_part(of_i) / self.big_i,
        )
        return np.asarray(self.factors * log_i @ log_i.T - 0.5 * self.factors * log_j @ log_j.T)
