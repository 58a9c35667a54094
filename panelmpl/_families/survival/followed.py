"""A law of failure times with the way in which a data set's subjects were followed."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._families.base import Observations
from panelmpl._families.survival.follow_up.delayed_entry import DelayedEntry
from panelmpl._families.survival.follow_up.from_origin import FromOrigin
from panelmpl._families.survival.follow_up.histories import Histories
from panelmpl._families.survival.follow_up.recurrence import Recurrence
from panelmpl._families.survival.lifetime import Lifetime, Times


class Followed(Lifetime):
    """It is under right censoring of unknown law, and perhaps delayed entry."""

    can_be_debiased = understates_errors_in_pairs = True
    # The intercept at which nobody fails.
    harmless = np.inf
    # What the shares of censored and of late rows add to the `bias_share`, by simulation.
    bias_per_censored: float
    bias_per_late = 0.05
    follow_up: FromOrigin

    def for_data(self, y: Times, clusters: Clusters) -> Self:
        family = copy(self)
        kind = (Recurrence if Histories.recur(y) else DelayedEntry) if y.has_entry else FromOrigin
        family.follow_up = kind(family, y, clusters.weighted_rows(np.ones(1)))
        return family

    def for_part(self, y: Times, clusters: Clusters) -> Self:
        """Each part has its own curve of censoring. To first order their errors cancel."""
        return self.for_data(y, clusters)

    def share_incomplete(self, observed: Observations) -> float:
        return self.follow_up.share_censored

    def bias_share(self, params: Array, sizes: Array, incomplete: float) -> Array:
        late = self.bias_per_late * self.follow_up.share_late
        # Groups that are censored unequally leave about the bias of the more censored one.
        censored = self.bias_per_censored * (incomplete + self.follow_up.spread_of_censoring)
        return self.uncensored_share(params[-1], sizes) + censored + late

    def uncensored_share(self, shape: float, sizes: Array) -> Array:
        """Return the `bias_share` if every time is seen."""
        return 0.015 + 0.35 * short_among_longer(sizes)

    def censoring_residuals(self, rows: Integers) -> Array | None:
        return self.follow_up.censoring_residuals(rows)

    def tallies(self, y: Times) -> dict[str, int]:
        return self.follow_up.tallies

    def intercept_limits(self, y: Times, clusters: Clusters) -> Array:
        return np.where(clusters.max(y.event > 0), 0.0, self.harmless)

    def resample(
        self, rng: np.random.Generator, y: Times, indices: Sequence[Array]
    ) -> tuple[Integers, Times]:
        return self.follow_up.resample(rng, y, indices)


def short_among_longer(sizes: Array) -> Array:
    """In clusters of one size, the ML fit's own bias happens to cancel much of the MPL's."""
    return np.asarray(np.maximum(1 - sizes / sizes.mean(), 0) / np.maximum(sizes, 2))
