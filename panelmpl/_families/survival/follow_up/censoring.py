"""The estimated censoring law, and draws from it given what each row showed."""

from collections.abc import Callable

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.montecarlo import uniforms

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
