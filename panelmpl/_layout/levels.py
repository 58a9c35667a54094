"""All the clusters, constant ones too, for methods that give their levels a law.

A cluster's level is its intercept plus its mean covariate effect.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.panels.panel import Panel
from panelmpl._layout.layout import Layout
from panelmpl._layout.rank import Basis
from panelmpl._layout.rows import are_first, observations


@dataclass(frozen=True)
class Levels:
    """A panel with the layout's parameters, on the `rows` of the clusters `codes`.

    A level exceeds the user's intercept by `centres.T @ beta + mean_offsets`. `predictors`
    are orthonormal, and span a constant, the clusters' means and their initial responses. The
    `basis` says how they were made.
    """

    panel: Panel
    rows: Integers
    codes: Integers
    centres: Array
    mean_offsets: Array
    predictors: Array
    basis: Basis

    @classmethod
    def of(cls, layout: Layout) -> Levels:
        if "levels" not in layout.memo:
            layout.memo["levels"] = lay_out_levels(layout)
        levels: Levels = layout.memo["levels"]
        return levels


def lay_out_levels(layout: Layout, max_rows: int | None = None) -> Levels:
    sample, description = layout.sample, layout.description
    rows, clusters, codes = layout.coded_clusters(max_rows)
    observed, offset = observations(sample, rows), sample.offset[rows]
    matrices = [design.matrix(sample.values, rows) for design in description.indices]
    # Covariates that react are outcomes too, so then only a cluster's first row may set its law.
    counts = observed.weights if observed.entry is None else are_first(sample, rows)
    mean = partial(clusters.mean, weights=counts)
    typical = clusters.first if sample.specification.feedback else mean
    centres, mean_offsets = typical(matrices[0]), typical(offset)
    # A lag's mean in a cluster is an outcome, so it must not enter the level.
    centres[description.lags] = observed.lags.mean(axis=1, keepdims=True)
    count = len(description.predictors)
    opens = 1.0 * ~observed.continues
    exogenous = [matrices[0][: description.lags.start], offset[None]]
    exogenous += [matrix for matrix in matrices[count:] if matrix.shape[1] > 1 and len(matrix)]
    if observed.entry is not None:
        # Clusters that enter late are survivors, and may differ in other ways too.
        earliest, follow_up = -clusters.max(-observed.entry), observed.response - observed.entry
        exogenous.append(clusters.spread(np.log(earliest + follow_up.mean() / 2))[None])
    traits = np.vstack(
        [*map(typical, exogenous), clusters.sum(observed.lags * opens) / clusters.sum(opens)]
    )
    sizes = np.concatenate([np.abs(matrix).max(axis=1) for matrix in [*exogenous, observed.lags]])
    matrices[:count] = [matrices[0] - clusters.spread(centres)] * count
    indices = description.scaled(layout.panel.indices, matrices, layout.to_params)
    indices = (*indices[:-1], replace(indices[-1], offset=layout.gamma2_offsets_of(rows)))
    y, offset = layout.family.encode(observed), offset - clusters.spread(mean_offsets)
    panel = Panel(y, indices, offset, clusters, layout.panel.n_params)
    basis = layout.basis or Basis.of(traits, sizes)
    return Levels(panel, rows, codes, centres, mean_offsets, basis(traits), basis)
