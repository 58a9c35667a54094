"""The log-probability that a latent variable falls between two cuts, and its derivatives."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives
from panelmpl._families.links import Link


class Cut:
    """The latent law at a cut: the logs of its tails and its density, and `density_ratios`."""

    def __init__(self, link: type[Link], cut: Array, eta: Array) -> None:
        is_finite = np.isfinite(cut)
        self.distance = cut - eta
        if is_finite.all():
            at = link(self.distance)
        else:
            # An infinite cut has no density, so any finite value stands in for it.
            at = link(np.where(is_finite, cut, 0.0) - eta if is_finite.any() else np.zeros(1))
        self.below, self.density = at.log_success(), at.log_density()
        self.above = self.below - at.log_odds()
        self.tilt, self.bend = at.density_ratios()
        if not is_finite.all():
            self.below = np.where(is_finite, self.below, np.minimum(cut, 0.0))
            self.above = np.where(is_finite, self.above, np.minimum(-cut, 0.0))
            self.density = np.where(is_finite, self.density, -np.inf)


class Between:
    """The `value` is taken from the tail that keeps its digits."""

    def __init__(self, lower: Cut, upper: Cut) -> None:
        self._cuts, is_high = (lower, upper), lower.distance + upper.distance > 0
        outer = np.where(is_high, lower.above, upper.below)
        inner = np.where(is_high, upper.above, lower.below)
        self.value: Array = outer + np.log(-np.expm1(inner - outer))

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        lower, upper = self._cuts
        return -np.exp(lower.density - self.value), np.exp(upper.density - self.value)

    @cached_property
    def _ratios(self) -> tuple[Array, Array]:
        """The probability's first two derivatives in both cuts together, over the probability."""
        (lower, upper), (low, high) = self._cuts, self._slopes
        return low + high, low * lower.tilt + high * upper.tilt

    @property
    def across(self) -> Array:
        """The derivative once in each cut."""
        return np.asarray(-self._slopes[0] * self._slopes[1])

    def by_predictor(self, third: bool) -> Derivatives:
        (lower, upper), (low, high), (first, second) = self._cuts, self._slopes, self._ratios
        d: Derivatives = {(): self.value, (0,): -first, (0, 0): second - first**2}
        if third:
            bend = low * lower.bend + high * upper.bend
            d[0, 0, 0] = first * (3 * second - 2 * first**2) - bend
        return d

    def by_cut(self, side: int, third: bool) -> list[Array]:
        """Differentiate in the lower cut (side 0) or the upper one. `in_index` names the terms."""
        cut, slope, (first, second) = self._cuts[side], self._slopes[side], self._ratios
        rest = cut.tilt - first
        terms = [slope, -slope * rest, slope * (cut.tilt - slope)]
        if third:
            terms.append(slope * (cut.bend - second - 2 * first * rest))
        return terms


def in_index(a: int, terms: Iterable[Array]) -> Derivatives:
    """Key the derivatives in a cut, which is the index `a`. The third may be left out."""
    return dict(zip([(a,), (0, a), (a, a), (0, 0, a)], terms, strict=False))
