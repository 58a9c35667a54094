"""The estimated law of censoring in each group of rows: draws from it, and averages over it."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_matrix

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.montecarlo import uniforms
from panelmpl._families.survival.lifetime import Times

_CELLS = 2**16
_LEAST_FACTOR, _LEAST_SURVIVAL = 1e-5, 1e-250


class CensoringLaw:
    """A discrete law of log censoring times. Mass left over is "never censored".

    `survival` is the probability of exceeding each of the sorted `log_times`.
    """

    def __init__(self, log_times: Array, survival: Array) -> None:
        self.log_times = log_times
        self.at_least = np.concatenate([[1.0], survival])
        self.masses = -np.diff(self.at_least)
        self._table: tuple[Array, Array] | None = None

    def first_atom(self, log_time: Array) -> Array:
        """Return the first censoring time that an event at `log_time` leaves possible."""
        # In a long curve, searches in order are several times faster.
        order, atoms = np.argsort(log_time), np.empty(len(log_time), dtype=np.intp)
        atoms[order] = np.searchsorted(self.log_times, log_time[order], side="left")
        return atoms

    def sampler(
        self, log_time: Array, event: Mask
    ) -> Callable[[np.random.Generator, int, slice], Array]:
        """Return a function that draws log censoring times, a line per sample.

        A censored row keeps its own time. An event at y draws from C >= y.
        """
        quantiles, cells_at_least = self._quantile_table()
        cells = np.where(event, cells_at_least[self.first_atom(log_time)], 0).astype(np.float32)
        own = np.where(event, np.inf, log_time).astype(np.float32)

        def draw(rng: np.random.Generator, size: int, rows: slice) -> Array:
            position = uniforms(rng, size, rows.stop - rows.start)
            position *= cells[rows]
            drawn: Array = quantiles.take(position.astype(np.intp), mode="clip")
            return np.minimum(drawn, own[rows], out=drawn)

        return draw

    def quantiles_after(self, log_time: Array, uniforms: Array) -> Array:
        """Draw from C >= y by a search, which unlike the table serves far down the curve."""
        levels = self.at_least[self.first_atom(log_time)] * uniforms
        return np.asarray(
            np.append(self.log_times, np.inf)[np.searchsorted(-self.at_least[1:], -levels)]
        )

    def _quantile_table(self) -> tuple[Array, Array]:
        """Tabulate the law on equally likely cells, latest time first.

        A look-up is many times faster than a search, and rounds each probability by
        less than 2e-5. The first cell always holds the latest time.
        """
        if self._table is None:
            cells = np.where(self.at_least > 0, np.maximum(np.rint(self.at_least * _CELLS), 1), 0)
            counts = -np.diff(cells, append=0).astype(np.intp)
            times = np.append(self.log_times, np.inf).astype(np.float32)
            self._table = times[::-1].repeat(counts[::-1]), cells
        return self._table


def kaplan_meier(log_entry: Array, log_time: Array, censored: Mask, weights: Array) -> CensoringLaw:
    """Estimate the censoring law. A row is at risk after its entry, and an event still is at a tie.

    Where all at risk are censored the curve keeps a trace, since later entrants need its ratios.
    """
    times, places = np.unique(log_time[censored], return_inverse=True)

    def weight_before(own: Array) -> Array:
        order = np.argsort(own)
        return np.asarray(
            np.append(0.0, weights[order].cumsum())[np.searchsorted(own[order], times)]
        )

    counts = np.bincount(places, weights[censored], len(times))
    at_risk = np.maximum(weight_before(log_entry) - weight_before(log_time), counts)
    goes_on = times < log_time.max()
    factors = np.maximum((1 - counts / at_risk).round(12), _LEAST_FACTOR * goes_on)
    return CensoringLaw(times, np.maximum(factors.cumprod(), _LEAST_SURVIVAL * goes_on))


# Average a smooth function of (log censoring time - location) over the censoring law.
#
# Summed directly this costs rows times censoring times. Instead the function is tabulated on a
# grid, and both the censoring times and the locations are spread over their six nearest grid points
# with Lagrange weights. Whatever lies past the first censoring time that a row allows then depends
# on grid points alone, and one table serves all rows.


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
        # Laid out and typed as the sparse product wants them, which saves two copies.
        entries = gap.astype(np.int32)[:, None] + np.arange(1 - _WIDTH, _WIDTH, dtype=np.int32)
        entries.clip(0, len(table) - 1, out=entries)
        average = _weighted_entries(weights, entries.T, table)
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


def _weighted_entries(weights: Array, entries: Array, table: Array) -> Array:
    """Return, for each column of `weights`, its combination of lines of the table."""
    per_row, n_rows = weights.shape
    pointers = np.arange(n_rows + 1, dtype=entries.dtype) * per_row
    matrix = csr_matrix((weights.T.ravel(), entries.T.ravel(), pointers), (n_rows, len(table)))
    combined: Array = matrix @ table
    return combined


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

    def reaching(self, y: Times, log_times: Array) -> Array:
        """Return each row's chance of being followed to some times, given that it was to its own.

        `log_times` has lines, over each of which the chance is averaged.
        """
        chances = np.empty((len(log_times), len(y)))
        for group, rows in _by_group(y):
            law = self.laws[group]
            ahead = law.at_least[np.searchsorted(law.log_times, log_times)].mean(axis=1)
            own = law.at_least[law.first_atom(y.log_time[rows])]
            chances[:, rows] = np.minimum(ahead[:, None] / np.maximum(own, _LEAST_SURVIVAL), 1.0)
        return chances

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
