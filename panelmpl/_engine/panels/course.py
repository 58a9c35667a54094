"""What comes before and after each row, in clusters whose rows are in the order of time."""

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.panels.clusters import Clusters


class Course:
    """`share` is the variance of a row's error over that of its gap from the later ones' mean."""

    def __init__(self, clusters: Clusters) -> None:
        self._clusters, self.n_earlier = clusters, clusters.places
        self._n_later = clusters.spread(clusters.sizes) - self.n_earlier - 1
        self.share = self._n_later / (self._n_later + 1)

    def earlier_mean(self, rows: Array, first: Array | float) -> Array:
        """A cluster's first row gets `first`."""
        means = self._earlier_sum(rows) / np.maximum(self.n_earlier, 1)
        return np.where(self.n_earlier > 0, means, first)

    def later_mean(self, rows: Array) -> Array:
        clusters = self._clusters
        later = clusters.spread(clusters.sum(rows)) - self._earlier_sum(rows) - rows
        return np.asarray(later / np.maximum(self._n_later, 1))

    def _earlier_sum(self, rows: Array) -> Array:
        # On one scale, no cluster's digits are lost in the running sum of those before it.
        clusters = self._clusters
        scale = clusters.spread(clusters.sum(np.abs(rows))) + 1e-300
        return np.asarray(clusters.earlier_sum(rows / scale) * scale)
