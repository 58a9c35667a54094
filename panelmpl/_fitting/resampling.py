"""Draw new outcomes from a fit, for the bootstrap.

The bias of an estimator depends on how the intercepts are distributed. The fitted ones
will not do: they are too spread out, and the dropped clusters have none. With them the
bootstrap finds a probit's bias with the wrong sign. So each replicate draws every
intercept from its posterior, under a normal law that is fitted to all the clusters.
"""

import numpy as np
from scipy.special import softmax

from panelmpl._arrays import Array
from panelmpl._fitting.fit import Intercepts
from panelmpl._fitting.layout import Blueprint, Layout, sort_into_clusters
from panelmpl._input.design import build
from panelmpl._input.sample import Sample

_NODES = np.linspace(-1, 1, 41)
_REACH = 7.0  # In standard errors of an intercept.
_MAX_ROUNDS = 500


class Resampler:
    """The model at `params` on all clusters; `rows` are those that it simulates."""

    def __init__(
        self,
        sample: Sample,
        layout: Layout,
        blueprint: Blueprint,
        params: Array,
        fitted: Intercepts,
    ) -> None:
        description, self._family = layout.description, layout.problem.family
        design, k = description.design, len(description.design)
        # A cluster with a level that was not fitted cannot be simulated, and stays as it is.
        rows = np.flatnonzero(sample.modelled)
        uncoded = np.isnan(build(design + (description.missing_design or []), sample.values, rows))
        rows = rows[~np.isin(sample.groups[rows], sample.groups[rows[uncoded.any(axis=0)]])]
        self.rows, self._clusters, codes = sort_into_clusters(sample, rows)
        self._y = blueprint.outcomes(sample, self.rows)

        columns = build(design, sample.values, self.rows)
        eta = np.einsum("k,kn->n", params[:k], columns) + sample.offset[self.rows]
        self._others = list(params[k:, None])
        # The law is that of a cluster's level: its intercept plus its mean covariate effect.
        level, predictors = self._clusters.mean(eta), np.ones((1, len(codes)))
        if description.missing_design is not None:
            z = build(description.missing_design, sample.values, self.rows)
            self._others = [np.einsum("k,kn->n", params[k:-1], z), params[-1:]]
        if sample.periods is not None:
            self._others.append(params[k - 1 : k])
            level -= params[k - 1] * self._clusters.mean(columns[-1])
            predictors = np.vstack([predictors, columns[-1, self._clusters.starts]])
        self._eta = eta - self._clusters.spread(level)

        unit = layout.problem.panel.indices[0].unit
        self._grid = _grid(fitted.values[codes] + level, np.sqrt(fitted.variance[codes]), unit)
        with np.errstate(all="ignore"):
            loglike = np.array(
                [
                    self._clusters.sum(self._family.log_density(self._y, self._at(levels)))
                    for levels in self._grid
                ]
            )
        posterior = _posterior(self._grid, np.nan_to_num(loglike, nan=-np.inf), predictors)
        self._cumulative = posterior.cumsum(axis=0)[:-1]

    def _at(self, levels: Array) -> list[Array]:
        return [self._eta + self._clusters.spread(levels), *self._others]

    def draw(self, rng: np.random.Generator) -> Array:
        """Return the family's `y` for one new sample."""
        nodes = (self._cumulative < rng.random(len(self._clusters))).sum(axis=0)
        return self._family.sample(rng, self._y, self._at(self._grid[nodes, np.arange(len(nodes))]))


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
