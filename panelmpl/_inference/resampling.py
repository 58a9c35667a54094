"""Draw new outcomes from a fit, for the bootstrap.

The bias of an estimator depends on how the intercepts are distributed. The fitted ones
will not do: they are too spread out, and the dropped clusters have none. With them the
bootstrap finds a probit's bias with the wrong sign. So each replicate draws every
intercept from its posterior, under a normal law that is fitted to all the clusters.
"""

import numpy as np
from scipy.special import softmax

from panelmpl._arrays import Array
from panelmpl._estimators.fit import Intercepts
from panelmpl._families.base import Family
from panelmpl._layout.layout import Layout
from panelmpl._layout.rows import observations

_NODES = np.linspace(-1, 1, 41)
_REACH = 7.0  # In standard errors of an intercept.
_MAX_ROUNDS = 500


class Resampler:
    """The model at `params` on all clusters; `rows` are those that it simulates."""

    def __init__(self, layout: Layout, params: Array) -> None:
        sample, description, family = layout.sample, layout.description, layout.family
        self.rows, self._clusters, codes = layout.coded_clusters()
        observed = observations(sample, self.rows)
        self._y = family.encode(observed)
        eta, *self._others = description.index_values(params, sample.values, self.rows)
        eta = eta + sample.offset[self.rows]
        # The law is that of a cluster's level: its intercept plus its mean covariate effect.
        level = self._clusters.mean(eta - params[description.lags] @ observed.lags)
        predictors = np.vstack([np.ones(len(codes)), observed.lags[:, self._clusters.starts]])
        self._eta = eta - self._clusters.spread(level)

        fitted, unit = (
            Intercepts.at(layout.profile_at(params), layout),
            layout.panel.indices[0].unit,
        )
        self._grid = _grid(fitted.values[codes] + level, np.sqrt(fitted.variance[codes]), unit)
        with np.errstate(all="ignore"):
            loglike = np.array(
                [
                    self._clusters.sum(family.log_density(self._y, self._at(levels)))
                    for levels in self._grid
                ]
            )
        posterior = _posterior(self._grid, np.nan_to_num(loglike, nan=-np.inf), predictors)
        self._cumulative = posterior.cumsum(axis=0)[:-1]

    def _at(self, levels: Array) -> list[Array]:
        return [self._eta + self._clusters.spread(levels), *self._others]

    def draw(self, family: Family, rng: np.random.Generator) -> Array:
        """Return the family's `y` for one new sample."""
        nodes = (self._cumulative < rng.random(len(self._clusters))).sum(axis=0)
        return family.sample(rng, self._y, self._at(self._grid[nodes, np.arange(len(nodes))]))


def _grid(levels: Array, errors: Array, unit: float) -> Array:
    """Return nodes around each fitted level, or across them all for a dropped cluster."""
    known = np.isfinite(levels)
    widest = _REACH * unit + 3 * levels[known].std()
    centres = np.where(known, levels, levels[known].mean())
    return np.asarray(centres + np.outer(_NODES, np.fmin(_REACH * errors, widest)))


def _posterior(grid: Array, loglike: Array, predictors: Array) -> Array:
    """Return each cluster's weights on its nodes, with the normal law fitted by EM."""
    narrowest = np.median(grid[1] - grid[0]) ** 2 / 2
    centres = grid[len(grid) // 2]
    mean, variance = np.full(len(centres), centres.mean()), centres.var() + narrowest
    for _ in range(_MAX_ROUNDS):
        weights: Array = softmax(loglike - (grid - mean) ** 2 / (2 * variance), axis=0)
        expected = (weights * grid).sum(axis=0)
        before, mean = mean, np.linalg.lstsq(predictors.T, expected, rcond=None)[0] @ predictors
        previous, variance = (
            variance,
            max((weights * (grid - mean) ** 2).sum(axis=0).mean(), narrowest),
        )
        if (
            abs(variance - previous) + np.abs(mean - before).max() * np.sqrt(variance)
            < 1e-3 * variance
        ):
            break
    return weights
