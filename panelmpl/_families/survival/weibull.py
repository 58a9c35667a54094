"""The Weibull family, whose intercepts and score products have short forms."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Derivatives, ScoreProduct
from panelmpl._engine.montecarlo import Draws, uniforms
from panelmpl._engine.panels.panel import Panel
from panelmpl._families.survival.likelihood import Survival
from panelmpl._families.survival.location_scale import stretched

_TERMS = 10
_FACTORIALS = np.array([math.factorial(k) for k in range(_TERMS)])
_FIRST_WINDOW_START, _WINDOW_WIDTH, _LARGEST_RATIO = 0.55, 0.6, 30.0


class Weibull(Survival):
    """The survival function is exp(-exp(shape * residual))."""

    bias_per_censored = 0.08
    ratios = ("time", "hazard")

    def terms(self, residual: Array, event: Array, shape: Array) -> Derivatives:
        # One formula serves both kinds of row, which spares sorting them apart.
        z, event = shape * residual, event.astype(float)
        bend = -np.exp(z)
        return stretched([event * z + bend, event + bend, bend, bend], residual, event, shape)

    def event_terms(self, residual: Array, shape: Array) -> Derivatives:
        return self.terms(residual, np.array(True), shape)

    def censored_terms(self, residual: Array, shape: Array) -> Derivatives:
        return stretched([-np.exp(shape * residual)] * 4, residual, 0.0, shape)

    def simulated_score(self, residual: Array, event: Mask, shape: float) -> Array:
        score = np.exp(residual * shape)
        score -= event
        score *= shape
        return score

    def intercepts(self, panel: Panel, indices: Sequence[Array], start: Array | None) -> Array:
        clusters, shape = panel.clusters, indices[1]
        z = shape * (panel.y.log_time - indices[0])
        largest = clusters.max(z)
        exposure = np.exp(z - clusters.spread(largest))
        if panel.y.has_entry:
            exposure *= -np.expm1(shape * (panel.y.log_entry - panel.y.log_time))
        return (largest + np.log(clusters.sum(exposure) / clusters.sum(panel.y.event))) / shape

    def residual_at(self, exposure: Array, shape: Array) -> Array:
        return np.log(exposure) / shape

    def log_mean(self, shape: Array) -> Array:
        return special.gammaln(1 + 1 / shape)

    def draw_residuals(
        self, rng: np.random.Generator, size: int, n_rows: int, shape: float
    ) -> Array:
        u = uniforms(rng, size, n_rows)
        np.log(np.negative(np.log(u, out=u), out=u), out=u)
        u /= shape
        return u

    def shape_for(self, deviation: float) -> float:
        return 1.2 / deviation

    def core(self, shape: float) -> tuple[float, float]:
        return 0.0, 1 / shape

    def support(self, shape: float) -> tuple[float, float]:
        return -16 / shape, 4.2 / shape

    def score_product(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None
    ) -> ScoreProduct:
        """Expand I in the ratio of the shape to its ML value.

        A row's score is shape * (exp(shape * residual) - event), so the location factors
        out and only a function of that ratio is left. A Taylor series covers a window of
        ratios; outside it the same draws are made again for another window.
        """
        ml_shape = fitted[1].item()

        @lru_cache(maxsize=3)
        def moments_around(centre: float) -> Array:
            def features(residual: Array, event: Array) -> Iterator[Array]:
                yield event
                z = residual * ml_shape
                term = np.exp(centre * z)
                for _ in range(_TERMS - 1):
                    yield term
                    term *= z
                yield term

            return self.moments(features, panel, fitted, draws)

        def product(indices: Sequence[Array]) -> Derivatives:
            shape = indices[1].item()
            ratio = shape / ml_shape
            if not 1 / _LARGEST_RATIO < ratio < _LARGEST_RATIO:
                shape, ratio = np.nan, 1.0
            centre = _window_centre(ratio)
            moments = moments_around(centre)
            powers = (ratio - centre) ** np.arange(_TERMS) / _FACTORIALS
            shift = fitted[0] - indices[0]
            growth = np.exp(shape * shift)
            hazard = growth * np.einsum("k,kvn->vn", powers, moments[1:])
            by_ratio = growth * np.einsum("k,kvn->vn", powers[:-1], moments[2:])
            excess = hazard - moments[0]
            return {
                (): shape * excess,
                (0,): -(shape**2) * hazard,
                (1,): excess + (shape * shift) * hazard + ratio * by_ratio,
            }

        return product


def _window_centre(ratio: float) -> float:
    """Return the centre of the window holding `ratio`. Windows halve toward zero."""
    if ratio < _FIRST_WINDOW_START:
        halvings = math.ceil(math.log2(_FIRST_WINDOW_START / ratio))
        return 1.5 * _FIRST_WINDOW_START / 2.0**halvings
    return (
        _FIRST_WINDOW_START + ((ratio - _FIRST_WINDOW_START) // _WINDOW_WIDTH + 0.5) * _WINDOW_WIDTH
    )
