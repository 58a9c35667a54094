"""The integrated score, less its regression on the likelihoods at the nodes.

With m the mixture of f(y | k) over nodes of weight W, a wrong law can move the mean of the
score s(y) only through A(y) = sqrt(W) f(y | k) / m(y). So u = s - c'A, the residual of a
ridge regression over the cluster's patterns, has mean zero at every level.

A is the posterior over sqrt(W), and the code works with the posterior. Axes are as in `cells`.
"""

from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.orthogonal.cells import LEAST_LOG_WEIGHT, CellTable, Nodes


@dataclass(frozen=True)
class PatternSet:
    """Patterns (n or 1, t, y), and where each observed one is: a cluster and a pattern.

    Clusters that are alike share one place in `n`. If the patterns were drawn, the
    observed one comes first and `log_proposal` (n, y) is their log-probability. `log_mass`
    scales the weights of a set that is not all the patterns, so that the ridge keeps its size.
    """

    patterns: Array
    observed: tuple[Integers, Integers]
    log_proposal: Array | None = None
    log_mass: Array | float = 0.0

    def log_weights(self, log_probability: Array) -> Array:
        log_weights = log_probability - self.log_mass
        if self.log_proposal is not None:
            log_weights -= self.log_proposal + np.log(log_weights.shape[1])
        return log_weights


@dataclass(frozen=True)
class Moments:
    """Each observed u, a column per cluster, and three sums over the clusters.

    `slope` is minus the derivative of u, and `information` its mean if the law is right.
    `simulation_variance` is the variance of u over draws of the patterns.
    """

    scores: Array
    slope: Array
    information: Array
    simulation_variance: Array


def project(
    table: CellTable, patterns: PatternSet, nodes: Nodes, ridge: float, counted: Array
) -> Moments:
    """Each observed pattern is `counted` by its cluster's weight."""
    indicators = table.indicators(patterns.patterns)
    posterior, log_probability = table.mix(indicators, nodes.weights)
    log_weight = patterns.log_weights(log_probability)
    weight = np.exp(log_weight.clip(LEAST_LOG_WEIGHT, -LEAST_LOG_WEIGHT))[:, None]
    counts = np.zeros_like(weight)
    np.add.at(counts[:, 0], patterns.observed, counted)

    node_scores = table.scores(indicators)
    shares = node_scores * posterior[:, None]
    scores = shares.sum(axis=2)
    targets = _products(posterior, np.concatenate([scores * weight, counts], axis=1))
    roots = np.sqrt(nodes.weights)[:, None]
    gram = _products(posterior * weight, posterior) / (roots * roots.T) + ridge * np.eye(len(roots))
    solved = (np.linalg.solve(gram, targets / roots) / roots).astype(weight.dtype).swapaxes(1, 2)
    coefficients, pull = solved[:, :-1], solved[:, -1:]
    residuals = scores - coefficients @ posterior
    # The sum of the observed u is this combination of all the patterns' s.
    contrast = counts - weight * (pull @ posterior)

    # The derivative of that sum: through s, through A, and through the regression's weights.
    flat = (*shares.shape[:2], -1)
    node_scores *= contrast[:, None]
    derivative = (
        _products(node_scores.reshape(flat), shares.reshape(flat))
        - _products(residuals * contrast, scores)
        - _products(coefficients, _products(shares, contrast[:, None])[..., 0])
        - _products(residuals * weight, (pull[:, None] @ shares)[:, :, 0])
    ).sum(axis=0, dtype=float) + table.hessian(posterior * contrast, indicators)

    # Each draw moves the observed u by about its own contrast times its own u.
    moves = (residuals * contrast)[..., 1:] * (patterns.log_proposal is not None)
    members = counts.sum(axis=2, keepdims=True)
    cluster, pattern = patterns.observed
    return Moments(
        scores=residuals[cluster, :, pattern].T * counted,
        slope=-derivative,
        information=_products(residuals * (weight * members), scores).sum(axis=0, dtype=float),
        simulation_variance=_products(moves, moves).sum(axis=0, dtype=float),
    )


def _products(left: Array, right: Array) -> Array:
    """Return the inner products of each cluster's lines."""
    return np.asarray(left @ right.swapaxes(-1, -2))
