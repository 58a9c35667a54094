"""The likelihood with each cluster's level integrated over a normal law.

Its parameters are the panel's, then the coefficients of the law's mean, then the law's
standard deviation, in the linear predictor's unit. The likelihood is even in that last one, so zero
is an ordinary point.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.density import Density, Derivatives
from panelmpl._engine.intercepts import solve_intercepts
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Block, Panel
from panelmpl._engine.profile import curvatures_of, slopes_of
from panelmpl._engine.response import Response
from panelmpl._engine.threads import map_blocks

# Nodes for integrating a cluster's likelihood over a normal level.
#
# The trapezoid rule on even nodes is exact to many digits once their spacing is below the width of
# the integrand's sharpest feature. Each cluster gets a window of its own, so that a long cluster
# with a narrow posterior needs no more nodes than a short one.


_MOST_NODES = 400


@dataclass(frozen=True)
class Rule:
    """A window ends where the log of the posterior has fallen by `fall`.

    `spacing` is in posterior deviations. A constant cluster's posterior is wide but ends at a
    cliff, so `cliff_spacing` limits it too, in units of the spread of one row's likelihood. The
    window is centred to within about the square of `tolerance`.
    """

    fall: float
    spacing: float
    cliff_spacing: float
    tolerance: float


# Their errors in a cluster's log-likelihood are about 1e-7 and 1e-3.
FINE, COARSE = Rule(17.0, 0.95, 0.3, 1e-6), Rule(7.0, 1.5, 0.75, 1e-6)
# This one's value is not smooth in the parameters to its last digits.
QUICK = Rule(7.0, 1.5, 0.75, 0.1)
# This one gives a posterior mean to about five digits.
FOR_MEANS = Rule(10.0, 1.3, 0.5, 0.1)


def normal_nodes(
    density: Density,
    y: Response,
    indices: Sequence[Array],
    clusters: Clusters,
    sd: float,
    unit: float,
    start: Array,
    rule: Rule,
) -> tuple[Array, Array]:
    """Return standard normal nodes, a column per cluster, and the logs of their weights.

    `indices[0]` holds the mean level, and `start` guesses each level's distance from it.
    """
    eta, given = indices[0], density.held_fixed(y, indices[1:])
    sd = float(np.copysign(max(abs(sd), 1e-6 * unit), sd))
    prior_share = clusters.spread(1 / (sd**2 * clusters.sizes))

    def penalised(moved: Array, extended: Sequence[Array]) -> tuple[Array, Array]:
        mean, precision, *rest = extended
        slope, curvature = density.score(moved, rest)
        return slope - (moved - mean) * precision, curvature - precision

    extended = [eta, prior_share, *given]
    mode = solve_intercepts(penalised, eta, extended, clusters, start, unit, rule.tolerance) / sd
    information = -clusters.sum(density.score(eta + clusters.spread(sd * mode), given)[1])
    spread = (1 + sd**2 * np.maximum(information, 0.0)) ** -0.5

    reach = np.sqrt(2 * rule.fall)
    probes = mode + np.outer([-reach, 0.0, reach], spread)
    at_probes = density.log_density(y, [eta + clusters.spread(sd * probes), *indices[1:]])
    heights = clusters.sum(at_probes) - probes**2 / 2
    # A concave function falls at least in proportion to the distance from its top.
    stretch = rule.fall / np.clip(heights[1] - heights[::2], 1e-9, rule.fall)
    below, above = reach * np.minimum(spread * stretch, 1.0)

    cliff = rule.cliff_spacing / (abs(sd) * np.sqrt(density.sharpest(indices)))
    needed = np.nan_to_num((below + above) / np.minimum(rule.spacing * spread, cliff), nan=1.0)
    count = int(min(needed.max(), _MOST_NODES)) + 1
    spacing = (below + above) / count
    nodes = mode - below + np.outer(np.arange(count) + 0.5, spacing)
    return nodes, np.log(spacing / np.sqrt(2 * np.pi)) - nodes**2 / 2


# With their nodes, more rows outgrow the cache, and fewer leave the threads waiting for Python.
_TILE_ROWS = 8192
_MOST_AT_ONCE = 200_000


@dataclass(frozen=True)
class Posterior:
    """The levels of a run of clusters given their data, on nodes.

    Arrays end in an axis of nodes and one of clusters. `levels_by_law` are the levels'
    derivatives in the law's parameters, and `scores` those of the log-likelihood in all.
    """

    panel: Panel
    span: slice
    loglike: Array
    weights: Array
    levels: Array
    levels_by_law: Array
    scores: Array
    row_derivatives: Derivatives

    def mean(self, values: Array) -> Array:
        return np.asarray(np.einsum("...kn,kn->...n", values, self.weights))

    def mean_gradients(self, values: Array) -> Array:
        """Return how the posterior means of fixed `values` move with the parameters."""
        return self.mean(self.scores * (values - self.mean(values)))


class IntegratedLikelihood(Objective):
    """`predictors` has a line for each term of the law's mean, and a column per cluster.

    `precision` is that of a normal prior at zero for each of the panel's parameters. In a
    point, `intercepts` are the levels' posterior means and `information` their precisions.
    """

    def __init__(
        self,
        panel: Panel,
        density: Density,
        predictors: Array,
        precision: Array,
        rule: Rule = FINE,
    ) -> None:
        super().__init__(panel, density)
        self.predictors, self.precision, self._rule = predictors, precision, rule
        self.unit = panel.indices[0].unit

    def on_clusters(self, chosen: Mask) -> IntegratedLikelihood:
        predictors = self.predictors[:, chosen]
        return type(self)(
            self.panel.select(chosen), self.density, predictors, self.precision, self._rule
        )

    def mean_levels(self, x: Array, span: slice = slice(None)) -> Array:
        return np.asarray(self.unit * x[self.panel.n_params : -1] @ self.predictors[:, span])

    def __call__(
        self, x: Array, near: Point | None = None, *, rough: bool = False, scores: bool = False
    ) -> Point:
        def evaluate(block: Block) -> Point:
            return Point.joined([point_of(x, part) for part in self.posteriors(x, block, near)])

        return self.joined(map_blocks(evaluate, self.panel.blocks))

    def joined(self, points: list[Point]) -> Point:
        """Add up the clusters' shares, and the prior."""
        point, x = Point.joined(points), points[0].x
        precision = np.append(self.precision, np.zeros(len(x) - len(self.precision)))
        return point.plus(-precision @ x**2 / 2, -precision * x, -np.diag(precision))

    def posteriors(self, x: Array, block: Block, near: Point | None = None) -> Iterator[Posterior]:
        sd = x[-1] * self.unit
        for panel, _, own in block.panel.split(_TILE_ROWS):
            span = slice(block.span.start + own.start, block.span.start + own.stop)
            clusters, mean = panel.clusters, self.mean_levels(x, span)
            indices = panel.values(x, mean)
            start = 0 * mean if near is None else near.intercepts[span] - mean
            nodes, log_weights = normal_nodes(
                self.density, panel.y, indices, clusters, sd, self.unit, start, self._rule
            )
            d = self._row_derivatives(panel, indices, sd * nodes)

            joint = clusters.sum(d[()]) + log_weights
            top = joint.max(axis=0)
            weights = np.exp(joint - top)
            total = weights.sum(axis=0)
            predictors = self.predictors[:, None, span].repeat(len(nodes), axis=1)
            by_law = np.concatenate([predictors, nodes[None]]) * self.unit
            scores = [panel.cluster_gradients(slopes_of(d)), by_law * clusters.sum(d[0,])]
            yield Posterior(
                panel=panel,
                span=span,
                loglike=top + np.log(total),
                weights=weights / total,
                levels=mean + sd * nodes,
                levels_by_law=by_law,
                scores=np.concatenate(scores),
                row_derivatives=d,
            )

    def _row_derivatives(self, panel: Panel, indices: list[Array], moves: Array) -> Derivatives:
        """A very long cluster takes its nodes a few at a time, to bound the memory."""
        clusters, (eta, *others) = panel.clusters, indices
        step = max(_MOST_AT_ONCE // clusters.n_rows, 1)
        if step >= len(moves):
            return self.density.two_derivatives(panel.y, [eta + clusters.spread(moves), *others])
        d: Derivatives = defaultdict(lambda: np.empty((len(moves), clusters.n_rows)))
        for some in (slice(k, k + step) for k in range(0, len(moves), step)):
            part = self.density.two_derivatives(
                panel.y, [eta + clusters.spread(moves[some]), *others]
            )
            for key in (key for key in part if len(key) <= 2):
                d[key][some] = part[key]
        return dict(d)


def point_of(x: Array, posterior: Posterior) -> Point:
    """The Hessian is the posterior mean of the curvature plus the variance of the score."""
    panel, d, by_law = posterior.panel, posterior.row_derivatives, posterior.levels_by_law
    clusters, weights, p = panel.clusters, posterior.weights, panel.n_params

    def summed(left: Array, right: Array) -> Array:
        return np.asarray(
            (left * clusters.weighted(weights)).reshape(len(left), -1)
            @ right.reshape(len(right), -1).T
        )

    scores = posterior.mean(posterior.scores)
    deviations = posterior.scores - scores[:, None]
    hessian, row_weights = summed(deviations, deviations), clusters.spread(weights)
    hessian[:p, :p] += panel.hessian(
        {key: np.einsum("kn,kn->n", h, row_weights) for key, h in curvatures_of(d).items()}
    )
    cross = summed(panel.cluster_gradients(slopes_of(d, 0)), by_law)
    hessian[:p, p:] += cross
    hessian[p:, :p] += cross.T
    hessian[p:, p:] += summed(by_law * clusters.sum(d[0, 0]), by_law)

    level, drift = posterior.mean(posterior.levels), posterior.mean_gradients(posterior.levels)
    drift[p:] += posterior.mean(by_law)
    return Point(
        x=x,
        value=float(clusters.weighted(posterior.loglike).sum()),
        gradient=clusters.weighted(scores).sum(axis=1),
        hessian=hessian,
        intercepts=level,
        information=1 / np.maximum(posterior.mean((posterior.levels - level) ** 2), 1e-300),
        drift=drift,
        scores=clusters.weighted(scores),
    )
