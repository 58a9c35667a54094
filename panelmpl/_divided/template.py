"""Lay out a part with the pilot's columns and scales, so that the parts' likelihoods add up."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._engine.optimiser.search import Search
from panelmpl._engine.panels.panel import Index, Panel
from panelmpl._families.base import Family
from panelmpl._input.sample import Sample
from panelmpl._layout.description import Description
from panelmpl._layout.informative import find_informative
from panelmpl._layout.layout import Layout, facts_of
from panelmpl._layout.levels import Basis, lay_out_levels


@dataclass(frozen=True)
class Template:
    """The data have `n_rows`, and their weights are divided by `weight_unit`.

    A fit may take them `as_repeats`, and need the `basis` of the levels' law.
    """

    family: Family
    description: Description
    to_params: Array
    indices: tuple[Index, ...]
    start: Array
    n_rows: int
    weight_unit: float
    as_repeats: bool = False
    basis: Basis | None = None

    @classmethod
    def of(cls, pilot: Layout, n_rows: int, weight_unit: float) -> Template:
        indices = tuple(replace(index, columns=np.empty(0)) for index in pilot.panel.indices)
        described = pilot.description
        further = described.further and described.further.for_clusters(np.empty(0))
        description = replace(
            described, labels=described.labels[:0], limits=np.empty(0), further=further
        )
        return cls(
            pilot.family, description, pilot.to_params, indices, pilot.start, n_rows, weight_unit
        )

    def to_engine(self, params: Array) -> Array:
        return np.asarray(np.linalg.solve(self.to_params, params), dtype=float)

    def lay_out(self, sample: Sample) -> Layout:
        """The sample may be `packed`."""
        sample = unpacked(sample)
        weights = None if sample.weights is None else sample.weights / self.weight_unit
        found = find_informative(sample, self.family, weights, is_part=True)
        rows, clusters, pilot = found.rows, found.clusters, self.description
        matrices = [design.matrix(sample.values, rows) for design in pilot.indices]
        seen = 1.0 * ~np.isnan(sample.response[rows])
        centres = clusters.weighted_sum(matrices[0], seen) / clusters.sum(seen)
        matrices[0] -= clusters.spread(centres)
        indices = pilot.scaled(self.indices, matrices, self.to_params)
        further = pilot.further and pilot.further.for_clusters(pilot.further.offsets_in(sample))
        layout = Layout(
            sample,
            found.family,
            replace(pilot, further=further, **facts_of(sample, found)),
            Panel(found.y, indices, sample.offset[rows], clusters, len(pilot.names)),
            rows,
            self.start,
            Search(),
            self.to_params,
            centres,
            found.effects,
            weights,
            self.as_repeats,
            magnification=self.n_rows / len(sample.index),
        )
        if self.basis is not None:
            layout.memo["levels"] = lay_out_levels(layout, basis=self.basis)
        return layout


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
