"""Ways to sum a change in the mean response over rows whose intercepts are unknown."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.integrated import LawGivenParameters, fit_law, integrated_likelihood
from panelmpl._families.binary_response import BinaryResponse
from panelmpl._families.links import Link
from panelmpl._inference.analysis import Analysis
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import Levels


@dataclass(frozen=True)
class Difference:
    """Each row's change, and for each subgroup the gradient of their total.

    `through_law` is each cluster's influence on those totals by way of an estimated law.
    """

    by_row: Array
    gradient: Array
    through_law: Array | float = 0.0


class Average(ABC):
    # Of the rows that are `counted`, all but `rows` have no effect.
    counted: Integers
    rows: Integers
    notes: list[str]

    @abstractmethod
    def difference(self, before: Array, after: Array, members: Mask) -> Difference:
        """Compare two designs on `rows`; `members` has a line for each subgroup."""


def average_for(analysis: Analysis) -> Average:
    layout, fit, estimator = analysis.setup.layout, analysis.fit, analysis.estimator
    family = layout.family
    if family.is_normal_autoregression:
        return Linear(layout, fit)
    if not isinstance(family, BinaryResponse):
        raise NotImplementedError(
            f"{analysis.setup.name} has no get_margeff. Compare predict() on changed rows instead."
        )
    # The correction for fitted intercepts takes a cluster's rows as independent.
    if estimator.integrates_levels or (estimator.corrects_effects and family.has_lags):
        return OverPosteriors(layout, fit, family.link)
    if family.has_dropout and estimator.corrects_effects:
        raise NotImplementedError(
            "The correction of partial effects takes visits as independent, which they are not "
            "under dropout. Fit by the model's default method instead."
        )
    return AtFittedIntercepts(layout, fit, family, estimator.corrects_effects)


class Linear(Average):
    def __init__(self, layout: Layout, fit: Fit) -> None:
        self._params, self.counted, self.rows = fit.params, layout.rows, layout.rows
        self.notes = [f"Effects on the mean, averaged over {len(self.rows)} rows."]

    def difference(self, before: Array, after: Array, members: Mask) -> Difference:
        change = np.pad(after - before, [(0, len(self._params) - len(after)), (0, 0)])
        return Difference(self._params @ change, members @ change.T)


class AtFittedIntercepts(Average):
    def __init__(self, layout: Layout, fit: Fit, family: BinaryResponse, corrected: bool) -> None:
        self._layout, self._fit, self._link = layout, fit, family.link
        errors = _intercept_errors(layout, fit, family) if corrected else None
        self._errors = (
            (0.0, 0.0) if errors is None else layout.panel.clusters.spread(np.array(errors))
        )
        self.counted, self.rows = np.flatnonzero(layout.sample.modelled), layout.rows
        self.notes = [
            f"Averaged over {len(self.counted)} rows, with dropped clusters counting as zero.",
            f"{'Corrected' if corrected else 'Not corrected'} for estimated intercepts.",
        ]

    def difference(self, before: Array, after: Array, members: Mask) -> Difference:
        (old, old_gradient), (new, new_gradient) = (self._mean(d, members) for d in (before, after))
        return Difference(new - old, new_gradient - old_gradient)

    def _mean(self, columns: Array, members: Mask) -> tuple[Array, Array]:
        layout, intercepts, (bias, variance) = self._layout, self._fit.intercepts, self._errors
        clusters, codes = layout.panel.clusters, layout.description.informative
        eta = clusters.spread(intercepts.values[codes]) + layout.panel.offset
        eta += self._fit.params[: len(columns)] @ columns
        at, probability = self._link(eta), self._link.cdf(eta)
        density = probability * at.slope1
        within = members * density
        gradient = clusters.sum(within) @ intercepts.slopes[:, codes].T
        gradient[:, : len(columns)] += within @ columns.T
        return probability - density * (bias + variance * (at.slope0 + at.slope1) / 2), gradient


def _intercept_errors(layout: Layout, fit: Fit, family: BinaryResponse) -> tuple[Array, Array]:
    """Return the first-order bias and the variance of each estimated intercept."""
    panel, point = layout.panel, layout.profile_at(fit.params)
    indices = panel.values(point.x, point.intercepts)
    information, skew = np.zeros((2, panel.clusters.n_rows))
    for outcome in family.outcomes():
        d = family.derivatives(outcome, indices)
        chance = np.exp(d[()])
        information += chance * d[0,] ** 2
        skew += chance * (d[0,] * d[0, 0] + d[0, 0, 0] / 2)
    total = panel.clusters.sum(information)
    # The expansion means nothing for a cluster that is predicted almost perfectly.
    variance = np.where(total > 1e-3, 1 / np.maximum(total, 1e-3), 0.0)
    return panel.clusters.sum(skew) * variance**2, variance


class OverPosteriors(Average):
    def __init__(self, layout: Layout, fit: Fit, link: type[Link]) -> None:
        self._layout, self._levels, self._link = layout, Levels.of(layout), link
        self._beta = fit.params[: len(layout.description.design)]
        self._likelihood = integrated_likelihood(layout)
        self._top = fit_law(self._likelihood, layout.to_engine(fit.params), fit.options.settings)
        self._law = LawGivenParameters.at(self._top, layout)
        self._law_scores = self._likelihood.cluster_scores(self._top)[len(fit.params) :]
        self.counted = self.rows = self._levels.rows
        self.notes = [
            f"Averaged over {len(self.rows)} rows, and over each cluster's level given its data.",
            "That takes the levels as normal, which matters less the longer the clusters are.",
        ]

    def difference(self, before: Array, after: Array, members: Mask) -> Difference:
        layout, levels, top = self._layout, self._levels, self._top
        p, k, everyone = layout.panel.n_params, len(self._beta), levels.panel.clusters
        designs = np.array([before, after]) - everyone.spread(levels.centres)
        by_row, signs = np.zeros(everyone.n_rows), np.array([-1.0, 1.0])[:, None, None]
        indirect, direct = np.zeros((len(members), len(top.x))), np.zeros((len(members), p))
        for block in levels.panel.blocks:
            for posterior in self._likelihood.posteriors(top.x, block, top):
                clusters, first = posterior.panel.clusters, everyone.starts[posterior.span.start]
                rows, weights = (
                    slice(first, first + clusters.n_rows),
                    clusters.spread(posterior.weights),
                )
                base = clusters.spread(posterior.levels) + posterior.panel.offset
                eta = base + (self._beta @ designs[..., rows])[:, None]
                probability = signs * self._link.cdf(eta)
                density = probability * self._link(eta).slope1
                change, by_level = probability.sum(axis=0), density.sum(axis=0)
                by_row[rows] = (change * weights).sum(axis=0)
                by_beta = np.einsum(
                    "dkn,dn->kn", designs[..., rows], (density * weights).sum(axis=1)
                )
                direct[:, :k] += members[:, rows] @ by_beta.T
                for total, own in zip(indirect, members[:, rows], strict=True):
                    total += posterior.mean_gradients(clusters.sum(change * own)).sum(axis=1)
                    moved = posterior.levels_by_law * clusters.sum(by_level * own)
                    total[p:] += posterior.mean(moved).sum(axis=1)
        through_law = np.zeros((len(members), len(layout.sample.labels)))
        through_law[:, levels.codes] = indirect[:, p:] @ self._law.covariance @ self._law_scores
        in_engine_units = indirect[:, :p] + indirect[:, p:] @ self._law.slopes.T
        gradient = direct + np.linalg.solve(layout.to_params.T, in_engine_units.T).T
        return Difference(by_row, gradient, through_law)
