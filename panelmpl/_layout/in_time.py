"""A panel's rows and columns in relation to `time`."""

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._input.formulas.design import build
from panelmpl._layout.layout import Layout


class InTime:
    """Some `rows` in their `periods`, by default those of `time`, with the design's `columns`."""

    def __init__(self, layout: Layout, rows: Integers, periods: Array | None = None) -> None:
        if periods is None:
            assert layout.sample.periods is not None
            periods = layout.sample.periods[rows]
        self.columns = build(layout.description.design, layout.sample.values, rows)
        self._periods = np.unique(periods, return_inverse=True)[1]

    def period_means(self, lines: Array) -> Array:
        sizes = np.bincount(self._periods)
        means = [np.bincount(self._periods, line) / sizes for line in lines]
        return np.reshape(means, (len(lines), len(sizes)))[:, self._periods]

    @property
    def can_react(self) -> Mask:
        """Mark the columns that are more than functions of time, such as trends and dummies."""
        rest = self.columns - self.period_means(self.columns)
        return np.asarray(rest.std(axis=1) > 1e-9 * np.abs(self.columns).max(axis=1))
