"""Averages in the multinomial logit, whose clusters have an intercept for each category."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import linalg, special

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.threads import map_blocks
from panelmpl._estimators.covariance.groups import summed
from panelmpl._estimators.fit import Fit
from panelmpl._estimators.integrated import LawGivenParameters
from panelmpl._inference.effects.averages import Average, Total
from panelmpl._inference.effects.measures import Measure
from panelmpl._inference.effects.over_nodes import Nodes, OverNodes
from panelmpl._input.new_rows.rows import Rows
from panelmpl._layout.layout import Layout

_NODES_ON_AN_AXIS, _TILE_ROWS = 6, 1024
# The law is fitted by EM on these many rows, in rounds that each place the nodes afresh.
_MOST_ROWS, _ROUNDS, _STEPS, _NEWTON_STEPS = 30_000, 4, 12, 6
_LEAST_VARIANCE = 0.01


def _direct(layout: Layout, d: Derivatives, columns: Array, members: Array) -> Array:
    gradient = np.zeros((len(members), len(layout.start)))
    for a, places in enumerate(layout.description.predictors):
        gradient[:, places] = members * d[a,] @ columns.T
    return gradient


def _predictors(layout: Layout, fit: Fit, columns: Array) -> Array:
    return np.pad(fit.params[layout.description.predictors] @ columns, ((1, 0), (0, 0)))


class AtFittedVectors(Average):
    def __init__(self, layout: Layout, fit: Fit) -> None:
        super().__init__(layout, fit)
        self.counted = np.flatnonzero(layout.sample.modelled)
        self.place(Rows.of(layout.sample), layout.rows)
        self.notes = ["at the fitted intercepts.", "Not corrected for estimated intercepts."]

    def can_place(self, table: Rows, rows: Integers) -> Mask:
        limits = self.layout.description.limits
        return np.asarray(
            self.places(table, rows).values(np.where(np.isnan(limits), np.nan, 0.0)) == 0
        )

    def totals(self, measure: Measure, columns: Array, members: Array) -> list[Total]:
        layout, own, count = self.layout, self.fit.intercepts, len(self.layout.sample.labels)
        eta = _predictors(layout, self.fit, columns) + own.values.reshape(-1, count)[:, self.groups]
        totals = []
        for d in measure.terms(eta):
            slopes = np.array([d[a,] for a in range(len(eta) - 1)])
            drift = (
                self._by_cluster(slopes, members).reshape(len(members), -1)
                @ own.slopes[:, count:].T
            )
            totals.append(Total(d[()], _direct(layout, d, columns, members) + drift, 0.0, slopes))
        return totals

    def _by_cluster(self, slopes: Array | float, members: Array) -> Array:
        count = len(self.layout.sample.labels)
        return np.array([summed(line * slopes, self.groups, count) for line in members])

    def through_effects(self, total: Total, members: Array, is_robust: bool) -> Array:
        """Errors by row are refused, so these are always the model's."""
        layout, covariance = self.layout, self.fit.intercepts.own_covariance
        assert covariance is not None
        sums = self._by_cluster(total.by_effects, members)[..., layout.description.informative]
        own = layout.panel.effects.completed(covariance[1:, 1:, layout.description.informative])
        roots = np.linalg.cholesky(own.T)
        # A cluster has more rows than free intercepts, so each of those can take a row's place.
        spreads, clusters = np.zeros((len(members), len(layout.rows))), layout.panel.clusters
        has = clusters.first(layout.panel.effects.loadings) > 0
        rows = clusters.starts + has.cumsum(axis=0) - 1
        spreads[:, rows[has]] = np.einsum("lam,mab->lbm", sums, roots)[:, has]
        return spreads


@cache
def _standard_nodes(count: int) -> tuple[Array, Array]:
    """Return nodes for a standard normal vector, and the logs of their weights.

    EM magnifies any error in their moments, so those are exact at least to the fifth. From three
    dimensions on they are Stroud's: points on the axes, and the corners of a cube.
    """
    if count < 3:
        points, weights = special.roots_hermitenorm(_NODES_ON_AN_AXIS)
        places = np.indices((len(points),) * count).reshape(count, -1)
        return points[places], np.log(weights)[places].sum(axis=0)
    axes, corners = np.eye(count) * np.sqrt(count / 2 + 1), _corners(count)
    corners *= np.sqrt((count + 2) / (count - 2))
    shares = [4.0] * count + [(count - 2) ** 2 / (2 * corners.shape[1])] * corners.shape[1]
    return np.hstack([axes, corners, -axes, -corners]), np.log(shares * 2)


def _corners(count: int) -> Array:
    """Return a fractional factorial design in which any four lines have all their signs equally."""
    lines, taken = [], [{0}] * 4
    for _ in range(count):
        lines.append(line := next(k for k in itertools.count(1) if k not in taken[3]))
        # Each set has the products of up to so many of the lines.
        taken = [{0}] + [
            own | {k ^ line for k in fewer} for fewer, own in itertools.pairwise(taken)
        ]
    return np.asarray(linalg.hadamard(2 ** lines[-1].bit_length(), float)[lines])


