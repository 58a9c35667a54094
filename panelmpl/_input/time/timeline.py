"""Find a cluster's row at an earlier period."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._errors import warn
from panelmpl._input.columns.frames import count_and_rows
from panelmpl._input.time.periods import Clock

# Fewer clusters than this may skip the same period by chance.
_SHARED_BY = 3


class Timeline:
    """Rows by cluster and period. One that lacks either is nowhere."""

    def __init__(self, groups: Integers, periods: Array, index: pd.Index, clock: Clock) -> None:
        self.groups, self.periods, self._index, self._clock = groups, periods, index, clock
        placed = np.flatnonzero((groups >= 0) & ~np.isnan(periods))
        self.order = placed[np.lexsort((periods[placed], groups[placed]))]
        # Complex numbers sort by their real part first.
        self.keys = groups[self.order] + 1j * periods[self.order]
        self._repeats = np.append(np.diff(self.keys) == 0, False)

    @property
    def has_repeats(self) -> bool:
        return bool(self._repeats.any())

    def require_distinct(self, among: Integers | slice = slice(None)) -> None:
        places = np.arange(len(self._repeats))[among]
        if self._repeats[places].any():
            repeated = np.zeros(len(self.groups), dtype=bool)
            repeated[self.order[places[self._repeats[places]] + 1]] = True
            raise ValueError(
                f"A cluster repeats a value of {self._clock.name!r} in "
                f"{count_and_rows(self._index, repeated)}. Keep one row for each cluster and "
                "period."
            )

    def rows_before(self, other: "Timeline", k: int) -> Integers:
        """Return the row here that is `k` periods before each row of `other`, or -1."""
        rows, wanted = np.full(len(other.groups), -1), other.keys - 1j * k
        if len(self.keys):
            places = np.searchsorted(self.keys, wanted).clip(max=len(self.keys) - 1)
            found = self.keys[places] == wanted
            self.require_distinct(places[found])
            rows[other.order[found]] = self.order[places[found]]
        return rows

    def warn_of_shared_gaps(self, time: pd.Series, usable: Mask, lags: Collection[int]) -> None:
        """A period that no cluster has is more likely a slip in the coding than a lost wave."""
        rows = self.order[usable[self.order]]
        ranks, waves = pd.factorize(np.floor(self.periods[rows]), sort=True)
        gaps = np.flatnonzero(np.diff(waves) > 1)
        if not len(gaps):
            return

        def has_lags(periods: Array) -> Mask:
            line = Timeline(self.groups[rows], periods, self._index[rows], self._clock)
            return np.asarray(np.all([line.rows_before(line, k) >= 0 for k in lags], axis=0))

        possible = has_lags(1.0 * ranks)
        lost = possible & ~has_lags(self.periods[rows])
        n_losing, n_clusters = (len(np.unique(self.groups[own])) for own in (rows[lost], rows))
        if n_losing < min(_SHARED_BY, n_clusters):
            return
        before, after = (time.iloc[rows[(ranks == gaps[0] + side).argmax()]] for side in (0, 1))
        others = f", nor in {len(gaps) - 1} more such gaps" * (len(gaps) > 1)
        warn(
            f"No cluster is seen between {before} and {after} of {self._clock.name!r}{others}, a "
            f"period being {self._clock.period}. So {lost.sum()} rows "
            f"({lost[possible].mean():.0%}) lose their lag and are dropped. If the waves are "
            "consecutive, number them so, as with .rank(method='dense'). If their spacing changes, "
            "keep waves that are evenly spaced.",
            ValueWarning,
            about=("shared gap", before, after),
        )
