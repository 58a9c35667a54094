"""What a model knows of its effects beyond the intercepts: absorbed sets, and clusters' slopes.

On the user's scale an array of effects has every cluster's intercept, then every level of each set,
and then every cluster's slope on each covariate. Those that were dropped keep their places.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._input.new_rows.rows import Rows
from panelmpl._input.sample import Sample

# Of sums that are either about one, or zero but for rounding.
_NOT_ZERO = 1e-4


@dataclass
class Escape:
    """At some `step` the own effects of the `clusters` grew for ever along these `directions`."""

    step: int
    clusters: Integers
    directions: Array


@dataclass
class FurtherEffects:
    """`limits` has 0 for each fitted level, and otherwise its limit. So has `own_limits`, for each
    cluster's intercept and slopes.

    `steps` says when each cluster, and then each level, was dropped. Adding `undetermined` to the
    effects would change no fitted row. `count` is the number of parameters that these effects add,
    and `n_parts` that of the parts which no row links. Sets may be fitted `as_dummies`. The
    last `n_of_cells` are not the user's, but hold the cells of an event study.
    """

    sets: list[pd.Index]
    limits: Array
    steps: Integers
    undetermined: Array
    count: int
    n_parts: int
    as_dummies: bool = False
    slopes: list[str] = field(default_factory=list)
    own_limits: Array | None = None
    escapes: list[Escape] = field(default_factory=list)
    n_of_cells: int = 0

    @property
    def given_sets(self) -> list[pd.Index]:
        return self.sets[: len(self.sets) - self.n_of_cells]

    @property
    def n_clusters(self) -> int:
        return len(self.steps) - len(self.limits)

    @property
    def by_set(self) -> list[Array]:
        """A copy of each set's `limits`."""
        return self.levels_of(np.append(np.empty(self.n_clusters), self.limits))

    def levels_of(self, effects: Array) -> list[Array]:
        ends = np.cumsum([len(labels) for labels in self.sets])
        return np.split(effects[self.n_clusters : len(self.steps)], ends)[:-1]

    def with_levels(self, effects: Array) -> Array:
        """Dummies' effects are among the parameters, so an array may lack the levels."""
        if effects.shape[-1] == len(self.undetermined):
            return effects
        return np.insert(effects, [self.n_clusters] * len(self.limits), 0.0, axis=-1)

    def _own(self, effects: Array) -> Array:
        levels = slice(self.n_clusters, len(self.steps))
        return np.delete(self.with_levels(effects), levels).reshape(1 + len(self.slopes), -1)

    def own_of(self, effects: Array) -> Array:
        """Return a line of intercepts and one for each slope, as they are reported."""
        own = self._own(effects)
        return (
            own if self.own_limits is None else np.where(self.own_limits == 0, own, self.own_limits)
        )

    def for_clusters(
        self, undetermined: Array, own: FurtherEffects | None = None
    ) -> FurtherEffects:
        """Return the same sets beside other clusters, whose `own` effects may include slopes."""
        count = len(undetermined) // (1 + len(self.slopes))
        levels = slice(self.n_clusters, len(self.steps))
        return replace(
            self,
            steps=np.append(own.steps if own else np.zeros(count, np.intp), self.steps[levels]),
            undetermined=np.insert(
                undetermined + (own.undetermined if own else 0), count, self.undetermined[levels]
            ),
            count=(own or self).count,
            own_limits=own.own_limits if own else None,
            escapes=own.escapes if own else [],
        )

    @classmethod
    def joined(cls, parts: Sequence[FurtherEffects], order: Integers) -> FurtherEffects:
        """The parts have the same sets, and `order` sorts all their clusters."""
        undetermined = np.hstack([cls._own(part, part.undetermined) for part in parts])[
            :, order
        ].ravel()
        if not parts[0].slopes:
            return parts[0].for_clusters(undetermined)
        places = np.split(np.argsort(order), np.cumsum([part.n_clusters for part in parts]))
        own = replace(
            parts[0],
            steps=np.concatenate([part.steps[: part.n_clusters] for part in parts])[order],
            undetermined=0 * undetermined,
            count=sum(part.count for part in parts),
            own_limits=np.hstack([np.asarray(part.own_limits) for part in parts])[:, order],
            escapes=[
                replace(escape, clusters=codes[escape.clusters])
                for part, codes in zip(parts, places, strict=False)
                for escape in part.escapes
            ],
        )
        return parts[0].for_clusters(undetermined, own)


