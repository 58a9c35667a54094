"""Give each cell of an `event()` or `att()` an effect of its own, about the term's mean.

The term's columns stay as they are. The cells become an absorbed set that is centred within each
of them, so that a coefficient is the mean of its cells, and no dummy is ever made for a cell.
"""

from collections.abc import Container, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.panels.absorbed import Centred
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._errors import EstimationError, listing, warn
from panelmpl._families.base import Family
from panelmpl._families.features import Feature
from panelmpl._input.sample import Sample, Specification, level_values
from panelmpl._input.time.events import Cells, cell_key
from panelmpl._layout.description import Description
from panelmpl._layout.rows import observations, sort_into_clusters

# The cells that are lost have the most extreme effects, so past this share the rest mislead.
_MOST_LOST = 0.1


def with_cells(sample: Sample, family: Family) -> Sample:
    names = [name for name in sample.specification.events if has_cells(sample, name)]
    for name in names:
        sample = _without_infinite_cells(sample, family, name)
    for name in names:
        sample = _centred(sample, name)
    return sample


def factors_of(spec: Specification, name: str) -> set[str]:
    """Return the factors of the response model that read a term."""
    codes = {code for term in spec.terms for code in term}
    return {code for code in codes if name in spec.factors[code].expression.columns}


def columns_of(description: Description, names: Iterable[str]) -> Mask:
    """Mark the columns of the design whose coefficients are the means of these terms."""
    codes = {code for name in names for code in factors_of(description.specification, name)}
    return np.array([bool(codes & own.pieces.keys()) for own in description.design], dtype=bool)


def cell_contrasts(description: Description, names: Container[str] | None = None) -> Mask:
    """Mark the hidden columns that hold the cells of these terms, by default of all."""
    names = description.specification.events if names is None else names
    sets = [] if description.further is None else description.further.sets
    keys = [key for key, own in level_values(sets).items() if own.name in names]
    return np.array([own.is_hidden and own.term in keys for own in description.design], dtype=bool)


def has_cells(sample: Sample, name: str) -> bool:
    spec = sample.specification
    return not spec.events[name].pooled and bool(factors_of(spec, name))


def centring(cells: Cells) -> Centred:
    return Centred(cells.strata, cells.weights)


def _cells(sample: Sample, name: str) -> tuple[Cells, Integers]:
    cells = sample.specification.events[name].cells
    assert cells is not None
    return cells, sample.values[cell_key(name)]


def _without_infinite_cells(sample: Sample, family: Family, name: str) -> Sample:
    (cells, codes), spec = _cells(sample, name), sample.specification
    if not (cells.are_staggered or spec.events[name].is_att):
        return sample
    rows, clusters, _ = sort_into_clusters(sample, np.flatnonzero(sample.modelled))
    y, alone = family.encode(observations(sample, rows)), Clusters(np.ones(len(rows), np.intp))
    sides = np.nan_to_num(family.for_data(y, clusters).intercept_limits(y, alone))
    factors = (term[0] for term in spec.terms if len(term) == 1)
    levels = [c for c in factors if spec.factors[c].levels and c not in factors_of(spec, name)]
    sets = [sample.groups, *sample.absorbed, *(sample.values[code] for code in levels)]
    is_kept, count = codes[rows] >= 0, -1
    while count != (count := is_kept.sum()):
        for own in sets:
            some = rows[is_kept]
            is_kept[is_kept] = _are_finite(codes[some], own[some], sides[is_kept])[codes[some]]
    if is_kept.all():
        return sample
    share = (~is_kept).sum() / (codes[rows] != 0).sum()
    lost = np.setdiff1d(codes[rows[~is_kept]], -1)
    which = listing(f"{cells.labels[k]} in period {cells.since[k]:.0f}" for k in lost).replace(
        "'", ""
    )
    cause = "a cell, its cohort's reference or its period's controls lack rows or never vary"
    remedy = "Fit PanelNormal, or use event(first, pooled=True) if one path serves all cohorts."
    if share == 1:
        raise EstimationError(f"No cell of {name} has a finite effect: in each, {cause}. {remedy}")
    if share > _MOST_LOST:
        warn(
            f"{share:.0%} of the rows of {name} are in cells with no finite effect, as when "
            f"{cause}. The means are those of the other cells, which may differ. {remedy}",
            SpecificationWarning,
        )
    note = f"The means of {name} leave out the cells with no finite effect: cohort {which}."
    sample = sample.without(rows[~is_kept], f"no finite effect of {name}")
    return replace(sample, specification=replace(spec, notes=[*spec.notes, note]))


def _are_finite(cells: Integers, levels: Integers, sides: Array) -> Mask:
    """Mark the cells whose effects are finite beside one other set's.

    A row that is fitted best at an infinite predictor, on one of its `sides`, bounds the sum of its
    two effects one way. Any other bounds it both ways. A cell is finite if chains of such bounds
    tie it both ways to the rows with no effect (Fischer 1981).
    """
    count, levels = cells.max() + 1, levels + cells.max() + 1
    tails = np.append(cells[sides >= 0], levels[sides <= 0])
    heads = np.append(levels[sides >= 0], cells[sides <= 0])
    graph = sparse.csr_matrix((np.ones(len(tails), bool), (tails, heads)), [levels.max() + 1] * 2)
    parts = connected_components(graph, connection="strong")[1]
    return np.asarray(parts[:count] == parts[0])


def _centred(sample: Sample, name: str) -> Sample:
    """Weigh the cells by their rows, and absorb them if any mean is over several."""
    (cells, codes), spec = _cells(sample, name), sample.specification
    rows = np.flatnonzero(sample.modelled & (codes > 0))
    weights = np.ones(len(rows)) if sample.weights is None else sample.weights[sample.groups[rows]]
    weights = weights * (1.0 if sample.row_weights is None else sample.row_weights[rows])
    present, examples, places = np.unique(codes[rows], return_index=True, return_inverse=True)
    # An interaction with what is constant in each cell, such as a kind of cohort, splits a mean.
    own = factors_of(spec, name)
    beside = {code for term in spec.terms if own & {*term} for code in term}
    lines = (line[rows] for code in sorted(beside) for line in np.atleast_2d(sample.values[code]))
    traits = [line[examples] for line in lines if (line == line[examples][places]).all()]
    strata = np.full(len(cells.strata), -1)
    strata[present] = np.unique([0 * present, *traits], axis=1, return_inverse=True)[1].ravel()
    cells = replace(cells, strata=strata, weights=np.bincount(codes[rows], weights, len(strata)))
    spec = replace(spec, events=spec.events | {name: replace(spec.events[name], cells=cells)})
    if strata.max() + 1 == len(present):
        return replace(sample, specification=spec)
    if spec.feedback:
        raise Feature.FEEDBACK.refused_by(
            f"{name}, with an effect for each cohort in each period,",
            "Pass feedback=False, or assume one path with event(first, pooled=True).",
        )
    labels = [*sample.absorbed_labels, pd.RangeIndex(len(strata), name=name)]
    return replace(
        sample, specification=spec, absorbed=[*sample.absorbed, codes], absorbed_labels=labels
    )
