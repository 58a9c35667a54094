"""The curve of subjects who enter late, built as a Kaplan-Meier curve is."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._families.survival.lifetime import lifetime_of
from panelmpl._inference.effects.over_posteriors import OverPosteriors

_BINS, _INTERVALS = 1024, 60


def among_those_at_risk(average: OverPosteriors, columns: Array, times: Array) -> Array:
    """Chain the mean chances of surviving short intervals, over the rows at risk in each.

    Those who enter late are survivors, and their own curves from time zero would overstate
    the population's. They would also be extrapolated far beyond their follow-up.
    """
    layout, rows = average.layout, average.rows
    assert layout.sample.entry is not None
    entry, end = layout.sample.entry[rows], layout.sample.response[rows]
    quantiles = np.quantile(np.append(entry, end), np.linspace(0, 1, _INTERVALS))
    cuts = np.unique([0.0, *quantiles, *np.linspace(0, end.max(), _INTERVALS)])
    slots = [np.searchsorted(cuts, own) for own in (entry, end)]
    grid, (entered, ended) = _on_a_grid(average, columns, slots, len(cuts) + 1)
    indices = [grid, *average.fit.params[layout.description.scalars, None]]

    @np.errstate(all="ignore")
    def surviving(start: float, stop: float) -> Array:
        law = lifetime_of(layout.family)
        before, after = (law.exposure(indices, np.log(time)) for time in (start, stop))
        return np.asarray(np.nan_to_num(np.exp(before - after)))

    at_risk = np.cumsum(entered - ended, axis=0).clip(0)
    # The survivors of the last interval count as one more row, which bridges any empty one.
    one_row, carried = entered.sum() / len(entry), entered[slots[0].min()]
    curve, so_far = np.zeros(len(times)), 1.0
    intervals = np.searchsorted(cuts, times, "right") - 1
    for k, (start, stop) in enumerate(pairwise([*cuts, cuts[-1]])):
        mass = at_risk[k] + one_row * carried / (carried.sum() + 1e-300)
        mass *= so_far / (mass.sum() + 1e-300)
        for own in np.flatnonzero(intervals == k):
            curve[own] = mass @ surviving(start, times[own])
        carried = mass * surviving(start, stop)
        so_far = carried.sum()
    return curve


def _on_a_grid(
    average: OverPosteriors, columns: Array, slots: Iterable[Integers], count: int
) -> tuple[Array, list[Array]]:
    """Only the law of the predictors matters, so they are gathered on a fine grid.

    For each way of putting the rows in `count` slots, also return each slot's mass on it.
    """
    ends = [(eta.min(), eta.max()) for _, eta, _ in average.locations(columns)]
    grid, step = np.linspace(np.min(ends), np.max(ends) + 1e-6, _BINS, retstep=True)
    weights = average.layout.weights_by_row[average.rows]
    masses = [(own, np.zeros(count * _BINS)) for own in slots]
    for rows, eta, chances in average.locations(columns):
        cell, fraction = np.divmod(eta - grid[0], step)
        for own, mass in masses:
            cells = (cell.astype(np.intp) + _BINS * own[rows]).ravel()
            for side, share in enumerate([1 - fraction, fraction]):
                mass += np.bincount(
                    cells + side, (share * chances * weights[rows]).ravel(), len(mass)
                )
    return grid, [mass.reshape(count, _BINS) for _, mass in masses]
