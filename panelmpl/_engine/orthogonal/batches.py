"""Sort clusters into batches that have one size, one set of nodes and one kind of patterns."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy.special import logsumexp

from panelmpl._arrays import Array, Integers
from panelmpl._engine.density import DiscreteDensity
from panelmpl._engine.montecarlo import Draws, KeyedStreams
from panelmpl._engine.orthogonal.cells import CellTable, Nodes
from panelmpl._engine.orthogonal.patterns import (
    all_patterns,
    count_patterns,
    draw_patterns,
    pinned_moves,
    positions_among,
)
from panelmpl._engine.orthogonal.projection import PatternSet
from panelmpl._engine.panels.panel import Panel
from panelmpl._engine.threads import thread_count
from panelmpl._memory import require_memory

# More patterns than this would cost memory and gain nothing that shows.
_MOST_PATTERNS = 20_000
# About the count of numbers that a batch works on. Each batch has its own stream of draws.
_BATCH_SIZE, _BYTES_FOR_A_NUMBER = 1_500_000, 20
# Past this many simulated rows the draws are made again at each step, not kept.
_MOST_KEPT = 200_000_000


@dataclass(frozen=True)
class Batch:
    """`panel` and `means` hold one of each set of like clusters; `members` numbers them all."""

    members: Integers
    panel: Panel
    means: Array
    nodes: Nodes
    patterns: Callable[[], PatternSet]
    is_simulated: bool


@dataclass(frozen=True)
class Batcher:
    """Levels have these `means` and `sd`, and patterns are drawn at the parameters `x`.

    Clusters that have `keys` draw their own patterns, and are listed or not whatever the others.
    """

    panel: Panel
    density: DiscreteDensity
    x: Array
    means: Array
    sd: float
    draws: Draws
    keys: Array | None = None

    def batches(self, chosen: Integers) -> Iterator[Batch]:
        clusters, count = self.panel.clusters, min(self.draws.count, _MOST_PATTERNS)
        opening = self.density.opening_states(self.panel.y)
        ends = np.stack([opening, pinned_moves(self.density, self.panel.y, clusters)])
        outcomes, kinds = self.density.outcome_numbers(self.panel.y), self._kinds(ends)
        shared_by = np.bincount(kinds)[kinds] if self.keys is None else np.ones(len(kinds), np.intp)
        for size in np.unique(clusters.sizes[chosen]):
            members = chosen[clusters.sizes[chosen] == size]
            rows = clusters.starts[members, None] + np.arange(size)
            nodes = Nodes.normal(self.sd, size * self.density.row_information)
            is_listed = np.zeros(len(members), dtype=bool)
            affordable = np.minimum(count * shared_by[members], _MOST_PATTERNS)
            for line, own in _group_lines(np.hstack([*ends[:, rows]])):
                spells = line.reshape(2, size)
                own = own[count_patterns(self.density, *spells) <= affordable[own]]
                is_listed[own] = True
                if len(own):
                    listed = all_patterns(self.density, *spells)
                    positions = positions_among(listed, outcomes[rows[own]])
                    yield from self._listed(members[own], kinds, nodes, listed, positions)
            others = members[~is_listed]
            for run in self._runs(len(others), size, nodes, count + 1):
                yield self._simulated(others[run], nodes, count)

    def _runs(self, n_clusters: int, size: int, nodes: Nodes, n_patterns: int) -> Iterator[slice]:
        n_cells, lines = size * self.density.n_outcomes, self.panel.n_params + 2
        each = len(nodes.weights) * (n_patterns + 30) * (lines if self.keys is None else 1)
        needed = each + n_cells * (n_patterns + len(nodes.weights) * (lines + 10))
        require_memory(
            _BYTES_FOR_A_NUMBER * needed * min(thread_count(), n_clusters),
            f"Summing {n_patterns:,} patterns of {size} rows for {lines - 2:,} parameters",
            "Lower R, or use fewer columns or another method.",
        )
        step = max(_BATCH_SIZE // each, 1)
        return (slice(start, start + step) for start in range(0, n_clusters, step))

    def _kinds(self, ends: Integers) -> Integers:
        """Number the clusters so that those with the same law of patterns share a number.

        Laws that agree at one arbitrary parameter agree at all, and random sums tell them apart.
        """
        clusters, rng = self.panel.clusters, np.random.default_rng(0)
        indices = self.panel.values(self.x + rng.uniform(-0.03, 0.03, self.panel.n_params))
        terms = self.density.outcome_terms(self.panel.y, indices)
        lines = [*(term[()] for term in terms), *ends, clusters.spread(self.means)]
        place = clusters.places
        sums = np.zeros(len(clusters), dtype=complex)
        for line in lines:
            weights = rng.normal(size=(clusters.sizes.max(), 2)).view(complex).ravel()
            sums += clusters.sum(line * weights[place])
        return np.unique(sums.round(9), return_inverse=True)[1]

    def _listed(
        self, members: Integers, kinds: Integers, nodes: Nodes, listed: Array, positions: Integers
    ) -> Iterator[Batch]:
        _, firsts, kind = np.unique(kinds[members], return_index=True, return_inverse=True)
        order = np.argsort(kind, kind="stable")
        for run in self._runs(len(firsts), len(listed), nodes, listed.shape[1]):
            own = order[slice(*np.searchsorted(kind, [run.start, run.stop], sorter=order))]
            examples = members[firsts[run]]
            panel, means = self.panel.take_clusters(examples), self.means[examples]
            patterns = PatternSet(listed[None], (kind[own] - run.start, positions[own]))
            scaled = cache(partial(self._with_mass, patterns, panel, means, nodes))
            yield Batch(members[own], panel, means, nodes, scaled, False)

    def _with_mass(
        self, patterns: PatternSet, panel: Panel, means: Array, nodes: Nodes
    ) -> PatternSet:
        if (pinned_moves(self.density, panel.y, panel.clusters) < 0).all():
            return patterns
        table = CellTable(panel, self.density, self.x, means, nodes)
        log_probability = table.mix(table.indicators(patterns.patterns), nodes.weights)[1]
        log_mass = logsumexp(patterns.log_weights(log_probability), axis=1, keepdims=True)
        return replace(patterns, log_mass=log_mass)

    def _generator(self, members: Integers) -> np.random.Generator | KeyedStreams:
        if self.keys is None:
            return self.draws.branch(int(members[0])).generator()
        return KeyedStreams(self.keys[members])

    def _simulated(self, members: Integers, nodes: Nodes, count: int) -> Batch:
        panel, means, n = self.panel.take_clusters(members), self.means[members], len(members)

        # Flatter weights than the law's reach the levels in its tails. Half the nodes do as well.
        some = slice(None, None, 1 if self.keys is None else 2)
        flatter = np.sqrt(nodes.weights[some]) / np.sqrt(nodes.weights[some]).sum()
        sources = Nodes(nodes.offsets[some], flatter)

        def draw() -> PatternSet:
            """With the observed pattern among the draws, u has mean zero for any count."""
            table = CellTable(panel, self.density, self.x, means, sources)
            pins = pinned_moves(self.density, panel.y, panel.clusters).reshape(n, -1)
            drawn = draw_patterns(
                self.density,
                self._generator(members),
                np.exp(table.cells(())),
                self.density.opening_states(panel.y).reshape(n, -1),
                pins,
                flatter,
                count,
            )
            observed = self.density.outcome_numbers(panel.y).reshape(n, -1, 1)
            patterns = np.concatenate([observed.astype(np.int8), drawn], axis=2)
            log_proposal = table.mix(table.indicators(patterns), flatter, pins >= 0)[1]
            places = np.arange(n), np.zeros(n, dtype=np.intp)
            return self._with_mass(PatternSet(patterns, places, log_proposal), panel, means, nodes)

        is_kept = count * self.panel.clusters.n_rows <= _MOST_KEPT
        return Batch(members, panel, means, nodes, cache(draw) if is_kept else draw, True)


def _group_lines(lines: Array) -> Iterator[tuple[Array, Integers]]:
    """Yield each distinct line with the positions at which it occurs."""
    order = np.lexsort(lines.T)
    changes = np.flatnonzero(np.diff(lines[order], axis=0).any(axis=1)) + 1
    for positions in np.split(order, changes):
        yield lines[positions[0]], positions
