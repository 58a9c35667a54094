"""Weights of Severini's I for rows with a few possible outcomes.

I is the sum over rows and outcomes of a fixed weight times that outcome's score. The
weight is the mean of the cluster's score at the ML fit, counted where the outcome occurs.
"""

from collections.abc import Callable, Sequence

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.montecarlo import Draws, simulated_moments
from panelmpl._engine.panels.clusters import Clusters

OutcomeSimulator = Callable[[np.random.Generator, int, slice], Sequence[Mask]]


def outcome_weights(
    exact: Array, scores: Array, simulate: OutcomeSimulator, clusters: Clusters, draws: Draws | None
) -> Array:
    """Return the weights by outcome, version and row.

    `exact` and `scores` have a line per outcome, and `simulate` returns a mask or a count
    for each.
    """
    if draws is None:
        return exact[:, None]
    single = scores.astype(np.float32)

    def scores_and_outcomes(
        rng: np.random.Generator, size: int, rows: slice
    ) -> tuple[Array, list[Array]]:
        outcomes = [occurred.astype(np.float32) for occurred in simulate(rng, size, rows)]
        total = outcomes[0] * single[0, rows]
        for occurred, score in zip(outcomes[1:], single[1:, rows], strict=True):
            total += occurred * score
        return total, outcomes

    simulated = simulated_moments(scores_and_outcomes, len(scores), clusters, draws)
    return np.stack([simulated, exact], axis=1)


def binary_limits(has_zero: Mask, has_one: Mask) -> Array:
    """Return the limits of the intercepts of clusters that lack a zero or a one."""
    return np.where(has_one, np.where(has_zero, 0.0, np.inf), np.where(has_zero, -np.inf, np.nan))
