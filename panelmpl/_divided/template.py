"""Lay out a part with the pilot's columns and scales, so that the parts' likelihoods add up."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._engine.panels.panel import Index
from panelmpl._engine.search import Search
from panelmpl._families.base import Family
from panelmpl._input.sample import Sample
from panelmpl._layout.description import Description
from panelmpl._layout.further import FurtherEffects
from panelmpl._layout.informative import Informative, find_informative
from panelmpl._layout.layout import Layout, facts_of, panel_of
from panelmpl._layout.levels import Levels
from panelmpl._layout.rank import Basis


@dataclass(frozen=True)
class Template:
    """The data have `n_rows`, and their weights are divided by `weight_unit`."""

    family: Family
    description: Description
    to_params: Array
    indices: tuple[Index, ...]
    start: Array
    search: Search
    basis: Basis | None
    n_rows: int
    weight_unit: float

    @classmethod
    def of(cls, pilot: Layout, n_rows: int, weight_unit: float) -> Template:
        indices = tuple(replace(index, columns=np.empty(0)) for index in pilot.panel.indices)
        described = pilot.description
        further = described.further and described.further.for_clusters(np.empty(0))
        description = replace(
            described, labels=described.labels[:0], limits=np.empty(0), further=further
        )
        basis = Levels.of(pilot).basis if pilot.family.is_discrete else None
        scaling = pilot.to_params, indices, pilot.start, pilot.search, basis
        return cls(pilot.family, description, *scaling, n_rows, weight_unit)

    def lay_out(self, sample: Sample, as_repeats: bool = False) -> Layout:
        """The sample may be `packed`."""
        sample, unit = unpacked(sample), 1.0 if as_repeats else self.weight_unit
        weights = None if sample.weights is None else sample.weights / unit
        found = find_informative(sample, self.family, weights, is_part=True)
        rows = found.rows
        clusters = found.clusters
        effects = found.effects.effects
        pilot = self.description
        matrices = [design.matrix(sample.values, rows) for design in pilot.indices]
        if effects.are_intercepts:
            seen = 1.0 * ~np.isnan(sample.response[rows])
            centres = clusters.weighted_sum(matrices[0], seen) / clusters.sum(seen)
        else:
            centres = found.effects.fitted(matrices[0])
        matrices[: len(pilot.predictors)] = [matrices[0] - effects.on_rows(centres)] * len(
            pilot.predictors
        )
        indices = pilot.scaled(self.indices, matrices, self.to_params)
        return Layout(
            sample,
            found.family,
            replace(pilot, further=self._further(sample, found), **facts_of(sample, found)),
            panel_of(found, indices, sample.offset[rows], len(pilot.names)),
            rows,
            self.start,
            self.search,
            self.to_params,
            centres,
            found.effects,
            weights,
            as_repeats,
            share=len(sample.index) / self.n_rows,
            basis=self.basis,
        )

    def _further(self, sample: Sample, found: Informative) -> FurtherEffects | None:
        """The clusters' own effects undo whatever is undetermined in the levels."""
        if (further := self.description.further) is None:
            return None
        pairs = zip(further.levels_of(further.undetermined), sample.absorbed, strict=True)
        of_levels = sum(
            (levels[codes[found.rows]] for levels, codes in pairs), np.zeros(len(found.rows))
        )
        own = found.effects.to_user(found.effects.fitted(-np.nan_to_num(of_levels)[None])[0])
        return further.for_clusters(own, found.further)


def packed(sample: Sample) -> Sample:
    """Leave out what is quick to make again, which is a third of the memory."""
    offset = sample.offset if sample.offset.any() else np.zeros(0)
    return replace(
        sample, index=pd.RangeIndex(len(sample.index)), rows=np.zeros(0, np.intp), offset=offset
    )


def unpacked(sample: Sample) -> Sample:
    count = len(sample.groups)
    offset = sample.offset if len(sample.offset) else np.zeros(count)
    return replace(sample, rows=np.arange(count).clip(max=len(sample.index) - 1), offset=offset)
