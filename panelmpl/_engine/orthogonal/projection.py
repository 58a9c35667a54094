"""The integrated score, less its regression on the likelihoods at the nodes.

With m the mixture of f(y | k) over nodes of weight W, a wrong law can move the mean of the
score s(y) only through A(y) = sqrt(W) f(y | k) / m(y). So u = s - c'A, the residual of a
ridge regression over the cluster's patterns, has mean zero at every level.

A is the posterior over sqrt(W), and the code works with the posterior. Axes are as in `cells`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.orthogonal.cells import LEAST_LOG_WEIGHT, CellTable, Nodes

# Single precision is over twice as fast. It serves the regression's Gram matrix too, while the
# ridge is well above its rounding.
_LEAST_RIDGE_IN_SINGLE = 1e-5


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


class _Regression(NamedTuple):
    """The sum of the observed u is the combination `contrast` of all the patterns' s."""

    coefficients: Array
    pull: Array
    residuals: Array
    contrast: Array


class _Mixture:
    """The patterns' posteriors and weights. An observed one counts as its cluster does."""

    def __init__(
        self, table: CellTable, patterns: PatternSet, nodes: Nodes, counted: Array
    ) -> None:
        self._patterns, self._nodes, self._counted = patterns, nodes, counted
        self.indicators = table.indicators(patterns.patterns)
        self.posterior, log_probability = table.mix(self.indicators, nodes.weights)
        log_weight = patterns.log_weights(log_probability)
        self.weight = np.exp(log_weight.clip(LEAST_LOG_WEIGHT, -LEAST_LOG_WEIGHT))[:, None]
        self.counts = np.zeros_like(self.weight)
        np.add.at(self.counts[:, 0], patterns.observed, counted)

    def regress(self, scores: Array, ridge: float) -> _Regression:
        posterior, weight = self.posterior, self.weight
        roots = np.sqrt(self._nodes.weights)[:, None]
        targets = _products(posterior, np.concatenate([scores * weight, self.counts], axis=1))
        scaled = posterior.astype(weight.dtype if ridge >= _LEAST_RIDGE_IN_SINGLE else float)
        scaled *= np.sqrt(weight, dtype=scaled.dtype)
        gram = _products(scaled, scaled) / (roots * roots.T)
        solved = np.linalg.solve(gram + ridge * np.eye(len(roots)), targets / roots) / roots
        solved = solved.astype(weight.dtype).swapaxes(1, 2)
        coefficients, pull = solved[:, :-1], solved[:, -1:]
        residuals = scores - coefficients @ posterior
        return _Regression(coefficients, pull, residuals, self.counts - weight * (pull @ posterior))

    def observed(self, fitted: _Regression) -> tuple[Array, Array]:
        """Return each observed u, and their variance over draws of the patterns."""
        cluster, pattern = self._patterns.observed
        # Each draw moves the observed u by about its own contrast times its own u.
        is_drawn = self._patterns.log_proposal is not None
        moves = (fitted.residuals * fitted.contrast)[..., 1:] * is_drawn
        variance = _products(moves, moves).sum(axis=0, dtype=float)
        return fitted.residuals[cluster, :, pattern].T * self._counted, variance


def corrected_scores(
    table: CellTable, patterns: PatternSet, nodes: Nodes, ridge: float, counted: Array
) -> tuple[Array, Array]:
    """Return the `scores` and `simulation_variance` of `project`, at a fraction of its cost."""
    mixture = _Mixture(table, patterns, nodes, counted)
    scores = table.mixed_scores(mixture.indicators, mixture.posterior)
    return mixture.observed(mixture.regress(scores, ridge))


def project(
    table: CellTable, patterns: PatternSet, nodes: Nodes, ridge: float, counted: Array
) -> Moments:
    mixture = _Mixture(table, patterns, nodes, counted)
    indicators, posterior, weight = mixture.indicators, mixture.posterior, mixture.weight
    # One buffer for the two largest arrays, which the allocator then reuses from batch to batch.
    shape = (len(posterior), table.n_params, *posterior.shape[1:])
    node_scores, shares = np.empty((2, *shape), posterior.dtype)
    table.write_scores(indicators, node_scores)
    np.multiply(node_scores, posterior[:, None], out=shares)
    scores = shares.sum(axis=2)
    coefficients, pull, residuals, contrast = fitted = mixture.regress(scores, ridge)

    # The derivative of the observed u: through s, through A, and through the regression's weights.
    flat = (*shares.shape[:2], -1)
    node_scores *= contrast[:, None]
    derivative = (
        _products(node_scores.reshape(flat), shares.reshape(flat))
        - _products(residuals * contrast, scores)
        - _products(coefficients, _products(shares, contrast[:, None])[..., 0])
        - _products(residuals * weight, (pull[:, None] @ shares)[:, :, 0])
    ).sum(axis=0, dtype=float) + table.hessian(posterior * contrast, indicators)

    members = mixture.counts.sum(axis=2, keepdims=True)
    information = _products(residuals * (weight * members), scores).sum(axis=0, dtype=float)
    observed, from_draws = mixture.observed(fitted)
    return Moments(observed, -derivative, information, from_draws)


def _products(left: Array, right: Array) -> Array:
    """Return the inner products of each cluster's lines."""
    return np.asarray(left @ right.swapaxes(-1, -2))
