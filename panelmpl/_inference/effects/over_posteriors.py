"""Changes averaged over each cluster's level, given its data and a normal law.

A fit that does not trust that law adds a shift, which takes the law's pull out of the average.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.integrated import Posterior
from panelmpl._engine.orthogonal.totals import Unshrinking, unshrinking
from panelmpl._engine.threads import map_blocks
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.integrated import LawGivenParameters, fit_law, integrated_likelihood
from panelmpl._inference.effects.averages import Average, Difference, direct_gradients, mean_terms
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import Levels

_TRUSTED = "That takes the levels as normal, which matters less the longer the clusters are."
_FREED = "That starts from a normal law, and is corrected for what the data say against it."


class OverPosteriors(Average):
    """The parameters that are `refitted` are fitted again with the law."""

    has_law = True

    def __init__(
        self, layout: Layout, fit: Fit, trusts_law: bool, refitted: Sequence[int] = ()
    ) -> None:
        self._layout, self._levels, self._fit = layout, Levels.of(layout), fit
        self._likelihood = integrated_likelihood(layout)
        x, settings = layout.to_engine(fit.params), fit.options.settings
        self._top = fit_law(self._likelihood, x, settings, also=refitted)
        self._law = LawGivenParameters.at(self._top, layout, refitted)
        self._scores = self._likelihood.cluster_scores(self._top)
        self._unshrinking = [] if trusts_law else unshrinking(self._likelihood, self._top.x)
        self.counted = self.rows = self._levels.rows
        self.notes = [
            "and over each cluster's level given its data.",
            _FREED if self._unshrinking else _TRUSTED,
        ]

    def differences(self, before: Array, after: Array, members: Array) -> list[Difference]:
        levels, everyone, parts = self._levels, self._levels.panel.clusters, []
        designs = np.array([before, after]) - everyone.spread(levels.centres)
        for block in levels.panel.blocks:
            for posterior in self._likelihood.posteriors(self._top.x, block, self._top):
                first = everyone.starts[posterior.span.start]
                rows = slice(first, first + posterior.panel.clusters.n_rows)
                parts.append(list(self._within(posterior, designs[..., rows], members[:, rows])))
        shifts, slopes = self._shifts(designs, members, len(parts[0]))
        by_category = (zip(*own, strict=True) for own in zip(*parts, strict=True))
        return [
            self._joined(
                np.concatenate(rows), sum(direct, slope), np.sum(indirect, 0), shift, members
            )
            for (rows, direct, indirect), shift, slope in zip(
                by_category, shifts, slopes, strict=True
            )
        ]

    def _changes(
        self, base: Array, weights: Array, designs: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the rows' changes at each node, their slopes in the level, and mean gradients."""
        params = self._fit.params
        sides = (
            mean_terms(self._layout, self._fit, base + params[: len(own)] @ own) for own in designs
        )
        for old, new in zip(*sides, strict=True):
            averaged = (
                {key: (value * weights).sum(axis=0) for key, value in d.items()} for d in (old, new)
            )
            earlier, later = (
                direct_gradients(*pair, len(params)) for pair in zip(averaged, designs, strict=True)
            )
            yield new[()] - old[()], new[0,] - old[0,], later - earlier

    def _within(
        self, posterior: Posterior, designs: Array, members: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the rows' changes, and their totals' gradients: direct, and by the posterior."""
        clusters, p = posterior.panel.clusters, len(self._fit.params)
        base = clusters.spread(posterior.levels) + posterior.panel.offset
        weights = clusters.spread(posterior.weights)
        for change, by_level, gradients in self._changes(base, weights, designs):
            indirect = np.array(
                [posterior.mean_gradients(clusters.sum(change * own)).sum(1) for own in members]
            )
            moved = (posterior.levels_by_law * clusters.sum(by_level * own) for own in members)
            indirect[:, p:] += [posterior.mean(own).sum(axis=1) for own in moved]
            yield (change * weights).sum(axis=0), members @ gradients.T, indirect

    def _shifts(self, designs: Array, members: Array, n_categories: int) -> tuple[Array, Array]:
        """Return what unshrinking adds, by category, subgroup and cluster, and direct gradients.

        It must have mean zero, so any lags that follow the responses are put at their means.
        """
        panel, lags, designs = self._levels.panel, self._layout.description.lags, designs.copy()
        designs[:, lags] *= np.ptp(designs[:, lags], axis=2, keepdims=True) < 1e-3
        shifts = np.zeros((n_categories, len(members), len(panel.clusters)))

        def add(some: Unshrinking) -> Array:
            (clusters, rows), slopes = panel.clusters.pick(some.members), []
            base, weights = clusters.spread(some.levels), clusters.spread(some.weights)
            changes = self._changes(base + panel.offset[rows], weights, designs[..., rows])
            for own, (change, _, gradients) in zip(shifts, changes, strict=True):
                own[:, some.members] = clusters.sum((change * weights).sum(0) * members[:, rows])
                slopes.append(members[:, rows] @ gradients.T)
            return np.array(slopes)

        none = np.zeros((*shifts.shape[:2], len(self._fit.params)))
        return shifts, sum(map_blocks(add, self._unshrinking), none)

    def _joined(
        self, by_row: Array, direct: Array, indirect: Array, shifts: Array, members: Array
    ) -> Difference:
        """The rows share their subgroup's total shift in proportion to their own changes."""
        clusters, p = self._levels.panel.clusters, len(self._fit.params)
        sizes = np.abs(by_row) + 1e-300
        added = sizes * (shifts.sum(axis=1) / (members @ sizes + 1e-300) @ (members > 0))
        # The added weights have mean zero at any parameters, so the scores give their mean slope.
        unweighted = self._scores / clusters.weighted(np.ones(len(clusters)))
        indirect, free = indirect - shifts @ unweighted.T, self._law.free
        own, by_law = indirect[:, :p], indirect[:, free]
        through_law = np.zeros((len(own), len(self._layout.sample.labels)))
        through_law[:, self._levels.codes] = (
            by_law @ self._law.covariance @ self._scores[free]
            + shifts
            - clusters.sum(members * added)
        )
        gradient = np.linalg.solve(self._layout.to_params.T, (own + by_law @ self._law.slopes.T).T)
        return Difference(by_row + added, direct + gradient.T, through_law)
