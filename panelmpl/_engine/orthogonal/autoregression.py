"""How much the estimated intercepts bias the profile score of a linear autoregression.

With psi the impulse responses, the score of lag j in a cluster of T rows has the mean
-sum(psi[t - s - j]) / T, over all pairs of its periods t and s. The process runs on unseen
through a gap, so pairs from different spells count too. Summed twice by parts, the pairs of
periods become pairs of the spells' ends, which are far fewer.
"""

from collections.abc import Iterator

import numpy as np
from scipy.signal import lfilter

from panelmpl._arrays import Array, Integers
from panelmpl._engine.panels.clusters import Clusters

# No impulse outlives a longer gap.
_LONGEST_GAP = 1000


class Feedback:
    """Minus the mean of the profile score in the lags' coefficients `rho`."""

    def __init__(self, clusters: Clusters, periods: Array) -> None:
        steps = np.diff(periods, prepend=0.0).clip(1, _LONGEST_GAP).astype(np.intp)
        opens, times = steps > 1, steps.cumsum()
        opens[clusters.starts] = True
        self._ends = np.column_stack([times[opens], times[np.roll(opens, -1)] + 1]).ravel()
        self._owners = clusters.owners[opens].repeat(2)
        self._shares = clusters.weighted(1 / clusters.sizes)
        self.by_distance = np.zeros((clusters.max(times) - times[clusters.starts]).max() + 2)
        for _, distances, weights in self._pairs():
            self.by_distance += np.bincount(distances, weights, len(self.by_distance))

    def by_cluster(self, rho: Array) -> Array:
        series = _series(rho, len(self.by_distance))
        shares = np.zeros((len(rho), len(self._shares)))
        for owners, distances, weights in self._pairs():
            shares += [
                np.bincount(owners, weights * s[distances], len(self._shares)) for s in series
            ]
        return shares

    def _pairs(self) -> Iterator[tuple[Integers, Integers, Array]]:
        """Yield the cluster, distance and weight of ends that are 1, 2, ... places apart."""
        first, apart = np.arange(len(self._ends)), 1
        owners = np.append(self._owners, -1)
        while len(first := first[owners[first + apart] == owners[first]]):
            distances = self._ends[first + apart] - self._ends[first]
            yield owners[first], distances, (-1) ** (apart + 1) * self._shares[owners[first]]
            apart += 1


def total_feedback(rho: Array, by_distance: Array) -> tuple[Array, Array]:
    """Return the sum over the clusters, and its derivative."""
    series = _series(rho, len(by_distance))
    again = lfilter([1.0], np.append(1.0, -rho), series)
    slopes = [_delayed(again, lag) @ by_distance for lag in range(1, len(rho) + 1)]
    return series @ by_distance, np.array(slopes)


def _series(rho: Array, count: int) -> Array:
    """Return what one spell of each length would give, times its length; a line per lag."""
    summed_twice = lfilter([1.0], np.append(1.0, -rho), np.arange(float(count)))
    return np.array([_delayed(summed_twice, lag) for lag in range(1, len(rho) + 1)])


def _delayed(series: Array, lag: int) -> Array:
    return np.asarray(lfilter(np.eye(lag + 1)[lag], [1.0], series))
