"""Rows whose outcomes form a chain: how to simulate them, and the exact weights of their I."""

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives, DiscreteDensity
from panelmpl._engine.panels.clusters import Clusters

_PIECE, _SETTLED = 256, 1e-14


def chain_weights(
    density: DiscreteDensity,
    clusters: Clusters,
    opening: Integers,
    terms: list[Derivatives],
    runs: Mask | None = None,
) -> Array:
    """Return the mean of the cluster's score, counted where each outcome occurs in each row.

    Later scores have mean zero. So each row needs only the chance of each state, and the mean
    of the earlier scores within it. `terms` are the outcomes' own, at the ML fit. If rows
    are marked that start `runs`, the score is that of the row's own run.
    """
    before, after = density.transitions()
    states = np.eye(before.max() + 1)
    chances, scores = (
        np.array([np.broadcast_to(d.get(key, 0.0), clusters.n_rows) for d in terms])
        for key in [(), (0,)]
    )
    chances, weights = np.exp(chances), np.empty(chances.shape)
    places = clusters.places
    starts = np.flatnonzero(places % _PIECE == 0)
    sizes, continues = np.diff(starts, append=clusters.n_rows), places[starts] > 0

    def sweep(reached: Array, earlier: Array) -> Array:
        for place in range(sizes.max()):
            own = np.flatnonzero(sizes > place)
            rows = starts[own] + place
            opens = opening[rows] >= 0
            reached[:, own[opens]], earlier[:, own[opens]] = states[:, opening[rows[opens]]], 0.0
            if runs is not None:
                earlier[:, own[runs[rows]]] = 0.0
            occurs = chances[:, rows] * reached[:, own][before]
            weights[:, rows] = chances[:, rows] * earlier[:, own][before] + occurs * scores[:, rows]
            reached[:, own] = states[:, after] @ occurs
            earlier[:, own] = states[:, after] @ weights[:, rows]
        return np.array([reached, earlier])

    # A long cluster's pieces are run side by side, each from where the last one ended in the
    # sweep before. A chain soon forgets its start, so a few sweeps settle them.
    entries = np.zeros((2, len(states), len(starts)))
    entries[0, 0] = 1.0
    while True:
        previous, entries = entries, np.roll(sweep(*entries.copy()), 1, axis=-1)
        if not (np.abs(entries - previous)[..., continues] > _SETTLED).any():
            return weights


def run_chain(outcomes: Array, following: Array, opening: Integers) -> Array:
    """Return each row's outcome, given its outcome and the `following` state from each state.

    Composing neighbouring maps of the states doubles their reach, so the passes grow only with
    the logarithm of the longest spell.
    """

    def look_up(table: Array, states: Array) -> Array:
        return np.asarray(sum((states == state) * line for state, line in enumerate(table)))

    opens = (opening >= 0).view(np.int8)
    maps, reach = np.roll(following, 1, axis=-1) * (1 - opens) + opening.astype(np.int8) * opens, 1
    while (maps[1:] != maps[0]).any():
        maps[..., reach:] = look_up(maps[..., reach:], maps[..., :-reach])
        reach *= 2
    return look_up(outcomes, maps[0])
