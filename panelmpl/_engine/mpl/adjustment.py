"""The adjustment (log j) / 2 - log I of a block's clusters, and its derivatives."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Density, Derivatives, ScoreProduct
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.profile import slopes_of


class Prepared(NamedTuple):
    """A block's I, the clusters that may be adjusted and those that are, and I at the ML fit."""

    product: ScoreProduct
    adjustable: Mask
    usable: Mask
    at_ml: Array


@dataclass(frozen=True)
class RowWeights:
    """The adjustment's derivatives in each row's j, in its versions of I, and in its score.

    Those in j are by pair of indices, and those in the score by index.
    """

    by_j: dict[tuple[int, int], Array]
    by_i: Array
    by_score: dict[int, Array] = field(default_factory=dict)

    def slopes(self, d: Derivatives, g: Derivatives, first: int = 0) -> dict[int, Array]:
        """Return the rows' shares of the adjustment's gradient, from index `first` on."""
        slopes = _combine(self.by_i, g, first)
        through: Derivatives = {(a,): own for a, own in self.by_score.items()} | {
            key: -own for key, own in self.by_j.items()
        }
        for (c, slope), (taken, weights) in itertools.product(slopes.items(), through.items()):
            if (key := tuple(sorted((*taken, c)))) in d:
                slope += weights * d[key]
        return slopes

    def curvatures(
        self,
        density: Density,
        panel: Panel,
        indices: Sequence[Array],
        product: ScoreProduct,
        slopes: dict[int, Array],
    ) -> dict[tuple[int, int], Array]:
        """Difference the row `slopes` in each index.

        This spares every family its fourth derivatives, at a cost that does not grow
        with the number of covariates.
        """
        curvatures = {}
        for a, index in enumerate(panel.indices):
            step = density.difference_step * index.unit
            moved = [*indices[:a], indices[a] + step, *indices[a + 1 :]]
            there = self.slopes(density.derivatives(panel.y, moved), product(moved), a)
            curvatures.update({(a, b): (there[b] - slopes[b]) / step for b in there})
        return curvatures


class Adjustment:
    """`by_j` and `by_i` are the derivatives in each cluster's j, and in its versions of I."""

    def __init__(
        self, clusters: Clusters, prepared: Prepared, g: Derivatives, information: Array
    ) -> None:
        self._clusters, self._g, self._usable = clusters, g, prepared.usable
        self._blend = blend = blended(clusters.sum(g[()]))
        usable = prepared.usable
        j, big_i = np.where(usable, information, 1.0), np.where(usable, blend.value, 1.0)
        self.value = float(clusters.weighted(0.5 * np.log(j) - np.log(big_i)).sum())
        self.by_j, self.by_i = 0.5 * usable / j, -1.0 * usable * blend.weights / big_i
        self.n_repaired = int((prepared.adjustable & (~usable | (blend.weights[0] < 1))).sum())
        self.pole_distance = float((big_i / prepared.at_ml).min(initial=1.0, where=usable))

    def row_weights(self, by_score: Array | None = None) -> RowWeights:
        spread = self._clusters.spread
        return RowWeights(
            {(0, 0): spread(self.by_j)},
            spread(self.by_i),
            {} if by_score is None else {0: spread(by_score)},
        )

    def outer_products(
        self, d: Derivatives, gradients: Callable[[dict[int, Array]], Array]
    ) -> Array:
        """Return the part of the Hessian that comes from the bend of the logarithms.

        `gradients` turns row slopes into the total gradients of the clusters' sums.
        """
        spread, weighted = self._clusters.spread, self._clusters.weighted
        log_j = 2 * self.by_j * gradients(slopes_of(d, 0, 0))
        log_i = gradients(_combine(spread(self.by_i), self._g))
        products = weighted(log_i) @ log_i.T - 0.5 * weighted(log_j) @ log_j.T
        if self._blend.bend is not None:
            bent = gradients(_combine(spread(self._usable * self._blend.bend), self._g))
            products -= weighted(bent) @ bent.T
        return np.asarray(products)


@dataclass(frozen=True)
class Blend:
    """I, its derivatives in each version, and the root of its second ones over I."""

    value: Array
    weights: Array
    bend: Array | None = None


def blended(versions: Array) -> Blend:
    """Keep a simulated I away from zero, where the MPL would have a false maximum.

    With r the ratio of simulated to exact, I is the simulated value for r >= 1/2, a
    quarter of the exact value for r <= 0, and (1/4 + r^2) times it in between. The join
    is smooth, and a constant factor in I moves no estimate.
    """
    if len(versions) == 1:
        return Blend(versions[0], np.ones_like(versions))
    simulated, exact = versions
    ratio = np.where(exact > 0, np.clip(simulated / exact, 0.0, 0.5), 0.5)
    weights = np.array([2 * ratio, 0.25 - ratio**2])
    value = (weights * versions).sum(axis=0)
    joining = (ratio > 0) & (ratio < 0.5)
    if not joining.any():
        return Blend(value, weights)
    root = np.where(joining, np.sqrt(2 / exact) / np.sqrt(value), 0.0)
    return Blend(value, weights, np.array([root, -ratio * root]))


def _combine(weights: Array, g: Derivatives, first: int = 0) -> dict[int, Array]:
    slopes = slopes_of(g).items()
    return {a: np.einsum("vn,vn->n", weights, slope) for a, slope in slopes if a >= first}
