"""Drop the clusters, and the absorbed levels, whose effects are infinite."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.response import Response
from panelmpl._errors import EstimationError, listing
from panelmpl._families.base import Family
from panelmpl._input.effects import name_of
from panelmpl._input.sample import Sample
from panelmpl._layout.effects import FittedEffects
from panelmpl._layout.elimination import Elimination
from panelmpl._layout.further import FurtherEffects
from panelmpl._layout.rows import observations, sort_into_clusters

# So many clusters do not share one total by chance.
_BEYOND_CHANCE = 10
_NO_ROW = "no row left in cluster"


@dataclass(frozen=True)
class Informative:
    """The sorted `rows` that are left, with their `y`. `all_y` is that of every modelled row."""

    family: Family
    rows: Integers
    clusters: Clusters
    y: Response
    all_y: Response
    limits: Array
    dropped: dict[str, tuple[int, int]]
    effects: FittedEffects
    further: FurtherEffects | None = None


def find_informative(
    sample: Sample, family: Family, weights: Array | None, is_part: bool = False
) -> Informative:
    """A sample that `is_part` of larger data has their `family`, and need hold no information."""
    rows, everyone, codes = sort_into_clusters(sample, np.flatnonzero(sample.modelled), weights)
    if everyone.sizes.max() == 1 and not is_part:
        raise EstimationError(
            f"Every cluster of {sample.labels.name!r} has one row to fit, and its intercept fits "
            "that row exactly. Check that groups identifies clusters, not rows."
        )
    all_y = family.encode(observations(sample, rows))
    if sample.slopes is not None or sample.joint_sets:
        return _with_further_effects(
            sample, Elimination(sample, family, rows, all_y, is_part), rows, all_y, weights
        )
    family = (family.for_part if is_part else family.for_data)(all_y, everyone)
    limits = np.full(len(sample.labels), np.nan)
    limits[codes] = family.intercept_limits(all_y, everyone)
    sizes = np.bincount(sample.groups[rows], minlength=len(limits))
    dropped = _count_dropped(sample, family, limits, sizes)
    clusters, kept = everyone.select(limits[codes] == 0)
    if not is_part:
        _require_information(sample, clusters.sizes, dropped)
        _require_waves(sample, family, clusters.sizes)
    y, effects = all_y.take(kept), FittedEffects.of(sample, rows[kept], clusters)
    return Informative(family, rows[kept], clusters, y, all_y, limits, dropped, effects)


def _with_further_effects(
    sample: Sample,
    elimination: Elimination,
    everyone: Integers,
    all_y: Response,
    weights: Array | None,
) -> Informative:
    family, (limits, *of_sets), sizes = elimination.family, elimination.limits, elimination.sizes[0]
    dropped = _count_dropped(sample, family, limits, elimination.lost[0] + sizes)
    if elimination.separated.any():
        # The clusters that lost their last rows in this way move to this reason.
        gone = np.unique(elimination.codes[0][elimination.separated])
        count = int(((sizes + elimination.lost[0])[gone] == 0).sum())
        if left := dropped.pop(_NO_ROW, (0, 0))[1] - count:
            dropped[_NO_ROW] = (0, left)
        names = " and ".join(sample.specification.slopes)
        dropped[f"separated by its cluster's slope on {names}"] = (
            int(elimination.separated.sum()),
            count,
        )
    for (_, labels), own, lost in zip(
        sample.joint_sets, of_sets, elimination.lost[1:], strict=True
    ):
        dropped |= {why: (count, 0) for why, count in lost_to_levels(family, labels, own, lost)}
    _require_information(sample, sizes, dropped)
    _require_waves(sample, family, sizes)
    rows, clusters, _ = sort_into_clusters(sample, everyone[elimination.kept], weights)
    # A row that follows a dropped one starts a new spell, so the rows are encoded afresh.
    y, effects = family.encode(observations(sample, rows)), FittedEffects.of(sample, rows, clusters)
    further = effects.described(sample, elimination)
    if len(rows) <= len(clusters) + further.count:
        raise EstimationError(
            f"The {len(clusters) + further.count} effects fit all {len(rows)} informative rows "
            "exactly. Use fewer sets in absorb or fewer slopes, and check that no set identifies "
            "the rows."
        )
    return Informative(family, rows, clusters, y, all_y, limits, dropped, effects, further)


def lost_to_levels(
    family: Family, labels: pd.Index, limits: Array, rows: Integers
) -> Iterator[tuple[str, int]]:
    """Count by reason the `rows` of each infinite level."""
    for sign in (-1, 1):
        if count := int(rows[limits * sign > 0].sum()):
            yield f"{family.reasons[sign]} in a level of {name_of(labels)}", count


def _count_dropped(
    sample: Sample, family: Family, limits: Array, sizes: Integers
) -> dict[str, tuple[int, int]]:
    dropped = {reason: (count, 0) for reason, count in sample.excluded.items()}
    kinds = {-1: limits < 0, 1: limits > 0, 0: np.isnan(limits) & (sizes > 0)}
    for sign, which in kinds.items():
        if which.any():
            dropped[family.reasons[sign]] = (int(sizes[which].sum()), int(which.sum()))
    if (sizes == 0).any():
        dropped[_NO_ROW] = (0, int((sizes == 0).sum()))
    return dropped


def _require_information(
    sample: Sample, sizes: Integers, dropped: dict[str, tuple[int, int]]
) -> None:
    if sizes.max(initial=0) <= 1:
        reasons = ", ".join(f"{reason}: {count}" for reason, (_, count) in dropped.items() if count)
        coded = listing(sample.specification.ones) or "the response"
        raise EstimationError(
            f"No cluster of {sample.labels.name!r} is informative ({reasons}). The model compares "
            f"rows within clusters, so check groups and the coding of {coded}."
        )


def _require_waves(sample: Sample, family: Family, sizes: Integers) -> None:
    """In two rows that differ, the second always goes against its lag."""
    if family.has_lags and family.is_discrete and sizes.max() <= 2:
        raise EstimationError(
            f"A lag of {sample.specification.response!r} cannot be told from the intercepts unless "
            "some clusters have three rows after their first. It needs more waves: at least "
            f"{sample.specification.n_lags + 3}. With fewer, fit the model without the lag."
        )


def fixed_total(sample: Sample, family: Family) -> int | None:
    """Return the ones that every cluster has, counting rows that lack a covariate, or None."""
    is_logit = family.has_sufficient_total and not family.models_missingness
    if not is_logit or sample.trials is not None or sample.slopes is not None:
        return None
    rows = (sample.groups >= 0) & ~np.isnan(sample.response)
    totals = np.bincount(sample.groups[rows], sample.response[rows])
    totals = totals[np.bincount(sample.groups[rows]) > 0]
    return int(totals[0]) if len(totals) >= _BEYOND_CHANCE and not np.ptp(totals) else None
