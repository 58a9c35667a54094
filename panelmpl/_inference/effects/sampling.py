"""How an average over rows would vary with the clusters. Absorbed levels are fixed."""

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._estimators.covariance.groups import sandwich, summed
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.effects.averages import Average, Difference
from panelmpl._inference.reference import df_of_a_mean


class Sampling:
    """The rows that count in an `average` are averaged with `weights`, within their `subgroups`.

    Arrays have a line for each subgroup.
    """

    def __init__(
        self, analysis: Analysis, average: Average, subgroups: Integers, weights: Array
    ) -> None:
        self._analysis, self._layout = analysis, analysis.setup.layout
        self._subgroups, self._weights, self._counted = subgroups, weights, average.counted
        self._sizes = self._summed(average.counted, 1.0)
        self._used = np.flatnonzero(self._sizes.any(axis=0))
        self._are_sampled = analysis.samples_clusters or average.has_law

    def _summed(self, rows: Integers, values: Array | float) -> Array:
        sample = self._layout.sample
        shape = self._subgroups.max() + 1, len(sample.labels)
        cells = np.ravel_multi_index((self._subgroups[rows], sample.groups[rows]), shape)
        return np.bincount(cells, values * self._weights[rows], shape[0] * shape[1]).reshape(shape)

    def mean(
        self, rows: Integers, change: Difference, among: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Return the mean change, each cluster's influence on it, and the weight behind it.

        The change is zero off `rows`. It may be averaged `among` some of the sample's rows alone.
        Clusters that are not sampled move it only by the errors of their intercepts.
        """
        marks = 1.0 if among is None else among[rows]
        sizes = self._sizes if among is None else self._summed(self._counted, among[self._counted])
        totals = np.where(sizes.any(axis=1), sizes.sum(axis=1), np.nan)[:, None]
        shares = self._summed(rows, change.by_row * marks) + change.through_law
        mean = shares.sum(axis=1, keepdims=True) / totals
        if change.sampled is not None:
            sampled = (change.sampled * among)[self._counted]
            shares = self._summed(self._counted, sampled) + change.through_law
        if self._are_sampled:
            influence = shares - shares.sum(axis=1, keepdims=True) / totals * sizes
        else:
            influence = self._summed(rows, change.by_intercept * marks)
            influence *= np.sqrt(self._analysis.intercept_variance)
        return mean, influence[:, self._used] / totals, totals

    def covariance(self, influence: Array) -> tuple[Array, Array]:
        """Also return degrees of freedom. `influence` has the lines of each subgroup together."""
        options, sizes = self._analysis.fit.options, self._sizes[:, self._used]
        nests, repeats = options.nests_of(self._used), self._layout.repeats(self._used)
        if not self._are_sampled:
            single = influence if repeats is None else influence / repeats
            return single @ influence.T, np.full(len(influence), np.inf)
        df = df_of_a_mean(sizes if nests is None else summed(sizes, nests), repeats)
        df = np.where(options.small_sample, df, np.inf)
        return sandwich(influence, nests, repeats), df.repeat(len(influence) // len(df))
