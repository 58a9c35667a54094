"""How an average over rows would vary with the clusters and absorbed levels that were drawn."""

from collections.abc import Iterator

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._estimators.sandwich.plain import sandwich, summed
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.reference import df_of_a_mean


class Sampling:
    """The rows `counted` are averaged with `weights`, within their `subgroups`.

    Arrays have a line for each subgroup, and `totals` are the subgroups' weights.
    """

    def __init__(
        self, analysis: Analysis, counted: Integers, subgroups: Integers, weights: Array
    ) -> None:
        self._layout, self._options = analysis.setup.layout, analysis.fit.options
        self._counted, self._subgroups, self._weights = counted, subgroups, weights
        self._sizes = self._summed(self._layout.sample.groups, counted, 1.0)
        self._used = np.flatnonzero(self._sizes.any(axis=0))
        self._levels = [np.unique(codes[counted]) for codes in self._layout.sample.absorbed]
        self.totals = self._sizes.sum(axis=1, keepdims=True)

    def _summed(self, codes: Integers, rows: Integers, values: Array | float) -> Array:
        shape = self._subgroups.max() + 1, max(codes.max() + 1, len(self._layout.sample.labels))
        cells = np.ravel_multi_index((self._subgroups[rows], codes[rows]), shape)
        return np.bincount(cells, values * self._weights[rows], shape[0] * shape[1]).reshape(shape)

    def mean(
        self, rows: Integers, values: Array, through_law: Array | float
    ) -> tuple[Array, Array]:
        """Return the mean of `values`, which are zero off `rows`, and the influences on it.

        They are each cluster's, and then each level's net of its rows' clusters.
        """
        sample, counted = self._layout.sample, self._counted
        shares = self._summed(sample.groups, rows, values) + through_law
        mean = shares.sum(axis=1, keepdims=True) / self.totals
        influence = (shares - mean * self._sizes)[:, self._used]
        if sample.absorbed:
            places = self._subgroups[counted], sample.groups[counted]
            net = (
                np.bincount(rows, values, len(sample.rows))[counted]
                - shares[places] / self._sizes[places]
            )
            pairs = zip(sample.absorbed, self._levels, strict=True)
            by_level = (self._summed(codes, counted, net)[:, used] for codes, used in pairs)
            influence = np.hstack([influence, *by_level])
        return mean, influence / self.totals

    def covariances(self, influence: Array) -> Iterator[tuple[Array, Array]]:
        """Yield that between clusters and between each set's levels, with degrees of freedom.

        `influence` has the lines of each subgroup together.
        """
        nests, repeats = self._options.nests_of(self._used), self._layout.repeats(self._used)
        ends = np.cumsum([len(own) for own in [self._used, *self._levels]])
        by_cluster, *by_set = np.hsplit(influence, ends[:-1])
        sizes = self._sizes[:, self._used]
        sets = [
            (
                sandwich(by_cluster, nests, repeats),
                sizes if nests is None else summed(sizes, nests),
                repeats,
            )
        ]
        for levels, by_level in zip(self._layout.sample.absorbed, by_set, strict=True):
            if by_level.shape[1] > 1:
                sets.append(
                    (sandwich(by_level, None), self._summed(levels, self._counted, 1.0), None)
                )
        for covariance, own, copies in sets:
            df = np.where(self._options.small_sample, df_of_a_mean(own, copies), np.inf)
            yield covariance, df.repeat(len(influence) // len(df))
