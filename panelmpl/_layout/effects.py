"""A panel's effects between the engine's scale and the user's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.joint.system import EffectSystem
from panelmpl._engine.panels.absorbed import Absorbed
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.effects import Effects
from panelmpl._input.sample import Sample
from panelmpl._layout.cohorts import centring
from panelmpl._layout.elimination import Elimination
from panelmpl._layout.further import FurtherEffects
from panelmpl._layout.slopes import SlopeBasis

TOLERANCE = 1e-11
_INVOLVED = 1e-6


@dataclass(frozen=True)
class FittedEffects:
    """The `effects` of the rows that are fitted, and their `places` among `size` of the user's."""

    effects: Effects
    places: Integers
    size: int
    basis: SlopeBasis | None = None

    @classmethod
    def of(cls, sample: Sample, rows: Integers, clusters: Clusters) -> FittedEffects:
        codes, count = clusters.first(sample.groups[rows]), len(sample.labels)
        levels, sets, centred, size = [], [], [], count
        for own, labels in sample.joint_sets:
            is_used = np.bincount(own[rows], minlength=len(labels)) > 0
            sets.append((np.cumsum(is_used) - 1)[own[rows]])
            levels.append(size + np.flatnonzero(is_used))
            size += len(labels)
            if labels.name in sample.cell_sets:
                centred.append(centring(sample.cell_sets[labels.name]).take(is_used))
        basis = None if sample.slopes is None else SlopeBasis.of(sample.slopes[:, rows], clusters)
        slopes = [size + k * count + codes for k in range(len(basis.lines) if basis else 0)]
        absorbed = Absorbed.of(clusters.owners, sets, centred) if sets else None
        effects = Effects(clusters, None if basis is None else basis.lines, absorbed)
        places = np.concatenate([codes, *slopes, *levels])
        return cls._counted(cls(effects, places, size + len(slopes) * count, basis))

    def _counted(self) -> FittedEffects:
        """Sets can overlap in more than constants, as age, period and cohort do."""
        absorbed = self.effects.absorbed
        if absorbed is None or self._is_simple or (rank := self._system.rank()) is None:
            return self
        absorbed = replace(absorbed, overlaps=absorbed.overlaps.counted_as(rank))
        return replace(self, effects=replace(self.effects, absorbed=absorbed))

    @property
    def _is_simple(self) -> bool:
        absorbed = self.effects.absorbed
        return absorbed is None or (
            len(absorbed.codes) == absorbed.n_plain == 1 and self.basis is None
        )

    @cached_property
    def _system(self) -> EffectSystem:
        return EffectSystem(self.effects, np.ones(self.effects.clusters.n_rows))

    def fitted(self, lines: Array) -> Array:
        """Return the effects that fit each line by least squares."""
        return self._system.fitted(lines, TOLERANCE)

    def normalised(self, values: Array) -> Array:
        """Of the effects that give the same rows, take the least levels, then zero the firsts."""
        effects = self.effects
        values = values.copy() if self._is_simple else self.fitted(effects.on_rows(values)[None])[0]
        if effects.absorbed is not None:
            effects.absorbed.overlaps.zero_the_firsts(
                effects.own(values)[0], effects.levels(values)
            )
        return values

    def to_user(self, values: Array) -> Array:
        """Those that were not fitted are NaN."""
        if self.basis is not None:
            own = self.basis.to_user(self.effects.own(values))
            values = self.effects.pack(own, self.effects.levels(values))
        spread = np.full((*values.shape[:-1], self.size), np.nan)
        spread[..., self.places] = values
        return spread

    def sums_from_user(self, sums: Array) -> Array:
        """Return the transpose of `to_user`."""
        sums, effects = sums[..., self.places], self.effects
        if self.basis is None:
            return sums
        own = np.einsum("...bn,abn->...an", effects.own(sums), self.basis.recipes)
        return effects.pack(own * ~effects.is_lacking, effects.levels(sums))

    def own_covariance(self, matrices: Array | None, n_clusters: int) -> Array | None:
        if self.basis is None or matrices is None:
            return None
        matrices = self.basis.to_user(matrices * ~self.effects.is_lacking).swapaxes(0, 1)
        spread = np.full((*matrices.shape[:2], n_clusters), np.nan)
        spread[..., self.places[: matrices.shape[2]]] = self.basis.to_user(matrices)
        return spread

    def described(self, sample: Sample, elimination: Elimination) -> FurtherEffects:
        effects, absorbed = self.effects, self.effects.absorbed
        return FurtherEffects(
            sets=[labels for _, labels in sample.joint_sets],
            limits=np.concatenate([np.empty(0), *elimination.limits[1:]]),
            steps=np.concatenate(elimination.steps),
            undetermined=self.to_user(self._undetermined()),
            count=effects.rank - len(effects.clusters),
            n_parts=1 if absorbed is None else absorbed.overlaps.n_unlinked,
            slopes=sample.specification.slopes,
            own_limits=self._own_limits(elimination),
            escapes=elimination.escapes,
            n_of_cells=len(sample.cell_sets) * bool(sample.joint_sets),
        )

    def _undetermined(self) -> Array:
        """Return random effects that vanish on every row."""
        effects = self.effects
        if self._is_simple and effects.absorbed is not None:
            of_clusters, of_levels = effects.absorbed.overlaps.links[0][0]
            return 1.0 * np.append(of_clusters, -of_levels)
        random = np.random.default_rng(0).normal(size=len(effects))
        if (absorbed := effects.absorbed) is not None:
            levels = effects.levels(random)
            levels[:] = absorbed.from_free(levels[absorbed.free])
        return np.asarray(random - self.fitted(effects.on_rows(random)[None])[0])

    def _own_limits(self, elimination: Elimination) -> Array | None:
        if self.basis is None:
            return None
        recipes, codes = np.abs(self.basis.recipes), self.places[: len(self.effects.clusters)]
        units = recipes.max(axis=(0, 2))[:, None]
        is_unknown = (recipes * self.effects.is_lacking[:, None] > _INVOLVED * units).any(axis=0)
        limits = np.zeros((len(recipes), len(elimination.limits[0])))
        limits[:, codes] = np.where(is_unknown, np.nan, 0.0)
        for escape in reversed(elimination.escapes):
            signs, earlier = escape.directions, limits[:, escape.clusters]
            grows = np.abs(signs) > _INVOLVED * np.abs(signs).max(axis=0) * units / units.max()
            limits[:, escape.clusters] = np.where(grows, np.copysign(np.inf, signs), earlier)
        return limits
