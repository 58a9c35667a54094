"""Find the rows that some terms predict perfectly, for `separation="drop"`.

The likelihood is flat along a change in those terms. It moves only rows that are already certain,
and once they are gone the terms are constant or collinear, and are left out as such.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.newton import Ascent, Curvature
from panelmpl._engine.objective import Point
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._errors import EstimationError, held_warnings, listing
from panelmpl._estimators.divergence import are_involved
from panelmpl._estimators.fit import Intercepts
from panelmpl._families.base import Family
from panelmpl._input.sample import Sample, Separation, are_moved
from panelmpl._layout.further import EffectPlaces
from panelmpl._layout.layout import Layout, lay_out

_CERTAIN, _NO_LINK = 1e-3, 1e-6


def without_separated_rows(sample: Sample, family: Family) -> Sample:
    if not sample.specification.drops_separated:
        return sample
    with held_warnings():
        layout = lay_out(sample, family)[0]
        while (found := _by_terms(layout, ml := layout.maximum_likelihood())) is not None:
            _require_whole_terms(found[0])
            sample = _without(sample, family, *found)
            try:
                layout = lay_out(sample, family)[0]
            except ValueError as error:
                raise EstimationError(
                    f"Too little is left without the rows that {_names(found[0])} predicts "
                    f"perfectly. Remove or merge that term. {error}"
                ) from None
        return _without_false_links(sample, family, layout, ml.point)


def _require_whole_terms(separation: Separation) -> None:
    """If only a combination is infinite, the terms that stayed would stand for another contrast."""
    shown = np.array([not column.is_hidden for column in separation.columns])
    if shown.any() and shown.sum() > np.linalg.matrix_rank(separation.directions[:, shown]):
        raise EstimationError(
            f"No finite estimate exists for {_names(separation)}: they are infinite together, so "
            "without the rows that they predict, those that stayed would mean something else. If "
            "a reference level never varies, choose another. Otherwise remove or merge a term."
        )


def _without_false_links(sample: Sample, family: Family, layout: Layout, at: Point) -> Sample:
    """If only certain rows link two parts of the data, their effects are infinitely far apart."""
    panel = layout.panel
    if panel.absorbed is None or not at.is_valid:
        return sample
    sizes = np.abs(layout.family.two_derivatives(panel.y, panel.values(at.x, at.intercepts))[0,])
    rows = layout.rows[(sizes < _NO_LINK * np.median(sizes)) & ~_are_firm(layout, at)[layout.rows]]
    if not len(rows):
        return sample
    fewer = sample.without(rows, "predicted perfectly by the absorbed effects together")
    is_needed = lay_out(fewer, family)[0].panel.effects.rank < panel.effects.rank
    return fewer if is_needed else sample


def _by_terms(layout: Layout, ml: Ascent) -> tuple[Separation, Integers] | None:
    sample, description, k = layout.sample, layout.description, len(layout.description.design)
    if not ml.point.is_valid:
        return None
    flat = Curvature.of(ml.point.hessian, ml.space.basis, description.nobs).flat
    involved = are_involved(layout, flat)
    # A cut or a shape that diverges too is not for dropped rows to mend.
    if not involved[:k].any() or involved[description.scalars].any():
        return None
    axes, sizes, _ = np.linalg.svd(flat[:k], full_matrices=False)
    directions = (layout.to_params[:k, :k] @ axes[:, sizes > 0.1])[involved[:k]].T
    effects = directions @ Intercepts.at(ml.point, layout).slopes[:k][involved[:k]]
    columns = [description.design[j] for j in np.flatnonzero(involved[:k])]

    rows, count = np.flatnonzero(sample.modelled), len(sample.labels)
    effects[:, :count] = 0.0
    moves = Separation(columns, directions, effects).through_columns(sample.values, rows)
    moves += EffectPlaces.of(description.further, sample, rows).sum(effects)
    is_firm = _are_firm(layout, ml.point)[rows]
    usual = _usual_moves(moves, sample.groups[rows], is_firm, count)
    moves, effects[:, :count] = moves - usual[:, sample.groups[rows]], -usual
    scale = np.nanmax(np.abs(moves), axis=1, keepdims=True)
    if not (is_moved := are_moved(moves / scale)).any() or is_firm[is_moved].any():
        return None
    return Separation(columns, directions / scale, effects / scale), rows[is_moved]


def _are_firm(layout: Layout, at: Point) -> Mask:
    """Mark the sample's rows that the fit does not predict with certainty."""
    panel, family = layout.panel, layout.family
    alone = Clusters(np.ones(len(layout.rows), np.intp))
    is_firm = np.zeros(len(layout.sample.rows), bool)
    is_firm[layout.rows] = family.intercept_limits(panel.y, alone) == 0
    if family.is_discrete:
        slopes = family.two_derivatives(panel.y, panel.values(at.x, at.intercepts))[0,]
        is_firm[layout.rows] |= np.abs(slopes) > _CERTAIN
    return is_firm


def _usual_moves(moves: Array, groups: Integers, is_firm: Mask, count: int) -> Array:
    """Return the move of each cluster's firm rows, which its intercept undoes.

    A cluster with none keeps its commonest rows. Some methods use it though it is constant.
    """
    keys = np.sqrt(np.arange(2, len(moves) + 2)) @ moves
    keys = (keys / np.nanmax(np.abs(keys))).round(5)
    rows = pd.DataFrame({"group": groups, "key": keys, "firm": is_firm, "small": -abs(keys)})
    rows["count"] = rows.groupby(["group", "key"])["key"].transform("size")
    chosen = rows.dropna().sort_values(["firm", "count", "small"]).groupby("group").tail(1)
    usual = np.zeros((len(moves), count))
    usual[:, chosen["group"]] = moves[:, chosen.index]
    return usual


def _without(sample: Sample, family: Family, separation: Separation, rows: Integers) -> Sample:
    spec, names = sample.specification, _names(separation)
    if family.has_dropout:
        # A subject is followed from a visit that it attended.
        attended = np.setdiff1d(np.flatnonzero(sample.modelled & ~np.isnan(sample.response)), rows)
        unseen = sample.modelled & ~np.isin(sample.groups, sample.groups[attended])
        rows = np.union1d(rows, np.flatnonzero(unseen))
    note = f"No finite estimate exists for {names}, so the rows that it predicts are left out."
    spec = replace(spec, separations=[*spec.separations, separation], notes=[*spec.notes, note])
    return replace(sample.without(rows, f"predicted perfectly by {names}"), specification=spec)


def _names(separation: Separation) -> str:
    return listing(column.name for column in separation.columns)
