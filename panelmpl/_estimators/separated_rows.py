"""Find the rows that some terms predict perfectly, for `separation="drop"`.

The likelihood is flat along a change in those terms. It moves only rows that are already certain,
and once they are gone the terms are constant or collinear, and are left out as such.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers
from panelmpl._engine.optimiser.curvature import Curvature
from panelmpl._engine.optimiser.newton import Settings
from panelmpl._engine.optimiser.subspace import Subspace
from panelmpl._errors import EstimationError, held_warnings, listing
from panelmpl._estimators.divergence import are_involved
from panelmpl._estimators.fit import Intercepts
from panelmpl._families.base import Family
from panelmpl._input.sample import Sample
from panelmpl._input.separation import Separation, are_moved
from panelmpl._layout.further import RowEffects
from panelmpl._layout.layout import Layout, lay_out


def without_separated_rows(sample: Sample, family: Family) -> Sample:
    if not sample.specification.drops_separated:
        return sample
    with held_warnings():
        layout = lay_out(sample, family)[0]
        while (found := _find(layout)) is not None:
            sample = _without(sample, family, *found)
            try:
                layout = lay_out(sample, family)[0]
            except ValueError as error:
                raise EstimationError(
                    f"Too little is left without the rows that {_names(found[0])} predicts "
                    f"perfectly. Remove or merge that term. {error}"
                ) from None
    return sample


def _find(layout: Layout) -> tuple[Separation, Integers] | None:
    sample, description, k = layout.sample, layout.description, len(layout.description.design)
    space = Subspace.whole(len(layout.start))
    ml = layout.search.maximise(layout.profile, layout.start, space, Settings()).best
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

    rows, constant = np.flatnonzero(sample.modelled), np.flatnonzero(description.limits != 0)
    effects[:, constant] = 0.0
    moves = Separation(columns, directions, effects).through_columns(sample.values, rows)
    moves += RowEffects.of(description.further, sample, rows).sum(effects)
    scale = np.abs(moves[:, np.isin(rows, layout.rows)]).max(axis=1, keepdims=True)
    moves, groups = moves / scale, sample.groups[rows]
    usual = _usual_moves(moves, groups, len(sample.labels)) * (description.limits != 0)
    effects /= scale
    effects[:, constant] -= usual[:, constant]
    moved = rows[are_moved(moves - usual[:, groups])]
    return (Separation(columns, directions / scale, effects), moved) if len(moved) else None


def _usual_moves(moves: Array, groups: Integers, count: int) -> Array:
    """Return each cluster's commonest move, or of equally common ones the least.

    A constant cluster has no intercept to say which of its rows the terms set apart. Some methods
    use it, so those rows must go too.
    """
    keys = (np.sqrt(np.arange(2, len(moves) + 2)) @ moves).round(3)
    rows = pd.DataFrame({"group": groups, "key": keys, "size": np.abs(keys)}).dropna()
    rows["count"] = rows.groupby(["group", "key"])["key"].transform("size")
    chosen = rows.sort_values(["count", "size"], ascending=[False, True]).drop_duplicates("group")
    usual = np.zeros((len(moves), count))
    usual[:, chosen["group"]] = moves[:, chosen.index]
    return usual


def _without(sample: Sample, family: Family, separation: Separation, rows: Integers) -> Sample:
    modelled, spec, names = sample.modelled.copy(), sample.specification, _names(separation)
    modelled[rows] = False
    if family.has_dropout:
        # A subject is followed from a visit that it attended.
        modelled &= np.isin(sample.groups, sample.groups[modelled & ~np.isnan(sample.response)])
    reason, count = f"predicted perfectly by {names}", int((sample.modelled & ~modelled).sum())
    note = f"No finite estimate exists for {names}, so the rows that it predicts are left out."
    if len(separation.columns) > len(separation.directions):
        note += " Any of those terms that remain now compare only the other rows."
    spec = replace(spec, separations=[*spec.separations, separation], notes=[*spec.notes, note])
    excluded = sample.excluded | {reason: sample.excluded.get(reason, 0) + count}
    return replace(sample, specification=spec, modelled=modelled, excluded=excluded)


def _names(separation: Separation) -> str:
    return listing(column.name for column in separation.columns)
