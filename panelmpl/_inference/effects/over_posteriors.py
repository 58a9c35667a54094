"""Measures averaged over each cluster's level, given its data and a normal law.

A fit that does not trust that law adds a shift, which takes the law's pull out of the average.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives
from panelmpl._engine.integrated import Posterior
from panelmpl._engine.orthogonal.totals import unshrinking
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import BLOCK_ROWS, Block
from panelmpl._engine.threads import map_blocks
from panelmpl._estimators.covariance.groups import summed
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.integrated import LawGivenParameters, fit_law, integrated_likelihood
from panelmpl._inference.effects.averages import Average, Influence, Total, direct_gradients
from panelmpl._inference.effects.measures import Measure
from panelmpl._input.new_rows.rows import Rows
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import Levels

_TRUSTED = "That takes the levels as normal, which matters less the longer the clusters are."
_FREED = "That starts from a normal law, and is corrected for what the data say against it."


class Nodes(NamedTuple):
    """Some `members` of the clusters, with `levels` and `weights` that have a line per node.

    A posterior's weights have `moves` in each parameter, and its levels `spreads` in the law's SD.
    """

    members: Integers
    levels: Array
    weights: Array
    moves: Array | None = None
    spreads: Array | None = None

    @classmethod
    def of(cls, posterior: Posterior) -> "Nodes":
        span, scores = posterior.span, posterior.scores
        return cls(
            np.arange(span.start, span.stop),
            posterior.levels,
            posterior.weights,
            posterior.weights * (scores - posterior.mean(scores)[:, None]),
            posterior.levels_by_law[-1].copy(),
        )


class _Tile(NamedTuple):
    """Some of the average's `rows`, in `runs` that belong to these `columns` of the `nodes`."""

    nodes: Nodes
    columns: Integers
    runs: Clusters
    rows: Integers


# Among the rows' means over the nodes, this is the slope in the law's standard deviation.
_BY_SD = (-1, -1)


