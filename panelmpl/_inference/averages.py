"""Two ways to sum a change in the probability of a 1 over rows whose intercepts are unknown."""

from abc import ABC, abstractmethod

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.integrated import LawGivenParameters, fit_law, integrated_likelihood
from panelmpl._families.binary_response import BinaryResponse
from panelmpl._families.links import Link
from panelmpl._inference.changes import Values
from panelmpl._input.design import build
from panelmpl._layout.layout import Layout
from panelmpl._layout.levels import Levels


class Average(ABC):
    # The rows averaged over, for every cluster of the sample.
    sizes: Integers
    notes: list[str]

    @abstractmethod
    def difference(self, before: Values, after: Values) -> tuple[Array, Array]:
        """Return each cluster's share of the change, and the total's gradient."""


class AtFittedIntercepts(Average):
    def __init__(self, layout: Layout, fit: Fit, family: BinaryResponse, corrected: bool) -> None:
        self._layout, self._fit, self._link = layout, fit, family.link
        self._errors = _intercept_errors(layout, fit, family) if corrected else (0.0, 0.0)
        sample = layout.sample
        self.sizes = np.bincount(sample.groups[sample.modelled], minlength=len(sample.labels))
        self.notes = [
            f"Averaged over {self.sizes.sum()} rows, with dropped clusters counting as zero.",
            f"{'Corrected' if corrected else 'Not corrected'} for estimated intercepts.",
        ]

    def difference(self, before: Values, after: Values) -> tuple[Array, Array]:
        (old, old_gradient), (new, new_gradient) = self._sums(before), self._sums(after)
        shares = np.zeros(len(self.sizes))
        shares[self._layout.description.informative] = new - old
        return shares, new_gradient - old_gradient

    def _sums(self, values: Values) -> tuple[Array, Array]:
        layout, intercepts, (bias, variance) = self._layout, self._fit.intercepts, self._errors
        clusters, codes = layout.panel.clusters, layout.description.informative
        columns = build(layout.description.design, values, layout.rows)
        eta = clusters.spread(intercepts.values[codes]) + layout.panel.offset
        eta += self._fit.params[: len(columns)] @ columns
        at, probability = self._link(eta), self._link.cdf(eta)
        density = probability * at.slope1
        by_intercept, bend = clusters.sum(density), clusters.sum(density * (at.slope0 + at.slope1))
        gradient = intercepts.slopes[:, codes] @ by_intercept
        gradient[: len(columns)] += columns @ density
        return clusters.sum(probability) - bias * by_intercept - variance * bend / 2, gradient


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
    """A share includes its cluster's influence through the estimated law; those sum to zero."""

    def __init__(self, layout: Layout, fit: Fit, link: type[Link]) -> None:
        self._layout, self._levels, self._link = layout, Levels.of(layout), link
        self._beta = fit.params[: len(layout.description.design)]
        self._likelihood = integrated_likelihood(layout)
        self._top = fit_law(self._likelihood, layout.to_engine(fit.params), fit.options.settings)
        self._law = LawGivenParameters.at(self._top, layout)
        self._law_scores = self._likelihood.cluster_scores(self._top)[len(fit.params) :]
        self.sizes = np.zeros(len(layout.sample.labels), dtype=np.intp)
        self.sizes[self._levels.codes] = self._levels.panel.clusters.sizes
        self.notes = [
            f"Averaged over {self.sizes.sum()} rows, and over each cluster's level given its data.",
            "That takes the levels as normal, which matters less the longer the clusters are.",
        ]

    def difference(self, before: Values, after: Values) -> tuple[Array, Array]:
        layout, levels, top = self._layout, self._levels, self._top
        p, k, everyone = layout.panel.n_params, len(self._beta), levels.panel.clusters
        designs = [
            build(layout.description.design, values, levels.rows) - everyone.spread(levels.centres)
            for values in (before, after)
        ]
        own, indirect, direct = np.zeros(len(everyone)), np.zeros(len(top.x)), np.zeros(p)
        for block in levels.panel.blocks:
            for posterior in self._likelihood.posteriors(top.x, block, top):
                clusters, first = posterior.panel.clusters, everyone.starts[posterior.span.start]
                base = clusters.spread(posterior.levels) + posterior.panel.offset
                change, by_level = np.zeros((2, *posterior.levels.shape))
                for sign, design in zip((-1, 1), designs, strict=True):
                    columns = design[:, first : first + clusters.n_rows]
                    eta = base + self._beta @ columns
                    probability = sign * self._link.cdf(eta)
                    density = probability * self._link(eta).slope1
                    change += clusters.sum(probability)
                    by_level += clusters.sum(density)
                    direct[:k] += columns @ (density * clusters.spread(posterior.weights)).sum(0)
                own[posterior.span] = posterior.mean(change)
                indirect += posterior.mean_gradients(change).sum(axis=1)
                indirect[p:] += posterior.mean(posterior.levels_by_law * by_level).sum(axis=1)
        shares = np.zeros(len(self.sizes))
        shares[levels.codes] = own + indirect[p:] @ self._law.covariance @ self._law_scores
        in_engine_units = indirect[:p] + self._law.slopes @ indirect[p:]
        return shares, direct + np.linalg.solve(layout.to_params.T, in_engine_units)