class OverVectors(OverNodes):
    """The levels are jointly normal, about means that are linear in the cluster's traits."""

    def __init__(self, layout: Layout, fit: Fit) -> None:
        super().__init__(layout, fit)
        levels, self._x = self.levels, layout.to_engine(fit.params)
        panel = replace(levels.panel, y=layout.family.unrestricted(levels.panel.y))
        count, chosen = len(panel.indices), panel.clusters.thinned(_MOST_ROWS)
        self._mean, self._covariance = np.zeros((count, len(levels.predictors))), np.eye(count)
        for _ in range(_ROUNDS):
            self._fit_law(panel.select(chosen), levels.predictors[:, chosen])
        parts = map_blocks(self._posterior, list(panel.split(_TILE_ROWS)))
        self.posteriors, self.scores = (
            [own for own, _ in parts],
            np.hstack([own for _, own in parts]),
        )
        information, p = panel.clusters.weighted(self.scores) @ self.scores.T, len(self._x)
        inverse = np.linalg.pinv(information[p:, p:], 1e-8, hermitian=True)
        self.law = LawGivenParameters(
            [*range(p, len(information))], inverse, -information[:p, p:] @ inverse
        )
        if chosen.all():
            # The law is at its maximum, so whatever is left of its score is no step to take.
            self.scores -= np.average(self.scores, 1, panel.clusters.weights)[:, None]
        self.place(Rows.of(layout.sample), levels.rows)

    def _nodes(self, panel: Panel, means: Array) -> tuple[Array, Array, Derivatives]:
        """Return nodes around each posterior's mode, the logs of their weights but for the law's
        density, and the rows' derivatives there.
        """
        family, clusters, indices = self.layout.family, panel.clusters, panel.values(self._x)
        precision, mode, axes = np.linalg.inv(self._covariance), means, range(len(means))
        for _ in range(_NEWTON_STEPS):
            d = family.two_derivatives(panel.y, list(indices + clusters.spread(mode)))
            slopes = clusters.sum(np.array([d[a,] for a in axes])) - precision @ (mode - means)
            bends = np.array([[d[min(a, b), max(a, b)] for a in axes] for b in axes])
            inverse = np.linalg.inv(precision - clusters.sum(bends).T)
            step = np.einsum("mab,bm->am", inverse, slopes)
            mode = mode + step / np.maximum(np.abs(step).max(axis=0) / 1.5, 1.0)
        standard, logs = _standard_nodes(len(means))
        nodes = mode[:, None] + (np.linalg.cholesky(inverse) @ standard).transpose(1, 2, 0)
        d = family.two_derivatives(
            panel.y, list(np.array(indices)[:, None] + clusters.spread(nodes))
        )
        return nodes, clusters.sum(d[()]) + (logs + (standard**2).sum(axis=0) / 2)[:, None], d

    def _weights(self, nodes: Array, logs: Array, means: Array) -> tuple[Array, Array]:
        """Also return the precision times each node's distance from the law's mean."""
        gaps = nodes - means[:, None]
        pulls = np.tensordot(np.linalg.inv(self._covariance), gaps, 1)
        return special.softmax(logs - (gaps * pulls).sum(axis=0) / 2, axis=0), pulls

    def _fit_law(self, panel: Panel, traits: Array) -> None:
        def of_tile(tile: tuple[Panel, slice, slice]) -> tuple[Array, Array]:
            return self._nodes(tile[0], self._mean @ traits[:, tile[2]])[:2]

        parts = map_blocks(of_tile, list(panel.split(_TILE_ROWS)))
        nodes, logs = (np.concatenate(own, axis=-1) for own in zip(*parts, strict=True))
        counts = panel.clusters.weighted(np.ones(panel.n_clusters))
        to_mean = np.linalg.pinv(traits * counts**0.5, 1e-8) * counts[:, None] ** 0.5
        for _ in range(_STEPS):
            weights = self._weights(nodes, logs, self._mean @ traits)[0]
            self._mean = np.einsum("akm,km->am", nodes, weights) @ to_mean
            gaps = (nodes - (self._mean @ traits)[:, None]).reshape(len(nodes), -1)
            sizes, axes = np.linalg.eigh(gaps * (weights * counts).ravel() @ gaps.T / counts.sum())
            self._covariance = axes * sizes.clip(_LEAST_VARIANCE) @ axes.T

    def _posterior(self, tile: tuple[Panel, slice, slice]) -> tuple[Nodes, Array]:
        (panel, _, span), traits = tile, self.levels.predictors[:, tile[2]]
        nodes, logs, d = self._nodes(panel, means := self._mean @ traits)
        weights, pulls = self._weights(nodes, logs, means)
        first, second = np.triu_indices(len(nodes))
        bends = (
            pulls[first] * pulls[second]
            - np.linalg.inv(self._covariance)[first, second, None, None]
        )
        by_mean = (pulls[:, None] * traits[:, None]).reshape(-1, *weights.shape)
        by_slopes = panel.cluster_gradients({a: d[a,] for a in range(len(nodes))})
        scores = np.concatenate([by_slopes, by_mean, bends])
        mean = np.einsum("qkm,km->qm", scores, weights)
        moves = (weights * (scores - mean[:, None])).astype(np.float32)
        levels = np.pad(nodes, ((1, 0), (0, 0), (0, 0)))
        return Nodes(np.arange(span.start, span.stop), levels, weights, moves), mean

    def at_fitted_effects(self) -> Average:
        return AtFittedVectors(self.layout, self.fit)

    def totals(self, measure: Measure, columns: Array, members: Array) -> list[Total]:
        centred, totals = self.centred(columns), []
        eta = _predictors(self.layout, self.fit, centred)
        for d, indirect in self.means(measure, eta, members, self.tiles):
            gradient, through_law = self.with_law(indirect, 0.0)
            totals.append(
                Total(d[()], gradient + _direct(self.layout, d, centred, members), through_law)
            )
        return totals
