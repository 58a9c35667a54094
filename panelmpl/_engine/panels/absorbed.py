"""Sets of effects that cross the clusters, such as years."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.panels.clusters import Clusters


@dataclass(frozen=True)
class Centred:
    """A set whose effects have a weighted mean of zero in each of its `strata`.

    That leaves each stratum's mean to a parameter. A level whose stratum is -1 has no effect.
    """

    strata: Integers
    weights: Array

    def take(self, levels: Integers | Mask) -> Centred:
        return Centred(self.strata[levels], self.weights[levels])

    def contrasts(self) -> tuple[sparse.csr_matrix, Integers]:
        """Return a column for each level that is free, and those levels.

        The heaviest of each stratum is not: it makes up the mean.
        """
        order = np.lexsort((-self.weights, self.strata))
        strata = self.strata[order]
        heaviest = order[np.searchsorted(strata, self.strata)]
        free = np.flatnonzero((self.strata >= 0) & (heaviest != np.arange(len(order))))
        entries = np.append(np.ones(len(free)), -self.weights[free] / self.weights[heaviest[free]])
        places = np.append(free, heaviest[free]), np.tile(np.arange(len(free)), 2)
        return sparse.csr_matrix((entries, places), (len(order), len(free))), free


# What sets of effects have in common.
#
# Rows that share a level of either of two sets are linked, and so fall into parts. A constant for a
# part lies in both sets. Counting the levels, less those parts, plus the parts that three sets
# share, and so on, counts each effect once.


@dataclass(frozen=True)
class Overlaps:
    """The levels of set k run from `ends[k]` to `ends[k + 1]`.

    `links[k]` has, for the clusters and then for each earlier set, the parts of its levels and of
    those of set k. Each line of `parts` sums some levels, and counts as often as `signs` says.
    """

    ends: Integers
    links: list[list[tuple[Integers, Integers]]]
    parts: sparse.csr_matrix
    signs: Array

    @classmethod
    def of(
        cls, owners: Integers, sets: list[Integers], centred: Sequence[Centred] = ()
    ) -> Overlaps:
        """The last sets are `centred`. They hold no constant, so they have no links."""
        ends = np.cumsum([0, *(own.max() + 1 for own in sets)])
        sets = sets[: len(sets) - len(centred)]
        every = [owners, *sets]
        links = [[_linked(other, own) for other in every[: k + 1]] for k, own in enumerate(sets)]
        terms = _terms(sets, links) if sets else []
        for k, own in enumerate(centred, start=len(sets)):
            cells = np.where(own.strata < 0, -1, np.arange(len(own.strata)))
            terms += [(k, _renumbered(cells), 1), (k, _renumbered(own.strata), -1)]
        parts = [_sums(own, ends[k], ends[-1]) for k, own, _ in terms]
        signs = np.repeat([float(sign) for *_, sign in terms], [own.shape[0] for own in parts])
        return cls(ends, links, sparse.vstack([sparse.csr_matrix((0, ends[-1])), *parts]), signs)

    @property
    def count(self) -> int:
        """The parameters that the sets add to the clusters', unless they overlap in other ways."""
        return round(float(self.signs.sum()))

    @property
    def n_unlinked(self) -> int:
        """The number of parts of the data that share no cluster and no level."""
        if not self.links:
            return 1
        parts, *others = (with_clusters[0] for with_clusters, *_ in self.links)
        for other in others:
            parts = _linked(parts, other)[0][parts]
        return int(parts.max()) + 1

    def counted_as(self, rank: int) -> Overlaps:
        return replace(self, signs=self.signs * rank / max(self.count, 1))

    def by_part(self, levels: Array) -> Array:
        return np.asarray(self.parts @ levels.T).T

    def by_level(self, parts: Array) -> Array:
        """Give each level the sum over the parts that hold it."""
        return np.asarray(parts @ self.parts)

    def zero_the_firsts(self, intercepts: Array, levels: Array) -> None:
        """Move each part's constant into the earlier set, so that its first level is zero."""
        sets = [intercepts, *np.split(levels, self.ends[1:-1], axis=-1)]
        for k, links in reversed(list(enumerate(self.links, start=1))):
            for other, (theirs, own) in reversed(list(enumerate(links))):
                constants = sets[k][..., np.unique(own, return_index=True)[1]]
                sets[k] -= constants[..., own]
                sets[other] += constants[..., theirs]


def _renumbered(parts: Integers) -> Integers:
    return np.where(parts < 0, -1, np.searchsorted(np.unique(parts[parts >= 0]), parts))


def _sums(parts: Integers, first: int, n_levels: int) -> sparse.csr_matrix:
    """Return a line for each part of a set that starts at the level `first`. None holds a -1."""
    own = np.flatnonzero(parts >= 0)
    shape = parts.max() + 1, n_levels
    return sparse.csr_matrix((np.ones(len(own)), (parts[own], first + own)), shape)


def _linked(first: Integers, second: Integers) -> tuple[Integers, Integers]:
    """Return the part of each code of either kind, where the rows pair them."""
    count = first.max() + 1
    size, pairs = count + second.max() + 1, (first, second + count)
    graph = sparse.csr_matrix((np.ones(len(first), bool), pairs), (size, size))
    parts = connected_components(graph, directed=False)[1].astype(np.intp)
    return parts[:count], parts[count:]


