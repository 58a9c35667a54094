"""The patterns of outcomes that a cluster could have had: all of them, or some at random.

A pattern gives each row the number of its outcome. Rows form a chain: an outcome is possible
in one state and leads to another, and a row whose opening state is not -1 starts in that.

The state in which a chain resumes after a gap depends on the one that it left. Given the
latter, it says nothing of the earlier rows; so the rows that set it are pinned. A pinned row
makes the move that it was seen to make, a move being an outcome's rank among those of its
state. Other rows have the pin -1.
"""

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import DiscreteDensity
from panelmpl._engine.montecarlo import KeyedStreams
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.response import Response


def pinned_moves(density: DiscreteDensity, y: Response, clusters: Clusters) -> Integers:
    opens = density.opening_states(y) >= 0
    resumes, is_pinned = opens.copy(), np.zeros(len(opens), dtype=bool)
    resumes[clusters.starts] = False
    for _ in range(density.memory):
        is_pinned = np.roll(resumes | (is_pinned & ~opens), -1)
    return np.where(is_pinned, _moves(density)[density.outcome_numbers(y)], -1)


def _moves(density: DiscreteDensity) -> Integers:
    before = density.transitions()[0]
    return np.asarray(np.tril(before[:, None] == before, -1).sum(axis=1))


def _allowed(density: DiscreteDensity, pins: Integers) -> Mask:
    """Mark the outcomes that each row may have."""
    return np.asarray((pins[:, None] < 0) | (pins[:, None] == _moves(density)))


def count_patterns(density: DiscreteDensity, opening: Integers, pins: Integers) -> float:
    before, after = density.transitions()
    ways = np.eye(before.max() + 1)[0]
    for state, allowed in zip(opening, _allowed(density, pins), strict=True):
        ways = ways if state < 0 else ways.sum() * np.eye(len(ways))[state]
        ways = np.bincount(after, ways[before] * allowed, len(ways))
    return float(ways.sum())


def all_patterns(density: DiscreteDensity, opening: Integers, pins: Integers) -> Array:
    """Return a line per row and a column per pattern, in lexical order."""
    before, after = density.transitions()
    patterns, states = np.empty((0, 1), dtype=np.int8), np.zeros(1, dtype=np.intp)
    for state, allowed in zip(opening, _allowed(density, pins), strict=True):
        states = states if state < 0 else np.full(len(states), state)
        parents, outcomes = np.nonzero((states[:, None] == before) & allowed)
        patterns = np.vstack([patterns[:, parents], outcomes.astype(np.int8)])
        states = after[outcomes]
    return patterns


def positions_among(patterns: Array, observed: Array) -> Integers:
    """Return the column of `all_patterns` that equals each line of `observed`."""

    def as_words(lines: Array) -> Array:
        # Adding one keeps a trailing zero from being read as the end of the word.
        return np.ascontiguousarray(lines + 1, dtype=np.int8).view(f"S{len(patterns)}").ravel()

    return np.searchsorted(as_words(patterns.T), as_words(observed))


def draw_patterns(
    density: DiscreteDensity,
    rng: np.random.Generator | KeyedStreams,
    chances: Array,
    opening: Integers,
    pins: Integers,
    node_chances: Array,
    count: int,
) -> Array:
    """Draw independent patterns, each at a random node; the axes are cluster, row and draw.

    The axes of `chances` are cluster, node, outcome and row. Those of `opening` and `pins`
    are cluster and row.
    """
    before, after = density.transitions()
    n_clusters, n_nodes, _, size = chances.shape
    nodes = np.searchsorted(node_chances.cumsum()[:-1], rng.random((n_clusters, count)))
    nodes += n_nodes * np.arange(n_clusters)[:, None]
    uniform = rng.random((n_clusters, count, size), dtype=np.float32)

    def drawn_in(state: int) -> Array:
        possible = np.flatnonzero(before == state).astype(np.int8)
        outcome = np.full(uniform.shape, possible[0])
        thresholds = chances[:, :, possible[:-1]].cumsum(axis=2).astype(np.float32)
        for k, gap in enumerate(np.diff(possible)):
            outcome += gap * (uniform >= thresholds[:, :, k].reshape(-1, size).take(nodes, axis=0))
        outcome = outcome.transpose(0, 2, 1)
        outcome[pins >= 0] = possible[pins[pins >= 0], None]
        return outcome

    patterns, *others = (drawn_in(state) for state in range(before.max() + 1))
    patterns = patterns.copy()
    for row in range(size if others else 0):
        starts = opening[:, row, None]
        states = np.where(starts < 0, after[patterns[:, row - 1]], starts)
        for state, drawn in enumerate(others, start=1):
            np.copyto(patterns[:, row], drawn[:, row], where=states == state)
    return patterns
