"""Average a smooth function of (log censoring time - location) over the censoring law.

Summed directly this costs rows times censoring times. Instead the function is tabulated
on a grid, and both the censoring times and the locations are spread over their six
nearest grid points with Lagrange weights. Whatever lies past the first censoring time
that a row allows then depends on grid points alone, and one table serves all rows.
"""

import numpy as np
from scipy.sparse import csr_matrix

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._families.survival.follow_up.censoring import CensoringLaw

_STENCIL = np.arange(-2, 4)
_WIDTH = len(_STENCIL)
_LAGRANGE = np.linalg.inv(np.vander(_STENCIL, increasing=True)).T
_TABLE_SIZE = 2_000_000


def _spread_on_grid(position: Array) -> tuple[Integers, Array]:
    """Return the first of each position's six grid points, and its weights on them."""
    cell = np.floor(position)
    powers = np.ones((_WIDTH, len(position)))
    for degree in range(1, _WIDTH):
        powers[degree] = powers[degree - 1] * (position - cell)
    return cell.astype(np.intp) + _STENCIL[0], np.einsum("ik,kn->in", _LAGRANGE, powers)


class CensoringAverage:
    """The censoring law, spread on a grid with the given `spacing` in log time."""

    def __init__(self, law: CensoringLaw, spacing: float) -> None:
        self.law, self.spacing = law, spacing
        self._first_point, weights = _spread_on_grid(law.log_times / spacing)
        from_each_atom = np.cumsum((weights * law.masses)[:, ::-1], axis=1)[:, ::-1]
        self._from_atom = np.hstack([from_each_atom, np.zeros((_WIDTH, 1))])

    def _mass_at(self, points: Integers, first_atom: Integers | int = 0) -> Array:
        """Return the mass that the atoms from `first_atom` on put on grid points."""
        mass = np.zeros(points.shape)
        end = np.maximum(np.searchsorted(self._first_point, points + 1), first_atom)
        for place, from_atom in enumerate(self._from_atom):
            start = np.maximum(np.searchsorted(self._first_point, points - place), first_atom)
            mass += from_atom[start] - from_atom[end]
            end = start
        return mass

    def _mass_along(self, starts: Integers, count: int) -> Array:
        """Return the mass at `count` points from each of the sorted `starts`, found once each."""
        fresh = np.minimum(np.diff(starts, append=starts[-1] + count), count)
        places = fresh.cumsum() - fresh
        distinct = (starts - places).repeat(fresh) + np.arange(fresh.sum())
        return np.asarray(self._mass_at(distinct)[places[:, None] + np.arange(count)])

    def _head(self, atom: Integers) -> tuple[Integers, Array]:
        """Return the grid points of each atom, with the mass of it and all later atoms."""
        first = self._first_point[atom]
        cells, which = np.unique(first, return_inverse=True)
        later = np.searchsorted(self._first_point, cells + 1)
        of_later_cells = self._mass_at(cells + np.arange(_WIDTH)[:, None], later)
        rest = of_later_cells - self._from_atom[:, later]
        return first, self._from_atom[:, atom] + rest[:, which]

    def __call__(
        self, table: Array, lowest: int, log_time: Array, event: Mask, location: Array
    ) -> Array:
        """Return each row's average, with a line per column of `table`.

        `table[k]` is the function at `(lowest + k) * spacing`. It is constant below the
        table and zero above it, which is also its value for "never censored".
        """
        first, head = _spread_on_grid(log_time / self.spacing)
        atom = self.law.first_atom(log_time)
        drawing = np.flatnonzero(event & (atom < len(self.law.masses)))
        reach = self.law.at_least[atom[drawing]]
        head *= ~event
        first[drawing], mass = self._head(atom[drawing])
        head[:, drawing] = mass / reach

        origin, shift = _spread_on_grid(location / self.spacing)
        gap = first - origin - lowest
        weights = np.zeros((2 * _WIDTH - 1, len(gap)))
        for place, weight in enumerate(shift[::-1]):
            weights[place : place + _WIDTH] += weight * head
        entries = np.clip(gap + np.arange(1 - _WIDTH, _WIDTH)[:, None], 0, len(table) - 1)
        average = _weighted_entries(weights, entries, table)
        average[drawing] += self._tails(
            table, lowest, origin[drawing], shift[:, drawing] / reach, first[drawing] + _WIDTH
        )
        return average.T

    def _tails(
        self, table: Array, lowest: int, origin: Integers, weights: Array, start: Integers
    ) -> Array:
        """Sum the law against the table from each row's grid point `start` on."""
        total = np.zeros((len(origin), table.shape[1]))
        points = origin + np.arange(_WIDTH)[:, None]
        used = np.unique(np.unique(origin) + np.arange(_WIDTH)[:, None])
        which = np.searchsorted(used, origin) + np.arange(_WIDTH)[:, None]
        place = np.clip(start - points - lowest, 0, len(table) - 1)
        # Widely scattered locations are taken a batch at a time, to bound the memory.
        batch = max(_TABLE_SIZE // table.size, 1)
        for done in range(0, len(used), batch):
            mass = self._mass_along(used[done : done + batch] + lowest, len(table))
            tails = np.cumsum((mass[:, :, None] * table)[:, ::-1], axis=1)[:, ::-1]
            inside = (which >= done) & (which < done + batch)
            entries = np.where(inside, (which - done) * len(table) + place, 0)
            total += _weighted_entries(weights * inside, entries, tails.reshape(-1, table.shape[1]))
        return total


def _weighted_entries(weights: Array, entries: Integers, table: Array) -> Array:
    """Return, for each column of `weights`, its combination of lines of the table."""
    per_row, n_rows = weights.shape
    pointers = np.arange(n_rows + 1) * per_row
    matrix = csr_matrix((weights.T.ravel(), entries.T.ravel(), pointers), (n_rows, len(table)))
    combined: Array = matrix @ table
    return combined