def _terms(
    sets: list[Integers], links: list[list[tuple[Integers, Integers]]]
) -> list[tuple[int, Integers, int]]:
    """Return partitions, each as a set, its levels' parts and a sign. Equal ones are merged."""
    tags = np.random.default_rng(0).integers(2**20, size=len(sets[0]))
    terms: dict[bytes, tuple[int, Integers, int]] = {}
    for k, (codes, (with_clusters, *with_sets)) in enumerate(zip(sets, links, strict=True)):
        tagged = np.bincount(codes, tags)
        added = [(np.arange(len(tagged)), 1), (with_clusters[1], -1)]
        for other, parts, sign in terms.values():
            theirs, own = with_sets[other]
            added.append((_linked(parts, theirs)[1][own], -sign))
        for parts, sign in added:
            # Equal partitions have equal sums of the rows' random tags.
            key = np.sort(np.bincount(parts, tagged)).tobytes()
            home, same, earlier = terms.get(key, (k, parts, 0))
            terms[key] = home, same, earlier + sign
        terms = {key: term for key, term in terms.items() if term[2]}
    return list(terms.values())


@dataclass(frozen=True)
class Absorbed:
    """`codes` has a line for each set, and numbers the levels of all the sets in one run.

    Any weights of the clusters are sampling weights, unless they count `as_repeats`. If some sets
    are centred, the effects are `contrasts` times those of the levels that are `free`.
    """

    codes: Integers
    overlaps: Overlaps
    as_repeats: bool = False
    contrasts: sparse.csr_matrix | None = None
    free: Integers | slice = field(default_factory=lambda: slice(None))

    @classmethod
    def of(
        cls, owners: Integers, sets: list[Integers], centred: Sequence[Centred] = ()
    ) -> Absorbed:
        """Each set numbers its own levels from zero, and `owners` are the rows' clusters."""
        overlaps = Overlaps.of(owners, sets, centred)
        found = cls(np.array(sets) + overlaps.ends[:-1, None], overlaps)
        if not centred:
            return found
        count, *_ = firsts = overlaps.ends[found.n_plain : -1]
        blocks, free = zip(*(own.contrasts() for own in centred), strict=True)
        return replace(
            found,
            contrasts=sparse.block_diag([sparse.identity(count), *blocks], "csr"),
            free=np.concatenate([np.arange(count), *map(np.add, free, firsts)]),
        )

    @property
    def n_plain(self) -> int:
        """The number of sets that are not centred."""
        return len(self.overlaps.links)

    def from_free(self, free: Array) -> Array:
        return free if self.contrasts is None else np.asarray(self.contrasts @ free.T).T

    def to_free(self, sums: Array) -> Array:
        """Return the transpose of `from_free`."""
        return sums if self.contrasts is None else np.asarray(self.contrasts.T @ sums.T).T

    def __len__(self) -> int:
        return int(self.overlaps.ends[-1])

    def take(self, rows: slice | Integers) -> Absorbed:
        return replace(self, codes=self.codes[:, rows])

    def on_rows(self, levels: Array) -> Array:
        """Give each row the sum of its levels' values."""
        first, *others = (levels.take(codes, -1) for codes in self.codes)
        return np.asarray(sum(others, first))

    def sum(self, rows: Array) -> Array:
        if rows.ndim > 1:
            return np.reshape([self.sum(line) for line in rows], (*rows.shape[:-1], len(self)))
        return self.sum_by_set([rows] * len(self.codes))

    def sum_by_set(self, lines: Array | list[Array]) -> Array:
        """Sum a different line for each set."""
        pairs = zip(self.codes, lines, strict=True)
        first, *others = (np.bincount(codes, line, len(self)) for codes, line in pairs)
        return np.asarray(sum(others, first))


class Pattern:
    """Every row has entries of its own, which the products sum."""

    def __init__(self, clusters: Clusters, loadings: Array, absorbed: Absorbed) -> None:
        self._loadings, self._count, self._n_sets = loadings, len(absorbed), len(absorbed.codes)
        kind = np.int32 if absorbed.codes.size * len(loadings) < 2**31 else np.int64
        self._levels = np.tile(absorbed.codes.T.astype(kind).ravel(), len(loadings))
        self._starts = _starts(np.tile(clusters.sizes, len(loadings)) * self._n_sets).astype(kind)
        self._pairs = []
        for first, second in combinations(absorbed.codes, 2):
            order = sorting(first)
            starts = _starts(np.bincount(first, minlength=self._count)).astype(kind)
            self._pairs.append((order, second[order].astype(kind), starts))

    def links(self, weights: Array) -> sparse.csr_matrix:
        """Return the information between the own effects and the levels, from a line for each."""
        entries = weights.repeat(self._n_sets)
        shape = len(self._starts) - 1, self._count
        return sparse.csr_matrix((entries, self._levels, self._starts), shape)

    def crossings(self, weights: Array) -> list[sparse.csr_matrix]:
        """Return the information between the levels of each pair of sets."""
        shape = self._count, self._count
        return [sparse.csr_matrix((weights[order], *rest), shape) for order, *rest in self._pairs]

    @cached_property
    def entries(self) -> float:
        """The products that it takes to form the levels' own matrix."""
        cells = self.links(self._loadings).copy()
        cells.sum_duplicates()
        return float((np.diff(cells.indptr).astype(float) ** 2).sum())


def sorting(codes: Integers) -> Integers:
    """Small integers sort in linear time."""
    return np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")


def _starts(sizes: Integers) -> Integers:
    return np.append(0, sizes.cumsum())
