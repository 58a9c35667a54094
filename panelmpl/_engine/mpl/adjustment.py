"""The MPL's adjustment, (log det j) / 2 - log det I, and its derivatives.

`Determinants` has it for any own effects. `Adjustment` is the same for a lone intercept, and
faster. The absorbed levels have a `LevelAdjustment`.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Density, Derivatives, ScoreProduct
from panelmpl._engine.matrices import inverse_and_pivots, times
from panelmpl._engine.panels.absorbed import Absorbed, Overlaps
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.effects import Effects
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.profile import slopes_of

# A smaller I, as a share of j, is lost to rounding.
LEAST_PRODUCT = 1e-9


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


# The adjustment of clusters with several effects each: (log det j) / 2 - log det I.
#
# A product has a line for each of the scores at the ML fit, within that for each index that an
# effect enters, and within that for each version.


def product_matrices(effects: Effects, lines: Array) -> list[Array]:
    """Return each version of the clusters' I."""
    by_score = effects.own_sums(_by_index(effects, lines))
    return [effects.completed(version) for version in by_score.swapaxes(0, 1)]


def _by_index(effects: Effects, lines: Array) -> dict[int, Array]:
    """Return each index's lines, with an axis of scores and one of versions."""
    apart = lines.reshape(effects.per_cluster, len(effects.indices), -1, lines.shape[-1])
    return dict(zip(effects.indices, apart.swapaxes(0, 1), strict=True))


class Determinants:
    """It answers as `Adjustment` does."""

    def __init__(
        self, effects: Effects, prepared: Prepared, d: Derivatives, g: Derivatives
    ) -> None:
        self._effects, self._g, usable = effects, g, prepared.usable

        def inverted(matrices: Array) -> tuple[Array, Array]:
            identity = np.eye(len(matrices))[..., None]
            inverse, pivots = inverse_and_pivots(np.where(usable, matrices, identity))
            return inverse, pivots.prod(axis=0)

        self._of_j, j = inverted(effects.own_information(effects.weights_from(d)))
        self._of_i, versions = zip(*map(inverted, product_matrices(effects, g[()])), strict=True)
        blend = blended(np.array(versions))
        self.value = float(effects.clusters.weighted(0.5 * np.log(j) - np.log(blend.value)).sum())
        # These two are the derivatives in the logs of the versions, and the root of their bend.
        self._by_log = -1.0 * usable * blend.weights * versions / blend.value
        self._bend = None if blend.bend is None else usable * blend.bend * versions
        self._by_j = 0.5 * usable
        self.n_repaired = int((prepared.adjustable & (~usable | (blend.weights[0] < 1))).sum())
        shrunk = (blend.value / prepared.at_ml).min(initial=1.0, where=usable)
        self.pole_distance = float(np.sign(shrunk) * abs(shrunk) ** (1 / effects.per_cluster))

    def row_weights(self) -> RowWeights:
        effects, spread = self._effects, self._effects.clusters.spread
        entered, scaled = effects.indices, self._by_j * self._of_j
        pulls = {b: effects.own_on_rows(scaled, b) * effects.loadings for b in entered}
        by_j = {
            (a, b): pulls[b][np.equal(effects.index_of_each, a)].sum(axis=0)
            for a in entered
            for b in entered
        }
        by_i = [
            effects.own_on_rows(inverse.swapaxes(0, 1), b) * spread(weight)
            for b in entered
            for inverse, weight in zip(self._of_i, self._by_log, strict=True)
        ]
        return RowWeights(by_j, np.stack(by_i, axis=1).reshape(-1, effects.clusters.n_rows))

    def outer_products(
        self, d: Derivatives, gradients: Callable[[dict[int, Array]], Array]
    ) -> Array:
        """Return the part of the Hessian that comes from the bend of the logarithms."""
        effects, weighted = self._effects, self._effects.clusters.weighted

        def relative(inverse: Array, slopes: dict[int, dict[int, Array]]) -> Array:
            """Return each parameter's derivative of the matrices, times their inverse."""
            pairs = zip(effects.index_of_each, effects.loadings, strict=True)
            columns = [gradients({c: own * z for c, own in slopes[b].items()}) for b, z in pairs]
            return times(inverse, np.stack(columns, axis=1))

        def traces(moves: Array, weights: Array) -> Array:
            return np.asarray(np.einsum("kabn,lban->kl", moves * weighted(weights), moves))

        thirds = {
            b: {c: effects.with_index(d, b, c) for c in slopes_of(d, b, b)} for b in effects.indices
        }
        products, logs = -traces(relative(self._of_j, thirds), self._by_j), []
        of_i = {c: _by_index(effects, own) for c, own in slopes_of(self._g).items()}
        for v, (inverse, weight) in enumerate(zip(self._of_i, self._by_log, strict=True)):
            moves = relative(
                inverse, {b: {c: own[b][:, v] for c, own in of_i.items()} for b in effects.indices}
            )
            logs.append(np.trace(moves, axis1=1, axis2=2))
            products += weighted(weight) * logs[v] @ logs[v].T - traces(moves, weight)
        for sign, weights in [(1, self._by_log), (-1, self._bend)]:
            if weights is not None:
                total = np.einsum("vn,vkn->kn", weights, logs)
                products += sign * weighted(total) @ total.T
        return products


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
        log_j = self.overlaps.by_part(of_j) / self.j
        log_i = self.overlaps.by_part(of_i) / self.big_i
        return np.asarray(self.factors * log_i @ log_i.T - 0.5 * self.factors * log_j @ log_j.T)
