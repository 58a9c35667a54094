"""A survival law's I, as a weighted sum of its scores at fixed residuals.

The score is interpolated between those residuals, which are Chebyshev points after an asinh map
that draws in the tails. Away from the ML fit, each row's residuals all move by one shift.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives
from panelmpl._families.survival.failure_time import FailureTime

_DEGREES = 28
_POINTS = chebyshev.chebpts1(_DEGREES)
_MOMENTS_TO_WEIGHTS = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREES - 1)).T
_KEYS = [(), (0,), (1,)]
_TILE_ROWS = 2048
# In widths of the law's bend: the shifts that are interpolated, and how far from the real line
# every law's score is smooth. That sets the degree at which only rounding error is left.
_LONGEST_SHIFT, _SMOOTH_WITHIN, _ROUNDING = 1.5, 2.0, 1e-14
_FEWEST_ROWS = 100


class ScoreNodes:
    """Residuals that span `support`, for events and again for censored rows."""

    def __init__(self, law: FailureTime, shape: float, support: tuple[float, float]) -> None:
        self._law, (self._centre, self._width) = law, law.core(shape)
        self._low, self._high = (float(self._mapped(np.array(end))) for end in support)
        mapped = self._low + (self._high - self._low) * (_POINTS + 1) / 2
        self._residuals = self._centre + 2 * self._width * np.sinh(mapped)

    def _mapped(self, residual: Array) -> Array:
        return np.asarray(np.arcsinh((residual - self._centre) / (2 * self._width)))

    def features(self, residual: Array, event: Array) -> Iterator[Array]:
        scaled = (self._mapped(residual) - self._low) * (4 / (self._high - self._low)) - 2
        twice = np.clip(scaled, -2, 2)
        for indicator in (event, 1 - event):
            previous, current = indicator * twice / 2, indicator
            for _ in range(_DEGREES):
                yield current
                previous, current = current, twice * current - previous

    def weights(self, moments: Array) -> Array:
        """Turn the features' moments into weights, by node, version and row."""
        weights = _MOMENTS_TO_WEIGHTS @ moments.reshape(2, _DEGREES, -1)
        return np.asarray(weights.reshape(moments.shape), np.float32)

    def product(self, weights: Array, location: Array, indices: Sequence[Array]) -> Derivatives:
        """Return the rows' terms of I; `location` is their linear predictor at the ML fit."""
        shifts, shape = location - indices[0], indices[1]
        total, is_near = np.empty((len(_KEYS), *weights.shape[1:])), np.zeros(len(shifts), bool)
        if len(shifts) >= _FEWEST_ROWS and 0 < shape.item() < np.inf:
            width = self._law.core(shape.item())[1]
            is_near = np.abs(shifts) <= _LONGEST_SHIFT * width
            reach = np.abs(shifts).max(initial=1e-9 * width, where=is_near)
            table = self._series(reach, width, shape)
            for rows in _tiles(len(shifts)):
                terms = chebyshev.chebvander(shifts[rows] / reach, table.shape[1] - 1).T
                for version, own in enumerate(weights[..., rows].swapaxes(0, 1)):
                    series = (table.reshape(-1, len(own)) @ own).reshape(len(_KEYS), *terms.shape)
                    total[:, version, rows] = np.einsum("ajn,jn->an", series, terms)
        far = np.flatnonzero(~is_near)
        for some in (far[tile] for tile in _tiles(len(far))):
            scores = self._scores(shifts[some], shape)
            total[..., some] = np.einsum("kvn,akn->avn", weights[..., some], scores)
        return dict(zip(_KEYS, total, strict=True))

    def _scores(self, shifts: Array, shape: Array) -> Array:
        """Return the score and its two derivatives, by node and shift."""
        residuals = self._residuals[:, None] + shifts
        both = self._law.event_terms(residuals, shape), self._law.censored_terms(residuals, shape)
        return np.array([np.vstack([d[(0, *key)] for d in both]) for key in _KEYS])

    def _series(self, reach: float, width: float, shape: Array) -> Array:
        """Expand `_scores` in Chebyshev polynomials of the shift over `reach`."""
        count = 1 + math.ceil(-math.log(_ROUNDING) / math.asinh(_SMOOTH_WITHIN * width / reach))
        points = chebyshev.chebpts1(count)
        scores = self._scores(reach * points, shape).swapaxes(1, 2)
        return np.asarray(np.linalg.inv(chebyshev.chebvander(points, count - 1)) @ scores)


def _tiles(count: int) -> Iterator[slice]:
    return (slice(start, start + _TILE_ROWS) for start in range(0, count, _TILE_ROWS))
