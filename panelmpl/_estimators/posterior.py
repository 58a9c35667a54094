"""Each cluster's intercept given its data, under a normal law that is fitted to all of them."""

import numpy as np
from scipy.special import softmax

from panelmpl._arrays import Array
from panelmpl._estimators.fit import Intercepts
from panelmpl._layout.layout import Layout
from panelmpl._layout.rows import observations

_NODES = np.linspace(-1, 1, 41)
_REACH = 7.0  # In standard errors of an intercept.
_UNKNOWN = 100.0  # An error of this many units says that the estimate means nothing.
_MAX_ROUNDS = 500


class InterceptPosterior:
    """The model at `params` on the sorted `rows` of the clusters `codes`.

    `intercepts` and `weights` have a line per node and a column per cluster.
    """

    def __init__(self, layout: Layout, params: Array) -> None:
        sample, description, family = layout.sample, layout.description, layout.family
        self.rows, self.clusters, self.codes = layout.coded_clusters()
        observed = observations(sample, self.rows)
        self.y = family.encode(observed)
        eta, *self._others = description.index_values(params, sample.values, self.rows)
        self._eta = eta + sample.offset[self.rows]
        # The law is that of a cluster's level: its intercept plus its mean covariate effect.
        level = self.clusters.mean(self._eta - params[description.lags] @ observed.lags)
        predictors = np.vstack([np.ones(len(level)), self.clusters.first(observed.lags)])
        if observed.entry is not None:
            # Clusters that enter late are survivors, and may differ in other ways too.
            earliest = -self.clusters.max(-observed.entry)
            follow_up = np.mean(observed.response - observed.entry)
            predictors = np.vstack([predictors, np.log(earliest + follow_up / 2)])

        fitted = Intercepts.at(layout.profile_at(params), layout)
        errors, unit = np.sqrt(fitted.variance[self.codes]), layout.panel.indices[0].unit
        grid = _grid(fitted.values[self.codes] + level, errors, unit)
        self.intercepts = grid - level
        with np.errstate(all="ignore"):
            densities = (family.log_density(self.y, self.indices(own)) for own in self.intercepts)
            loglike = np.array([self.clusters.sum(density) for density in densities])
        self.weights = _posterior(
            grid,
            np.nan_to_num(loglike, nan=-np.inf),
            predictors,
            self.clusters.weighted(np.ones(len(level))),
        )

    def indices(self, intercepts: Array) -> list[Array]:
        return [self._eta + self.clusters.spread(intercepts), *self._others]


def _grid(levels: Array, errors: Array, unit: float) -> Array:
    """Return nodes around each fitted level, or across them all for a dropped cluster."""
    known = np.isfinite(levels) & (errors <= max(_UNKNOWN * unit, np.nanmin(errors)))
    widest = _REACH * unit + 3 * levels[known].std()
    centres = np.where(known, levels, levels[known].mean())
    return np.asarray(centres + np.outer(_NODES, np.fmin(_REACH * errors, widest)))


def _posterior(grid: Array, loglike: Array, predictors: Array, counts: Array) -> Array:
    """Return each cluster's weights on its nodes, with the normal law fitted by EM."""
    narrowest = np.median(grid[1] - grid[0]) ** 2 / 2
    centres = grid[len(grid) // 2]
    mean, variance = np.full(len(centres), centres.mean()), centres.var() + narrowest
    for _ in range(_MAX_ROUNDS):
        weights: Array = softmax(loglike - (grid - mean) ** 2 / (2 * variance), axis=0)
        expected = (weights * grid).sum(axis=0)
        scaled = np.vstack([predictors, expected]) * np.sqrt(counts)
        before, mean = mean, np.linalg.lstsq(scaled[:-1].T, scaled[-1], rcond=None)[0] @ predictors
        previous, variance = (
            variance,
            max(np.average((weights * (grid - mean) ** 2).sum(axis=0), weights=counts), narrowest),
        )
        if (
            abs(variance - previous) + np.abs(mean - before).max() * np.sqrt(variance)
            < 1e-3 * variance
        ):
            break
    return weights
