"""Draw new outcomes from a fit, for the bootstrap and for the simulation of a bias.

The bias of an estimator depends on how the effects are distributed. The fitted ones will not do:
they are too spread out, and the dropped clusters have none. With them the bootstrap finds a
probit's bias with the wrong sign. So each replicate draws every effect from its posterior, under
normal laws that are fitted to all the rows.
"""

from abc import ABC, abstractmethod
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from panelmpl._arrays import Array, Integers
from panelmpl._engine.joint.system import EffectSystem
from panelmpl._engine.panels.effects import Effects
from panelmpl._engine.response import Response
from panelmpl._estimators.fit import Intercepts
from panelmpl._layout.effects import FittedEffects
from panelmpl._layout.layout import Layout
from panelmpl._layout.rows import observations

_NODES = np.linspace(-1, 1, 41)
_REACH = 7.0  # In standard errors of an intercept.
_UNKNOWN = 100.0  # An error of this many units says that the estimate means nothing.
_MAX_ROUNDS = 500
_SWEEPS_TO_FIT, _SWEEPS_TO_DRAW = 40, 2
_LEAST_WEIGHT, _ROUGHLY = 1e-3, 1e-4


class Resampler(ABC):
    """The model at `params` on the sorted `rows` of all the clusters `codes`, constant ones too."""

    def __init__(self, layout: Layout, params: Array) -> None:
        sample, description, family = layout.sample, layout.description, layout.family
        self.rows, self.clusters, self.codes = layout.coded_clusters()
        self._observed, self._family = observations(sample, self.rows), family
        self._y = family.encode(self._observed)
        eta, *self._others = description.index_values(params, sample.values, self.rows)
        self._eta = eta + sample.offset[self.rows]
        self._exogenous = self._eta - params[description.lags] @ self._observed.lags

    @staticmethod
    def of(layout: Layout, params: Array) -> "Resampler":
        return (InterceptPosterior if layout.panel.effects.are_intercepts else GibbsSampler)(
            layout, params
        )

    @abstractmethod
    def _predictor(self, rng: np.random.Generator) -> Array:
        """Return each row's linear predictor, at a draw of the effects."""

    def draw(self, layout: Layout, rng: np.random.Generator) -> Layout:
        places, y, _ = self.outcomes(rng)
        return layout.with_simulated(self.rows[places], y)

    def outcomes(self, rng: np.random.Generator) -> tuple[Integers, Response, list[Array]]:
        """Return the places among `rows` that were drawn, their `y`, and their true indices.

        Those have any lags as they were observed.
        """
        eta = self._predictor(rng)
        places, y = self._family.resample(rng, self._y, [eta, *self._others])
        return places, y, [eta[places], *self._others]


class InterceptPosterior(Resampler):
    """A lone intercept's posterior is known on a grid.

    `intercepts` and `weights` have a line per node and a column per cluster.
    """

    def __init__(self, layout: Layout, params: Array) -> None:
        super().__init__(layout, params)
        observed, family = self._observed, layout.family
        # The law is that of a cluster's level: its intercept plus its mean covariate effect.
        level = self.clusters.mean(self._exogenous)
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
            densities = (family.log_density(self._y, self.indices(own)) for own in self.intercepts)
            loglike = np.array([self.clusters.sum(density) for density in densities])
        self.weights = _posterior(
            grid,
            np.nan_to_num(loglike, nan=-np.inf),
            predictors,
            self.clusters.weighted(np.ones(len(level))),
        )

    def indices(self, intercepts: Array) -> list[Array]:
        return [self._eta + self.clusters.spread(intercepts), *self._others]

    def _predictor(self, rng: np.random.Generator) -> Array:
        nodes = (self.weights.cumsum(axis=0)[:-1] < rng.random(len(self.codes))).sum(axis=0)
        return self.indices(self.intercepts[nodes, np.arange(len(nodes))])[0]


class _Kind(NamedTuple):
    """Effects of one kind: the intercepts, the slopes on one covariate, or the levels of one set.

    Each row has one, by its code, times its loading. Their law's mean is linear in `traits`.
    """

    codes: Integers
    loadings: Array | float
    traits: Array

    def sum(self, rows: Array) -> Array:
        return np.bincount(self.codes, rows, self.traits.shape[1])


