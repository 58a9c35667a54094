"""Measures averaged over each cluster's level, given its data and a normal law.

A fit that does not trust that law adds a shift, which takes the law's pull out of the average.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.density import Derivatives
from panelmpl._engine.integrated import Posterior, point_of
from panelmpl._engine.objective import Point
from panelmpl._engine.orthogonal.totals import unshrinking
from panelmpl._engine.panels.panel import Block
from panelmpl._engine.threads import map_blocks
from panelmpl._estimators.covariance.groups import summed
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.integrated import LawGivenParameters, law_for_means
from panelmpl._inference.effects.at_intercepts import AtFittedIntercepts
from panelmpl._inference.effects.averages import Average, Influence, Total, direct_gradients
from panelmpl._inference.effects.measures import Measure
from panelmpl._inference.effects.over_nodes import BY_SD, Nodes, OverNodes
from panelmpl._input.new_rows.rows import Rows
from panelmpl._layout.layout import Layout

_FREED = "That starts from a normal law, and is corrected for what the data say against it."


def _nodes_of(posterior: Posterior) -> Nodes:
    span, scores = posterior.span, posterior.scores
    return Nodes(
        np.arange(span.start, span.stop),
        posterior.levels,
        posterior.weights,
        posterior.weights * (scores - posterior.mean(scores)[:, None]),
        posterior.levels_by_law[-1].copy(),
    )


class OverPosteriors(OverNodes):
    """The parameters that are `refitted` are fitted again with the law."""

    def __init__(
        self, layout: Layout, fit: Fit, trusts_law: bool, refitted: Sequence[int] = ()
    ) -> None:
        super().__init__(layout, fit)
        levels = self.levels
        # The clusters' pulls on a total add up to the Newton step that this leaves out.
        likelihood, x = law_for_means(
            layout, layout.to_engine(fit.params), fit.options.settings, refitted
        )
        self._likelihood = likelihood

        def of_block(block: Block) -> list[tuple[Nodes, Array, Point]]:
            posteriors = likelihood.posteriors(x, block)
            return [(_nodes_of(own), own.mean(own.scores), point_of(x, own)) for own in posteriors]

        parts = [own for block in map_blocks(of_block, levels.panel.blocks) for own in block]
        self.posteriors, scores, points = map(list, zip(*parts, strict=True))
        self.scores, self._top = np.hstack(scores), likelihood.joined(points)
        self.law = LawGivenParameters.at(self._top, layout, refitted)
        is_trusted = trusts_law or not layout.family.is_discrete
        self._shifts = [] if is_trusted else [Nodes(*own) for own in unshrinking(likelihood, x)]
        self.place(Rows.of(layout.sample), levels.rows)
        if self._shifts:
            self.notes[1] = _FREED

    def place(self, table: Rows, rows: Integers) -> None:
        super().place(table, rows)
        self._tiles_of_shifts = self.tiles_of(self._shifts)

    def at_fitted_effects(self) -> Average:
        return AtFittedIntercepts(self.layout, self.fit, corrected=False)

    def on_parameters(self) -> Influence:
        scores = self.levels.panel.clusters.weighted(self.scores)
        return Influence(self._bread(self._top) @ scores, self.levels.codes)

    def locations(self, columns: Array) -> Iterator[tuple[Integers, Array, Array]]:
        """Yield some of the rows, with their linear predictors and weights at the nodes."""
        eta = self._predictor(self.centred(columns))
        for nodes, own, runs, rows in self.tiles:
            levels, weights = (runs.spread(lines[:, own]) for lines in nodes[1:3])
            yield rows, eta[rows] + levels, weights

    def _predictor(self, centred: Array) -> Array:
        known = self.offset - self.levels.mean_offsets[self.owners]
        return np.asarray(self.fit.params[: len(centred)] @ centred + known)

    def totals(self, measure: Measure, columns: Array, members: Array) -> list[Total]:
        centred, lags = self.centred(columns), self.layout.description.lags
        posterior = self.means(measure, self._predictor(centred), members, self.tiles)
        totals = [self._total(d, indirect, centred, members) for d, indirect in posterior]
        if not self._shifts:
            return totals
        # A shift must have mean zero, so any lags that follow the responses are put at their means.
        centred[lags] *= np.ptp(centred[lags], axis=1, keepdims=True) < 1e-3
        shifts = self.means(measure, self._predictor(centred), members, self._tiles_of_shifts)
        return [
            self._shifted(total, d, centred, members)
            for total, (d, _) in zip(totals, shifts, strict=False)
        ] + totals[len(shifts) :]

    def _total(self, d: Derivatives, indirect: Array, centred: Array, members: Array) -> Total:
        likelihood, p = self._likelihood, len(self.fit.params)
        by_mean = self._by_cluster(members * d[0,]) @ likelihood.predictors.T * likelihood.unit
        indirect[:, p:] += np.column_stack([by_mean, members @ d[BY_SD]])
        gradient, through_law = self.with_law(indirect, 0.0)
        return Total(d[()], direct_gradients(d, centred, members, p) + gradient, through_law)

    def _shifted(self, total: Total, d: Derivatives, centred: Array, members: Array) -> Total:
        """The added weights have mean zero at any parameters, so the scores give their slope."""
        shifts = self._by_cluster(members * d[()])
        if self.layout.family.has_dropout:
            shifts -= (
                shifts @ np.linalg.pinv(self._unmodelled_dropout, 1e-8) @ self._unmodelled_dropout
            )
        gradient, through_law = self.with_law(-shifts @ self.scores.T, shifts)
        gradient += direct_gradients(d, centred, members, len(self.fit.params))
        through_law += total.through_law
        return Total(total.by_row, total.gradient + gradient, through_law, shifted=d[()])

    @cached_property
    def _unmodelled_dropout(self) -> Array:
        """Return the scores for letting the last response bear on leaving differently by arm.

        A shift has mean zero only if the model of dropout is right, so what they explain goes.
        """
        description, clusters = self.layout.description, self.levels.panel.clusters
        scores = clusters.weighted(
            self.scores[description.n_response_params : len(self.fit.params)]
        )
        of_lag = scores[-1 - description.estimates_gamma2]
        more = self._likelihood.predictors[1:] * of_lag
        return np.asarray(more - more @ np.linalg.pinv(scores, 1e-8) @ scores)

    def _by_cluster(self, lines: Array) -> Array:
        return summed(lines, self.owners, len(self.levels.codes))
