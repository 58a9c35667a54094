"""Sets of effects that cross the clusters, such as years."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.panels.overlaps import Overlaps


@dataclass(frozen=True)
class Absorbed:
    """`codes` has a line for each set, and numbers the levels of all the sets in one run.

    Any weights of the clusters are sampling weights, unless they count `as_repeats`.
    """

    codes: Integers
    overlaps: Overlaps
    as_repeats: bool = False

    @classmethod
    def of(cls, owners: Integers, sets: list[Integers]) -> Absorbed:
        """Each set numbers its own levels from zero, and `owners` are the rows' clusters."""
        overlaps = Overlaps.of(owners, sets)
        return cls(np.array(sets) + overlaps.ends[:-1, None], overlaps)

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