class GibbsSampler(Resampler):
    """Each kind of effect is drawn in turn, given the others, by Gamerman's (1997) step.

    The laws are fitted to the latest draws, which is stochastic EM. Their means follow what the
    covariates have in common with each effect, and any initial responses.
    """

    def __init__(self, layout: Layout, params: Array) -> None:
        super().__init__(layout, params)
        fitted = FittedEffects.of(layout.sample, self.rows, self.clusters)
        # Large counts have a tiny unit, though their effects are far apart.
        self._unit = layout.panel.indices[0].unit if layout.family.is_linear else 1.0
        effects = fitted.effects
        lines = np.vstack(
            [self._start(layout, params, effects), fitted.fitted(self._exogenous[None])]
        )
        scales = np.ones((1, len(self.clusters)))
        if fitted.basis is not None:
            # The law is that of a slope itself, however far its covariate moves in the cluster.
            scales = (
                fitted.basis.recipes.diagonal().T
                / np.median(fitted.basis.recipes.diagonal(), axis=0)[:, None]
            )
        (own, shared), self._kinds, self._values = effects.own(lines) * scales, [], []
        initial = [np.ones(len(self.clusters)), *self.clusters.first(self._observed.lags)]
        for k, loadings in enumerate(effects.loadings / self.clusters.spread(scales)):
            self._kinds.append(
                _Kind(self.clusters.owners, loadings, np.array([*initial, shared[k]]))
            )
            self._values.append(own[k])
        if (absorbed := effects.absorbed) is not None:
            levels, ends = effects.levels(lines), absorbed.overlaps.ends[: absorbed.n_plain + 1]
            # Draws of a centred set would move its means, which are parameters.
            self._eta = self._eta + levels[0, absorbed.codes[absorbed.n_plain :]].sum(axis=0)
            for codes, (first, end) in zip(absorbed.codes, pairwise(ends), strict=False):
                values, trait = levels[:, first:end]
                self._kinds.append(
                    _Kind(codes - first, 1.0, np.array([np.ones(end - first), trait]))
                )
                self._values.append(values)
        self._values = self._swept(np.random.default_rng(0), _SWEEPS_TO_FIT)[0]

    def _start(self, layout: Layout, params: Array, effects: Effects) -> Array:
        """Return the fitted effects, with those of the dropped rows at a typical value."""
        point, panel = layout.profile_at(params), layout.panel
        indices = panel.values(point.x, point.intercepts)
        information = np.abs(layout.family.two_derivatives(panel.y, indices)[0, 0])
        eta, weights = np.full((2, len(layout.sample.rows)), np.nan)
        eta[layout.rows], weights[layout.rows] = indices[0], information
        sums, least = eta[self.rows] - self._eta, _LEAST_WEIGHT * np.median(information)
        sums = np.where(np.isnan(sums), np.nanmedian(sums), sums)
        return np.asarray(
            EffectSystem(effects, np.fmax(weights[self.rows], least)).fitted(sums[None], _ROUGHLY)[
                0
            ]
        )

    def _predictor(self, rng: np.random.Generator) -> Array:
        return self._swept(rng, _SWEEPS_TO_DRAW)[1]

    @np.errstate(all="ignore")
    def _swept(self, rng: np.random.Generator, count: int) -> tuple[list[Array], Array]:
        """Return the effects after so many sweeps, and the rows' predictors."""
        values = list(self._values)
        eta = sum(
            (
                own[kind.codes] * kind.loadings
                for kind, own in zip(self._kinds, values, strict=True)
            ),
            self._eta,
        )
        terms = self._terms(eta)
        for k, kind in list(enumerate(self._kinds)) * count:
            law = self._law(kind, values[k])
            height, centre, precision = _conditional(kind, values[k], terms, *law)
            proposed = centre + rng.standard_normal(len(centre)) / np.sqrt(precision)
            moves = (proposed - values[k])[kind.codes] * kind.loadings
            new_height, new_centre, new_precision = _conditional(
                kind, proposed, there := self._terms(eta + moves), *law
            )
            back = np.log(new_precision) - new_precision * (values[k] - new_centre) ** 2
            forth = np.log(precision) - precision * (proposed - centre) ** 2
            is_taken = np.log(rng.random(len(centre))) < new_height - height + (back - forth) / 2
            values[k], has_moved = np.where(is_taken, proposed, values[k]), is_taken[kind.codes]
            eta, terms = np.where(has_moved, eta + moves, eta), np.where(has_moved, there, terms)
        return values, eta

    def _terms(self, eta: Array) -> Array:
        d = self._family.two_derivatives(self._y, [eta, *self._others])
        return np.array(np.broadcast_arrays(d[()], d[0,], d[0, 0]))

    def _law(self, kind: _Kind, values: Array) -> tuple[Array, float]:
        """One more effect, a unit from its mean, keeps the variance of a few from vanishing."""
        mean = (
            np.linalg.lstsq(kind.traits @ kind.traits.T, kind.traits @ values, rcond=None)[0]
            @ kind.traits
        )
        squares = np.sum((values - mean) ** 2) + self._unit**2
        return mean, float(squares / (max(len(values) - len(kind.traits), 0) + 1))


def _conditional(
    kind: _Kind, values: Array, terms: Array, mean: Array, variance: float
) -> tuple[Array, Array, Array]:
    """Return each effect's log posterior, and the mean and precision of a normal law near it."""
    height = kind.sum(terms[0]) - (values - mean) ** 2 / (2 * variance)
    precision = 1 / variance - kind.sum(terms[2] * kind.loadings**2)
    return (
        height,
        values + (kind.sum(terms[1] * kind.loadings) - (values - mean) / variance) / precision,
        precision,
    )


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
        previous = variance
        variance = max(
            np.average((weights * (grid - mean) ** 2).sum(axis=0), weights=counts), narrowest
        )
        if (
            abs(variance - previous) + np.abs(mean - before).max() * np.sqrt(variance)
            < 1e-3 * variance
        ):
            break
    return weights
