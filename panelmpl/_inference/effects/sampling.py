"""How an average over rows would vary with the clusters, or if those are fixed, with the rows."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from panelmpl._arrays import Array, Integers
from panelmpl._estimators.covariance.groups import summed
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.effects.averages import Average, Total
from panelmpl._inference.reference import df_of_a_mean


class Subgroups(NamedTuple):
    """Each row of a table has its cluster in `groups`, one of `size` `codes`, and a weight."""

    groups: Integers
    codes: Integers
    size: int
    weights: Array

    def members(self, rows: Integers) -> Array:
        """Return a line of weights for each subgroup."""
        return np.asarray(self.weights[rows] * (self.codes[rows] == np.arange(self.size)[:, None]))


class Sampling:
    """The errors of an `average` within `subgroups`, given the parameters.

    They come from units, which are the clusters or their nests if those `are_sampled`. Otherwise
    they are the rows, or the groups of the fit's errors. Arrays have a line for each subgroup.
    """

    def __init__(
        self, analysis: Analysis, average: Average, subgroups: Subgroups, are_sampled: bool
    ) -> None:
        self._options, self._layout = analysis.fit.options, analysis.setup.layout
        self._average, self._subgroups, self._are_sampled = average, subgroups, are_sampled
        sample, self._sizes = self._layout.sample, self._by_cluster(average.counted, 1.0)
        groups = np.append(sample.groups, subgroups.groups[len(sample.groups) :])
        groups = np.arange(len(sample.labels)) if are_sampled else groups
        self._units = np.arange(len(groups))
        given = self._options.nests if are_sampled else self._options.row_groups
        if given is not None:
            codes = np.atleast_2d(given)[0]
            codes = np.pad(codes, (0, len(groups) - len(codes)), constant_values=-1)
            self._units = np.where(codes < 0, codes.max() + 1 + self._units, codes)
        self._repeats = np.ones(self._units.max() + 1)
        if (repeats := self._layout.repeats(groups)) is not None:
            self._repeats[self._units] = np.fmax(repeats, 1.0)

    def _by_cluster(self, rows: Integers, values: Array | float) -> Array:
        groups, codes, count, weights = self._subgroups
        shape = count, len(self._layout.sample.labels)
        cells = np.ravel_multi_index((codes[rows], groups[rows]), shape)
        return np.bincount(cells, values * weights[rows], shape[0] * shape[1]).reshape(shape)

    def _by_unit(self, lines: Array, places: Integers | slice = slice(None)) -> Array:
        """Sum lines over some clusters if those are sampled, or else over rows of the sample."""
        return summed(lines, self._units[places], len(self._repeats)) / np.sqrt(self._repeats)

    def _of_fitted_rows(self, lines: Array) -> Array:
        rows = self._layout.rows
        return self._by_unit(lines, self._layout.sample.groups[rows] if self._are_sampled else rows)

    def mean(self, total: Total, among: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the mean, each sampled unit's influence on it, and the weight behind it.

        It may be taken `among` some of the table's rows alone.
        """
        rows, counted = self._average.rows, self._average.counted
        marks = 1.0 if among is None else among[rows]
        sizes = self._sizes if among is None else self._by_cluster(counted, among[counted])
        weight = np.where(sizes.any(axis=1), sizes.sum(axis=1), np.nan)[:, None]
        shares = self._by_cluster(rows, total.by_row * marks) + total.through_law
        mean = shares.sum(axis=1, keepdims=True) / weight
        if total.sampled is not None:
            shares = self._by_cluster(counted, (total.sampled * among)[counted]) + total.through_law
        if not self._are_sampled:
            return mean, np.zeros((len(mean), len(self._repeats))), weight
        influence = shares - shares.sum(axis=1, keepdims=True) / weight * sizes
        return mean, self._by_unit(influence) / weight, weight

    def through_effects(self, total: Total, members: Array, average: Average) -> Array:
        """Return the units' influence on totals by way of the effects that `average` takes."""
        is_robust = self._are_sampled or self._options.row_groups is not None
        return self._of_fitted_rows(average.through_effects(total, members, is_robust))

    def of_covariates(self, total: Total, members: Array) -> Array:
        """Return the influence of sampling the average's rows, if the table is the sample."""
        mean = members @ total.by_row / (members.sum(axis=1) + 1e-300)
        return self._by_unit(members * (total.by_row - mean[:, None]), self._average.rows)

    def degrees_of_freedom(self) -> Array:
        if not (self._are_sampled and self._options.small_sample):
            return np.full(len(self._sizes), np.inf)
        with np.errstate(invalid="ignore"):
            return df_of_a_mean(summed(self._sizes, self._units, len(self._repeats)), self._repeats)

    def inflation(self) -> Array:
        """Return what makes up for the units' being centred on their mean; NaN if there is one."""
        if not self._are_sampled:
            return np.ones(len(self._sizes))
        counts = (summed(self._sizes, self._units, len(self._repeats)) > 0) @ self._repeats
        return np.sqrt(counts / np.where(counts > 1, counts - 1, np.nan))

    def on_parameters(self) -> Array:
        """Return the units' influence on the parameters, made to have the fit's own covariance."""
        layout, (values, codes) = self._layout, self._average.on_parameters()
        influence = self._of_fitted_rows(values) if codes is None else self._by_unit(values, codes)
        counts = np.sqrt(self._repeats) * influence.any(axis=0)
        influence -= np.outer(influence @ counts / (counts @ counts), counts)
        to_engine = np.linalg.inv(layout.to_params)
        wanted = to_engine @ np.nan_to_num(self._average.fit.covariance) @ to_engine.T
        found = linalg.pinvh(_root(influence @ influence.T), rtol=1e-6)
        return np.asarray(layout.to_params @ _root(wanted * layout.share) @ found @ influence)


def _root(matrix: Array) -> Array:
    sizes, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.sqrt(sizes.clip(0)) @ axes.T)
