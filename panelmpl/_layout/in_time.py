"""A panel's rows in the order of time, and its columns in relation to time."""

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._input.formulas.design import build
from panelmpl._input.sample import Sample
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


_MOST_VISITS = 60


def visit_numbers(sample: Sample, rows: Integers, clusters: Clusters) -> tuple[Integers, list[str]]:
    """Number the visits of sorted rows, and label them.

    Without `time`, a covariate that looks like a schedule serves, and failing that the order
    of the input.
    """
    if sample.periods is not None and sample.schedule is not None:
        return sample.periods[rows].astype(np.intp), sample.schedule
    cluster = clusters.owners
    numeric = [
        line[rows] for values in sample.values.values() if values.ndim == 2 for line in values
    ]
    for values in numeric:
        if len(pd.unique(values[:2000])) <= min(_MOST_VISITS, 2 * clusters.sizes.max()):
            visit, times = pd.factorize(values, sort=True)
            if len(pd.unique(cluster * len(times) + visit)) == len(rows):
                return visit, [f"{time:g}" for time in times]
    places = clusters.places
    return places, [str(place + 1) for place in range(clusters.sizes.max())]