class OverPosteriors(Average):
    """The parameters that are `refitted` are fitted again with the law."""

    has_law = True

    def __init__(
        self, layout: Layout, fit: Fit, trusts_law: bool, refitted: Sequence[int] = ()
    ) -> None:
        super().__init__(layout, fit)
        self._levels = levels = Levels.of(layout)
        self._likelihood = likelihood = integrated_likelihood(layout)
        x, settings = layout.to_engine(fit.params), fit.options.settings
        self._top = top = fit_law(likelihood, x, settings, also=refitted)
        self._law = LawGivenParameters.at(top, layout, refitted)

        def of_block(block: Block) -> list[tuple[Nodes, Array]]:
            own = likelihood.posteriors(top.x, block, top)
            return [(Nodes.of(posterior), posterior.mean(posterior.scores)) for posterior in own]

        parts = [own for block in map_blocks(of_block, levels.panel.blocks) for own in block]
        self._posteriors = [nodes for nodes, _ in parts]
        self._scores = np.hstack([scores for _, scores in parts])
        is_trusted = trusts_law or not layout.family.is_discrete
        self._shifts = [] if is_trusted else [Nodes(*own) for own in unshrinking(likelihood, top.x)]
        self._numbers = np.full(len(layout.sample.labels) + 1, -1)
        self._numbers[levels.codes] = np.arange(len(levels.codes))
        self.place(Rows.of(layout.sample), levels.rows)
        self.counted = self.rows
        self.notes = [
            "and over each cluster's level given its data.",
            _FREED if self._shifts else _TRUSTED,
        ]

    def can_place(self, table: Rows, rows: Integers) -> Mask:
        return np.asarray(self._numbers[table.groups[rows]] >= 0)

    def place(self, table: Rows, rows: Integers) -> None:
        super().place(table, rows)
        self._owners = self._numbers[self.groups]
        clusters = Clusters(np.bincount(self._owners, minlength=len(self._levels.codes)))
        self._tiles, self._tiles_of_shifts = (
            [tile for nodes in own for tile in _tiles(nodes, clusters)]
            for own in (self._posteriors, self._shifts)
        )

    def on_parameters(self) -> Influence:
        scores = self._levels.panel.clusters.weighted(self._scores)
        return Influence(self._bread(self._top) @ scores, self._levels.codes)

    def locations(self, columns: Array) -> Iterator[tuple[Integers, Array, Array]]:
        """Yield some of the rows, with their linear predictors and weights at the nodes."""
        eta = self._predictor(self._centred(columns))
        for nodes, own, runs, rows in self._tiles:
            levels, weights = (runs.spread(lines[:, own]) for lines in nodes[1:3])
            yield rows, eta[rows] + levels, weights

    def _centred(self, columns: Array) -> Array:
        return np.asarray(columns - self._levels.centres[:, self._owners])

    def _predictor(self, centred: Array) -> Array:
        known = self.offset - self._levels.mean_offsets[self._owners]
        return np.asarray(self.fit.params[: len(centred)] @ centred + known)

    def totals(self, measure: Measure, columns: Array, members: Array) -> list[Total]:
        centred, lags = self._centred(columns), self.layout.description.lags
        posterior = self._means(measure, self._predictor(centred), members, self._tiles)
        totals = [self._total(d, indirect, centred, members) for d, indirect in posterior]
        if not self._shifts:
            return totals
        # A shift must have mean zero, so any lags that follow the responses are put at their means.
        centred[lags] *= np.ptp(centred[lags], axis=1, keepdims=True) < 1e-3
        shifts = self._means(measure, self._predictor(centred), members, self._tiles_of_shifts)
        return [
            self._shifted(total, d, centred, members)
            for total, (d, _) in zip(totals, shifts, strict=False)
        ] + totals[len(shifts) :]

    def _means(
        self, measure: Measure, eta: Array, members: Array, tiles: Sequence[_Tile]
    ) -> list[tuple[Derivatives, Array]]:
        """Return for each category the rows' means, and how the weights move the totals."""

        def of_tile(tile: _Tile) -> list[tuple[Derivatives, Array]]:
            (_, levels, weights, moves, spreads), own, runs, rows = tile
            weights, found = runs.spread(weights[:, own]), []
            for d in measure.terms(eta[rows] + runs.spread(levels[:, own])):
                d = {key: np.broadcast_to(d[key], weights.shape) for key in d if len(key) < 2}
                moved = np.zeros((len(members), len(self._top.x)))
                if moves is not None and spreads is not None:
                    d[_BY_SD] = d[0,] * runs.spread(spreads[:, own])
                    sums = runs.weighted_sum(members[:, rows], d[()])
                    moved = np.tensordot(sums, moves[..., own], ((1, 2), (1, 2)))
                found.append(({key: np.einsum("kn,kn->n", d[key], weights) for key in d}, moved))
            return found

        results = []
        for parts in zip(*map_blocks(of_tile, tiles), strict=True):
            means: Derivatives = {key: np.zeros(len(eta)) for key in parts[0][0]}
            for tile, (d, _) in zip(tiles, parts, strict=True):
                for key, values in means.items():
                    values[tile.rows] = d[key]
            results.append((means, np.sum([moved for _, moved in parts], axis=0)))
        return results

    def _total(self, d: Derivatives, indirect: Array, centred: Array, members: Array) -> Total:
        likelihood, p = self._likelihood, len(self.fit.params)
        by_mean = self._by_cluster(members * d[0,]) @ likelihood.predictors.T * likelihood.unit
        indirect[:, p:] += np.column_stack([by_mean, members @ d[_BY_SD]])
        gradient, through_law = self._with_law(indirect, 0.0)
        return Total(d[()], direct_gradients(d, centred, members, p) + gradient, through_law)

    def _shifted(self, total: Total, d: Derivatives, centred: Array, members: Array) -> Total:
        """The added weights have mean zero at any parameters, so the scores give their slope."""
        shifts = self._by_cluster(members * d[()])
        if self.layout.family.has_dropout:
            shifts -= (
                shifts @ np.linalg.pinv(self._unmodelled_dropout, 1e-8) @ self._unmodelled_dropout
            )
        gradient, through_law = self._with_law(-shifts @ self._scores.T, shifts)
        gradient += direct_gradients(d, centred, members, len(self.fit.params))
        through_law += total.through_law
        return Total(total.by_row, total.gradient + gradient, through_law, shifted=d[()])

    @cached_property
    def _unmodelled_dropout(self) -> Array:
        """Return the scores for letting the last response bear on leaving differently by arm.

        A shift has mean zero only if the model of dropout is right, so what they explain goes.
        """
        description, clusters = self.layout.description, self._levels.panel.clusters
        scores = clusters.weighted(
            self._scores[description.n_response_params : len(self.fit.params)]
        )
        of_lag = scores[-1 - description.estimates_gamma2]
        more = self._likelihood.predictors[1:] * of_lag
        return np.asarray(more - more @ np.linalg.pinv(scores, 1e-8) @ scores)

    def _by_cluster(self, lines: Array) -> Array:
        return summed(lines, self._owners, len(self._levels.codes))

    def _with_law(self, indirect: Array, shifts: Array | float) -> tuple[Array, Array]:
        """Return the gradient with the law following, and what each cluster adds through it."""
        layout, law, levels = self.layout, self._law, self._levels
        own, by_law = indirect[:, : len(self.fit.params)], indirect[:, law.free]
        through_law = np.zeros((len(own), len(layout.sample.labels)))
        pulls = levels.panel.clusters.weighted(by_law @ law.covariance @ self._scores[law.free])
        through_law[:, levels.codes] = pulls + shifts
        return np.linalg.solve(layout.to_params.T, (own + by_law @ law.slopes.T).T).T, through_law


def _tiles(nodes: Nodes, clusters: Clusters) -> Iterator[_Tile]:
    """A very long cluster is cut into several, to bound the memory."""
    runs, rows = clusters.pick(nodes.members)
    owners = runs.owners
    for first in range(0, len(rows), BLOCK_ROWS):
        columns, sizes = np.unique(owners[first : first + BLOCK_ROWS], return_counts=True)
        yield _Tile(nodes, columns, Clusters(sizes), rows[first : first + BLOCK_ROWS])
