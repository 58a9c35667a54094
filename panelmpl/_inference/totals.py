"""A logit's chances given each cluster's total, where the design fixes that total.

In choice sets and matched sets the intercept cancels. A row's log odds given the total are its own
predictor plus a term in those of the other rows, which so takes the intercept's place.
"""

import numpy as np

from panelmpl._arrays import Array, Integers

_STEP = 1e-5


def of_other_rows(eta: Array, sets: Integers, total: int) -> Array:
    """Return that term. A row with no predictor or no set is not among the alternatives."""
    rows = np.flatnonzero(~np.isnan(eta) & (sets >= 0))
    rows = rows[np.argsort(sets[rows], kind="stable")]
    sizes, terms = np.bincount(sets[rows])[sets[rows]], np.full(len(eta), np.nan)
    for size in np.unique(sizes):
        own = rows[sizes == size].reshape(-1, size).T
        before, after = _log_sums(eta[own], total), _log_sums(eta[own][::-1], total)[::-1]
        fewer, all_of_them = (
            np.logaddexp.reduce(before[:, : count + 1] + after[:, count::-1], axis=1)
            for count in (total - 1, total)
        )
        terms[own] = fewer - all_of_them
    return terms


def slopes_of_other_rows(eta: Array, sets: Integers, total: int, lines: Array) -> Array:
    """Return how that term changes as `eta` moves along each of the `lines`."""
    slopes = np.zeros(lines.shape)
    for slope, line in zip(slopes, np.nan_to_num(lines), strict=True):
        step = _STEP / (np.ptp(line) or 1.0)
        up, down = (of_other_rows(eta + own * line, sets, total) for own in (step, -step))
        slope[:] = (up - down) / (2 * step)
    return slopes


def _log_sums(eta: Array, total: int) -> Array:
    """For each row and count, sum the odds of all ways to place so many ones in earlier rows."""
    sums = np.full((len(eta), total + 1, eta.shape[1]), -np.inf)
    sums[:, 0] = 0.0
    for row in range(1, len(eta)):
        sums[row, 1:] = np.logaddexp(sums[row - 1, 1:], sums[row - 1, :-1] + eta[row - 1])
    return sums
