"""Weights on a cluster's levels that undo the pull of the normal law.

A mean over the posterior is shrunk toward the law. With A and m as in `projection`, and G the sum
of m A A', the weights sqrt(W) (G + ridge)^-1 A give a mean that is unbiased at every level, as far
as the data can tell levels apart. A cluster's total says nearly all that its pattern does about
the level, and in a logit all. So the sum runs over totals, and nothing is simulated.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.density import DiscreteDensity
from panelmpl._engine.integrated import IntegratedLikelihood
from panelmpl._engine.orthogonal.cells import CellTable, Nodes, one_outcome_a_row
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.threads import map_blocks

# In pairs this leaves a tenth of the bias that a wrong law causes, and widens an error by 1%.
_RIDGE = 0.005
# Beyond these a posterior owes little to the law.
_LONGEST, _MOST_NODES = 30, 80
_TOP_RANK, _NUMBERS_AT_ONCE = 4, 800_000


class Unshrinking(NamedTuple):
    """What to add to the posterior `weights` of some `members`, at these `levels`.

    Both have a line per node. The weights sum to zero, and have mean zero if the law is right.
    """

    members: Integers
    levels: Array
    weights: Array


def unshrinking(likelihood: IntegratedLikelihood, x: Array) -> list[Unshrinking]:
    """`x` has the model's parameters and the law's."""
    panel, density, means = likelihood.panel, likelihood.density.discrete, likelihood.mean_levels(x)
    sizes = panel.clusters.counting(density.row_weights(panel.y)).sizes
    ranks = _ranks(panel, density, panel.values(x, means))
    singles = one_outcome_a_row(panel, density, sizes > _LONGEST)

    def runs() -> Iterator[tuple[Integers, Nodes]]:
        for size in np.unique(sizes[sizes <= _LONGEST]):
            nodes = Nodes.normal(abs(x[-1]), size * density.row_information)
            if (count := len(nodes.weights)) <= _MOST_NODES:
                members, each = np.flatnonzero(sizes == size), count * (count + size * len(ranks))
                for run in np.array_split(members, -(-len(members) * each // _NUMBERS_AT_ONCE)):
                    yield run, nodes

    def of_run(run: tuple[Integers, Nodes]) -> Unshrinking:
        members, nodes = run
        own, shape = singles.take_clusters(members), (len(members), -1)
        table = CellTable(own, density, x[: panel.n_params], means[members], nodes, np.float64)
        opening = density.opening_states(own.y).reshape(shape)
        chances = chances_of_totals(density, np.exp(table.cells(())), opening, ranks)
        observed = ranks[density.outcome_numbers(own.y)].reshape(shape).sum(axis=1)
        added = _added_weights(chances, observed, nodes.weights)
        return Unshrinking(members, means[members] + nodes.offsets[:, None], added.T)

    return map_blocks(of_run, [run for run in runs() if len(run[0])])


def _ranks(panel: Panel, density: DiscreteDensity, indices: list[Array]) -> Integers:
    """Return what each outcome adds to a total: its typical score, in a few whole steps."""
    counts = panel.clusters.weighted_rows(density.weighted(panel.y, np.ones(panel.clusters.n_rows)))
    terms = density.outcome_terms(panel.y, indices)
    scores = np.array([np.sum(np.nan_to_num(d.get((0,), 0.0)) * counts) for d in terms])
    steps = (scores - scores.min()) / np.ptp(scores) * min(len(scores) - 1, _TOP_RANK)
    return np.asarray(steps.round(), np.intp)


def chances_of_totals(
    density: DiscreteDensity, cells: Array, opening: Integers, ranks: Integers
) -> Array:
    """Return each total's probability by (n, k, total), from the outcomes' by (n, k, c, t)."""
    before, after = density.transitions()
    states = np.arange(before.max() + 1)[:, None, None, None]
    by_state = np.zeros((len(states), 1, *cells.shape[:2]))
    by_state[0] = 1
    for row, starts in zip(cells.transpose(3, 2, 0, 1).copy(), opening.T[..., None], strict=True):
        if len(states) > 1 and (starts >= 0).any():
            by_state = np.where(starts < 0, by_state, by_state.sum(axis=0) * (states == starts))
        reached = by_state.shape[1]
        longer = np.zeros((len(states), reached + ranks.max(), *cells.shape[:2]))
        for chance, old, new, rank in zip(row, before, after, ranks, strict=True):
            longer[new, rank : rank + reached] += by_state[old] * chance
        by_state = longer
    return np.asarray(by_state.sum(axis=0).transpose(1, 2, 0))


def _added_weights(chances: Array, observed: Integers, law: Array) -> Array:
    """The totals are fewer than the nodes, so the system is solved over them."""
    roots, scales = np.sqrt(law)[:, None], (law @ chances + 1e-300)[:, None] ** -0.5
    halves, places = roots * chances * scales, observed[:, None, None]
    gram = halves.swapaxes(1, 2) @ halves + _RIDGE * np.eye(chances.shape[2])
    pick = (np.arange(chances.shape[2])[:, None] == places) * np.take_along_axis(scales, places, 2)
    own, unshrunk = halves @ pick, (1 + _RIDGE) * halves @ np.linalg.solve(gram, pick)
    return np.asarray(roots * (unshrunk - own))[..., 0]
