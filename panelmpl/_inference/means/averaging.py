"""The mean of a measure within subgroups, with every source of its error."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.effects.averages import Average
from panelmpl._inference.effects.estimates import Averages
from panelmpl._inference.effects.measures import Measure
from panelmpl._inference.effects.sampling import Sampling, Subgroups
from panelmpl._input.new_rows.rows import Rows


class Mean(NamedTuple):
    """Each has a line for every subgroup. The `influence` has a column for each sampled unit."""

    value: Array
    influence: Array
    gradient: Array
    weight: Array


class Averaging:
    """The `average` is over rows of a `table`. If those `are_own`, they too were sampled.

    Unlike a partial effect, a mean moves with all that the fit knows poorly: with absorbed levels,
    and with the covariates of the rows that happened to be drawn.
    """

    def __init__(
        self, analysis: Analysis, average: Average, table: Rows, subgroups: Subgroups, are_own: bool
    ) -> None:
        self._analysis, self._average, self._are_own = analysis, average, are_own
        self.are_sampled = analysis.samples_clusters and len(pd.unique(average.groups)) > 1
        self._sampling = Sampling(analysis, average, subgroups, self.are_sampled)
        self.members, self._of_errors = subgroups.members(average.rows), average
        if average.has_law and not self.are_sampled:
            # Clusters that are not sampled have no law, only intercepts that were estimated.
            self._of_errors = average.at_fitted_effects().on(table, average.rows)

    def means(self, measure: Measure, columns: Array) -> Iterator[Mean]:
        average, other, sampling = self._average, self._of_errors, self._sampling
        totals = of_errors = average.totals(measure, columns, members := self.members)
        if other is not average:
            kept = np.isin(average.rows, other.rows)
            of_errors = other.totals(measure, columns[:, kept], members := members[:, kept])
        for total, own in zip(totals, of_errors, strict=True):
            value, influence, weight = sampling.mean(total)
            if self._are_own and not self.are_sampled:
                influence += sampling.of_covariates(total, self.members) / weight
            # A cluster's own effects vary with the cluster.
            if not self.are_sampled or other.fits_levels:
                through = sampling.through_effects(own, members, other) / weight
                influence = (
                    influence + through if self._is_robust else np.hstack([influence, through])
                )
            yield Mean(value, influence * self._inflation, own.gradient / weight, weight)

    @property
    def _is_robust(self) -> bool:
        return self.are_sampled or self._analysis.fit.options.row_groups is not None

    @cached_property
    def _inflation(self) -> Array:
        return self._sampling.inflation()[:, None]

    @cached_property
    def _on_parameters(self) -> Array:
        return self._sampling.on_parameters()

    def joined(self, means: list[list[Mean]], index: pd.Index, notes: list[str]) -> Averages:
        """Return lines that run by the outer list, then by subgroup, and then by the inner list."""

        def lines(k: int) -> Array:
            stacked = np.array([[mean[k] for mean in own] for own in means]).swapaxes(1, 2)
            return stacked.reshape(-1, stacked.shape[-1])

        values, influence, gradients, weights = map(lines, range(4))
        influence, gradients = np.nan_to_num(influence, copy=False), np.nan_to_num(gradients)
        df = np.tile(self._sampling.degrees_of_freedom().repeat(len(means[0])), len(means))
        alone = np.tile(np.isnan(self._inflation[:, 0]).repeat(len(means[0])), len(means))
        return Averages(
            pd.Series(values.ravel(), index),
            gradients,
            influence @ influence.T,
            np.where(alone, np.nan, df),
            weights.ravel(),
            len(self._average.rows),
            [*self._average.notes, *notes],
            influence @ self._on_parameters.T if self._is_robust else 0.0,
        )
