"""What sets of effects have in common.

Rows that share a level of either of two sets are linked, and so fall into parts. A constant for a
part lies in both sets. Counting the levels, less those parts, plus the parts that three sets share,
and so on, counts each effect once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from panelmpl._arrays import Array, Integers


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
    def of(cls, owners: Integers, sets: list[Integers]) -> Overlaps:
        every = [owners, *sets]
        links = [[_linked(other, own) for other in every[: k + 1]] for k, own in enumerate(sets)]
        ends = np.cumsum([0, *(own.max() + 1 for own in sets)])
        terms = _terms(sets, links)
        parts = [
            sparse.csr_matrix(
                (np.ones(len(own)), (own, ends[k] + np.arange(len(own)))), (own.max() + 1, ends[-1])
            )
            for k, own, _ in terms
        ]
        signs = np.repeat([float(sign) for *_, sign in terms], [own.shape[0] for own in parts])
        return cls(ends, links, sparse.vstack([sparse.csr_matrix((0, ends[-1])), *parts]), signs)

    @property
    def count(self) -> int:
        """The parameters that the sets add to the clusters', unless they overlap in other ways."""
        return round(float(self.signs.sum()))

    @property
    def n_unlinked(self) -> int:
        """The number of parts of the data that share no cluster and no level."""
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
