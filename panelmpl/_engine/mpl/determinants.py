"""The adjustment of clusters with several effects each: (log det j) / 2 - log det I.

A product has a line for each of the scores at the ML fit, within that for each index that an
effect enters, and within that for each version.
"""

from collections.abc import Callable

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives
from panelmpl._engine.matrices import inverse_and_pivots, times
from panelmpl._engine.mpl.adjustment import Prepared, RowWeights, blended
from panelmpl._engine.panels.effects import Effects
from panelmpl._engine.profile import slopes_of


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
