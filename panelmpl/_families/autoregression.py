"""The normal autoregression.

The indices are the mean, sigma and the lags' coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Derivatives, ScoreProduct
from panelmpl._engine.montecarlo import Draws, simulated_moments
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.response import Response
from panelmpl._families.base import LagCoefficients, Observations, Scalar
from panelmpl._families.normal import NormalResponse


@dataclass(frozen=True, eq=False)
class Series(Response):
    """`lags` has a line for each lagged `value`. A row `continues` the spell of the one before."""

    value: Array
    lags: Array
    continues: Mask


class AutoRegression(NormalResponse):
    has_known_score_mean = can_be_debiased = True
    parameters = (Scalar("sigma"), LagCoefficients())

    def bias_share(self, params: Array, sizes: Array, incomplete: float) -> Array:
        # In clusters that are worth under four rows the MPL soon has no maximum.
        return np.full(len(sizes), (2 / max(sizes.mean(), 4)) ** 3)

    def encode(self, observed: Observations) -> Series:
        return Series(observed.response, observed.lags, observed.continues)

    def decode(self, y: Series, observed: Observations) -> Observations:
        return replace(observed, response=y.value, lags=y.lags)

    def product_along(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None, loading: Array
    ) -> ScoreProduct:
        return self._product(panel, fitted, draws, loading, panel.y.continues)

    def product_within(self, panel: Panel, fitted: Sequence[Array], opens: Mask) -> ScoreProduct:
        return self._product(panel, fitted, None, np.ones(len(opens)), panel.y.continues * ~opens)

    def _product(
        self,
        panel: Panel,
        fitted: Sequence[Array],
        draws: Draws | None,
        loading: Array,
        continues: Array,
    ) -> ScoreProduct:
        ml_mean, ml_sigma, *ml_rho = fitted
        gaps = ml_mean - panel.y.value

        def simulate(rng: np.random.Generator, size: int, rows: slice) -> tuple[Array, list[Array]]:
            errors = rng.standard_normal((size, rows.stop - rows.start))
            return errors * (loading[rows] / ml_sigma), [errors, np.broadcast_to(1.0, errors.shape)]

        error, constant = loading[None], np.zeros((1, len(loading)))
        if draws is not None:
            by_error, by_one = simulated_moments(simulate, 2, panel.clusters, draws)
            error = np.vstack([ml_sigma * by_error, error])
            constant = np.vstack([by_one, constant])
        # The lags are linear in the shocks, so their moments follow from those of the shocks.
        lags = _propagated(error + constant * gaps, ml_rho, continues)[1:]

        def product(indices: Sequence[Array]) -> Derivatives:
            mean, sigma, *rho = indices
            moved = sum(lag * (old - new) for lag, old, new in zip(lags, ml_rho, rho, strict=True))
            value = (error + constant * (ml_mean - mean) + moved) / sigma**2
            by_lag: Derivatives = {(a,): -lag / sigma**2 for a, lag in enumerate(lags, 2)}
            return {(): value, (0,): -constant / sigma**2, (1,): -2 * value / sigma, **by_lag}

        return product

    def sample(self, rng: np.random.Generator, y: Series, indices: Sequence[Array]) -> Series:
        mean, sigma, *rho = indices
        changes = _propagated(
            mean - y.value + sigma * rng.standard_normal(len(mean)), rho, y.continues
        )
        return Series(y.value + changes[0], y.lags + changes[1:], y.continues)


def _propagated(shocks: Array, rho: Sequence[Array], continues: Array) -> Array:
    """Return how shocks to the rows move the response and each of its lags, spell by spell."""
    starts = np.flatnonzero(continues == 0)
    lengths = np.diff(starts, append=len(continues))
    moves = np.zeros((len(rho) + 1, *shocks.shape))
    for length in np.unique(lengths):
        rows = starts[lengths == length, None] + np.arange(length)
        moves[0][..., rows] = lfilter([1.0], np.append(1.0, -np.ravel(rho)), shocks[..., rows])
    for lag in range(1, len(moves)):
        moves[lag] = np.roll(moves[lag - 1], 1, axis=-1) * continues
    return moves
