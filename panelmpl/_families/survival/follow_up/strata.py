"""A censoring law for each of the groups that the user names, or one for all rows."""

from collections.abc import Callable, Iterator

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._families.survival.failure_time import Times
from panelmpl._families.survival.follow_up.censoring import CensoringLaw
from panelmpl._families.survival.follow_up.censoring_average import CensoringAverage


class Censoring:
    """`estimate` gives the law of some rows."""

    def __init__(self, y: Times, estimate: Callable[[Integers | slice], CensoringLaw]) -> None:
        self.laws = {group: estimate(rows) for group, rows in _by_group(y)}
        self._averages: dict[int, CensoringAverage] = {}

    def average(
        self, spacing: float, table: Array, lowest: int, y: Times, location: Array
    ) -> Array:
        """Average a table over each row's censoring times, as `CensoringAverage` does."""
        parts = []
        for group, rows in _by_group(y):
            average = self._averages.get(group)
            if average is None or average.spacing != spacing:
                average = self._averages[group] = CensoringAverage(self.laws[group], spacing)
            parts.append(
                (rows, average(table, lowest, y.log_time[rows], y.event[rows] > 0, location[rows]))
            )
        if len(parts) == 1:
            return parts[0][1]
        averages = np.empty((table.shape[1], len(location)))
        for rows, part in parts:
            averages[:, rows] = part
        return averages

    def draw(self, rng: np.random.Generator, size: int, y: Times) -> Array:
        """Draw log censoring times. A censored row keeps its own."""
        limits, failed = np.tile(y.log_time, (size, 1)), np.flatnonzero(y.event)
        uniforms = rng.random(limits.shape)
        for group, rows in _by_group(y.take(failed)):
            own = failed[rows]
            limits[:, own] = self.laws[group].quantiles_after(y.log_time[own], uniforms[:, own])
        return limits

    def sampler(self, y: Times) -> Callable[[np.random.Generator, int, slice], Array]:
        """Like `draw`, but far faster for one law that is followed from time zero."""
        if len(self.laws) > 1:
            return lambda rng, size, rows: self.draw(rng, size, y.take(rows)).astype(np.float32)
        return next(iter(self.laws.values())).sampler(y.log_time, y.event > 0)

    def exposure(self, y: Times, log_entry: Array | float) -> Array:
        """Return each row's cumulative hazard of censoring, if there is one law."""
        (law,) = self.laws.values()
        hazard = np.append(0.0, np.cumsum(law.masses / law.at_least[:-1]))
        end, start = (
            hazard[np.searchsorted(law.log_times, t, "right")] for t in (y.log_time, log_entry)
        )
        return np.asarray(end - start)


def _by_group(y: Times) -> Iterator[tuple[int, Integers | slice]]:
    groups = y.censoring_group
    if not groups.any():
        yield from [(0, slice(None))] * bool(len(groups))
        return
    order = np.argsort(groups, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        yield int(groups[rows[0]]), rows
