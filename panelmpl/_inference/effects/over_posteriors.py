"""Changes averaged over each cluster's level, given its data and a normal law."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.integrated.likelihood import Posterior
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.integrated import LawGivenParameters, fit_law, integrated_likelihood
from panelmpl._inference.effects.averages import Average, Difference, direct_gradients, mean_terms
from panelmpl._inference.effects.misplaced import Misplacement
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import Levels

_CORRECTED = "The levels go with the covariates in a way that the law misses. That is corrected."


class OverPosteriors(Average):
    def __init__(self, layout: Layout, fit: Fit, trusts_law: bool) -> None:
        self._layout, self._levels, self._fit = layout, Levels.of(layout), fit
        self._likelihood = integrated_likelihood(layout)
        self._top = fit_law(self._likelihood, layout.to_engine(fit.params), fit.options.settings)
        self._law = LawGivenParameters.at(self._top, layout)
        self._law_scores = self._likelihood.cluster_scores(self._top)[len(fit.params) :]
        self._misplacement = (
            None
            if trusts_law
            else Misplacement(
                self._likelihood, self._top, self._law_scores[0], layout.repeats(self._levels.codes)
            )
        )
        self.counted = self.rows = self._levels.rows
        self.notes = [
            "and over each cluster's level given its data.",
            "That takes the levels as normal, which matters less the longer the clusters are.",
        ]

    def differences(self, before: Array, after: Array, members: Array) -> list[Difference]:
        levels, everyone, parts = self._levels, self._levels.panel.clusters, []
        designs = np.array([before, after]) - everyone.spread(levels.centres)
        for block in levels.panel.blocks:
            for posterior in self._likelihood.posteriors(self._top.x, block, self._top):
                first = everyone.starts[posterior.span.start]
                rows = slice(first, first + posterior.panel.clusters.n_rows)
                parts.append(list(self._within(posterior, designs[..., rows], members[:, rows])))
        differences = [self._joined(*zip(*own, strict=True)) for own in zip(*parts, strict=True)]
        if self._misplacement is None:
            return differences
        is_part = self._layout.magnification > 1
        shifts = self._misplacement.shifts(partial(self._slopes, designs), members, is_part)
        if shifts is None:
            return differences
        self.notes = [*dict.fromkeys([*self.notes, *[_CORRECTED] * (not is_part)])]
        return [self._shifted(*pair, members) for pair in zip(differences, shifts, strict=True)]

    def _slopes(self, designs: Array, levels: Array) -> Array:
        """Return each change's derivative in the level. Lags are put at their means."""
        designs, lags = designs.copy(), self._layout.description.lags
        designs[:, lags] *= np.ptp(designs[:, lags], axis=2, keepdims=True) < 1e-3
        base, slopes = levels + self._levels.panel.offset, self._fit.params[: designs.shape[1]]
        old, new = (mean_terms(self._layout, self._fit, base + slopes @ own) for own in designs)
        return np.array([after[0,] - before[0,] for before, after in zip(old, new, strict=True)])

    def _shifted(self, difference: Difference, shifts: Array, members: Array) -> Difference:
        """The rows share their subgroup's total shift in proportion to their own changes."""
        sizes = np.abs(difference.by_row) + 1e-300
        added = sizes * (shifts.sum(axis=1) / (members @ sizes + 1e-300) @ (members > 0))
        through_law = np.array(difference.through_law)
        through_law[:, self._levels.codes] += shifts - self._levels.panel.clusters.sum(
            members * added
        )
        return Difference(difference.by_row + added, difference.gradient, through_law)

    def _within(
        self, posterior: Posterior, designs: Array, members: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the rows' changes, and their totals' gradients: direct, and by the posterior."""
        clusters, params = posterior.panel.clusters, self._fit.params
        base, weights = (
            clusters.spread(posterior.levels) + posterior.panel.offset,
            clusters.spread(posterior.weights),
        )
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
            change, by_level = new[()] - old[()], new[0,] - old[0,]
            indirect = np.array(
                [posterior.mean_gradients(clusters.sum(change * own)).sum(1) for own in members]
            )
            moved = (posterior.levels_by_law * clusters.sum(by_level * own) for own in members)
            indirect[:, len(params) :] += [posterior.mean(own).sum(axis=1) for own in moved]
            yield (change * weights).sum(axis=0), members @ (later - earlier).T, indirect

    def _joined(
        self, by_row: Sequence[Array], direct: Sequence[Array], indirect: Sequence[Array]
    ) -> Difference:
        own, by_law = np.hsplit(np.sum(indirect, axis=0), [len(self._fit.params)])
        through_law = np.zeros((len(own), len(self._layout.sample.labels)))
        through_law[:, self._levels.codes] = by_law @ self._law.covariance @ self._law_scores
        gradient = np.linalg.solve(
            self._layout.to_params.T, (own + by_law @ self._law.slopes.T).T
        ).T
        return Difference(np.concatenate(by_row), np.sum(direct, axis=0) + gradient, through_law)