class EffectPlaces:
    """Where some rows' effects are, and what multiplies each. A code of -1 is unknown."""

    def __init__(
        self,
        further: FurtherEffects | None,
        groups: Integers,
        absorbed: Sequence[Integers],
        slopes: Array | None,
    ) -> None:
        self._further, self._groups, places = further, groups, [groups]
        self._own = np.vstack([np.ones(len(groups)), *([] if slopes is None else slopes)])
        if further is not None:
            counts = [further.n_clusters, *map(len, further.sets)]
            counts += [further.n_clusters] * len(further.slopes)
            pairs = zip(
                [*absorbed, *[groups] * len(further.slopes)], np.cumsum(counts), strict=False
            )
            places += [np.where(codes < 0, -1, codes + first) for codes, first in pairs]
        self._places, self._n_sets = np.array(places), len(absorbed)

    @classmethod
    def of(cls, further: FurtherEffects | None, sample: Sample | Rows, rows: Integers) -> Self:
        slopes = None if sample.slopes is None else sample.slopes[:, rows]
        return cls(further, sample.groups[rows], [codes[rows] for codes in sample.absorbed], slopes)

    def _gathered(self, effects: Array, line: int) -> Array:
        places = self._places[line]
        effects = self._further.with_levels(effects) if line and self._further else effects
        return np.where(places >= 0, effects[..., places], np.nan)

    def sum(self, effects: Array) -> Array:
        loadings = [*[1.0] * (1 + self._n_sets), *self._own[1:]]
        return np.asarray(sum(self._gathered(effects, k) * z for k, z in enumerate(loadings)))

    def sums(self, rows: Array, size: int) -> Array:
        """Return the transpose of `sum`, for so many effects. Every row's must be known."""
        further, loadings = self._further, [*[1.0] * (1 + self._n_sets), *self._own[1:]]
        count = size if further is None else len(further.undetermined)
        pairs = zip(self._places, loadings, strict=True)
        sums = np.sum([np.bincount(own, rows * z, count) for own, z in pairs], axis=0)
        if further is None or count == size:
            return np.asarray(sums)
        return np.delete(sums, slice(further.n_clusters, len(further.steps)))

    def values(self, effects: Array) -> Array:
        """Return each row's sum: infinite if an effect is, and NaN if the fit does not fix it."""
        if self._further is None:
            return self.sum(effects)
        limits = self.limits(effects)
        with np.errstate(invalid="ignore"):
            sums = np.where(self.are_undetermined(), np.nan, self.sum(effects))
        return np.where(limits == 0, sums, limits)

    def variance(self, each: Array, own_covariance: Array | None) -> Array:
        """The sets are taken as independent, of each other and of the clusters."""
        levels = sum(self._gathered(each, k + 1) for k in range(self._n_sets))
        if own_covariance is None:
            return np.asarray(self._gathered(each, 0) + levels)
        matrices = self._gathered(own_covariance, 0)
        return np.asarray(np.einsum("an,abn,bn->n", self._own, matrices, self._own) + levels)

    def limits(self, intercepts: Array) -> Array:
        """Return zero where the sum is finite. Of infinite effects, the first dropped prevails."""
        further = self._further
        assert further is not None
        places = self._places[: 1 + self._n_sets]
        values = [*np.append(intercepts[: further.n_clusters], further.limits)[places]]
        steps = [*further.steps[places]]
        for escape in further.escapes:
            directions = np.zeros((len(self._own), further.n_clusters))
            directions[:, escape.clusters] = escape.directions
            moves = (directions[:, self._groups] * self._own).sum(axis=0)
            values.append(np.where(np.abs(moves) > _NOT_ZERO, np.copysign(np.inf, moves), 0.0))
            steps.append(np.full(len(moves), escape.step))
        first = np.where(np.isinf(values), steps, np.inf).argmin(axis=0)
        limit = np.take_along_axis(np.array(values), first[None], axis=0)[0]
        finite = np.where(np.isnan(values).any(axis=0), np.nan, 0.0)
        return np.where((places >= 0).all(axis=0), np.where(np.isinf(limit), limit, finite), np.nan)

    def are_undetermined(self) -> Mask:
        assert self._further is not None
        return np.asarray(np.abs(self.sum(self._further.undetermined)) > _NOT_ZERO)
