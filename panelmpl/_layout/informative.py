"""Drop the clusters, and the levels of a second set, whose effects are infinite."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.panels.absorbed import Absorbed
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._errors import EstimationError, listing
from panelmpl._families.base import Family
from panelmpl._input.sample import Sample
from panelmpl._layout.description import SecondSet
from panelmpl._layout.rows import observations, sort_into_clusters


@dataclass(frozen=True)
class Informative:
    """The sorted `rows` that are left, with their `y`. `all_y` is that of every modelled row."""

    family: Family
    rows: Integers
    clusters: Clusters
    y: Array
    all_y: Array
    limits: Array
    dropped: dict[str, tuple[int, int]]
    absorbed: Absorbed | None = None
    second_set: SecondSet | None = None


def find_informative(sample: Sample, family: Family, weights: Array | None) -> Informative:
    rows, everyone, codes = sort_into_clusters(sample, np.flatnonzero(sample.modelled), weights)
    if everyone.sizes.max() == 1:
        raise EstimationError(
            f"Every cluster of {sample.labels.name!r} has one row to fit, and its intercept fits "
            "that row exactly. Check that groups identifies clusters, not rows."
        )
    all_y = family.encode(observations(sample, rows))
    if sample.absorbed is not None:
        return _TwoSets(sample, family, rows, all_y).informative(weights)
    family, limits = family.for_data(all_y, everyone), np.full(len(sample.labels), np.nan)
    limits[codes] = family.intercept_limits(all_y, everyone)
    sizes = np.bincount(sample.groups[rows], minlength=len(limits))
    dropped, (clusters, kept) = (
        _count_dropped(sample, family, limits, sizes),
        everyone.select(limits[codes] == 0),
    )
    _require_information(sample, clusters.sizes, dropped)
    return Informative(
        family, rows[kept], clusters, all_y.take(kept, axis=1), all_y, limits, dropped
    )


class _TwoSets:
    """Dropping from one set can leave an effect of the other infinite, so they take turns."""

    def __init__(self, sample: Sample, family: Family, rows: Integers, y: Array) -> None:
        assert sample.absorbed is not None and sample.absorbed_labels is not None
        self._sample, self._rows, self._y, self._family = sample, rows, y, family
        self._codes, self._labels = (
            (sample.groups[rows], sample.absorbed[rows]),
            sample.absorbed_labels,
        )
        counts = len(sample.labels), len(self._labels)
        self._limits = [np.full(count, np.nan) for count in counts]
        self._turns, self._lost = (
            [np.zeros(count, dtype=np.intp) for count in counts] for _ in range(2)
        )
        self._kept = np.ones(len(rows), dtype=bool)
        small = self._codes[1].astype(np.min_scalar_type(counts[1]))  # These sort in linear time.
        orders, turn = (np.arange(len(rows)), np.argsort(small, kind="stable")), 0
        while self._kept.any() and (self._drop(turn, orders[turn % 2]) or not turn):
            turn += 1

    def _drop(self, turn: int, order: Integers) -> bool:
        """Drop the infinite effects of the set whose turn it is; say whether there were any."""
        which, places = turn % 2, order[self._kept[order]]
        sizes = np.bincount(self._codes[which][places])
        codes, y = np.flatnonzero(sizes), self._y.take(places, axis=1)
        if not which:
            # A row that is gone counts as a cluster that never varies.
            gone = self._y[:, ~self._kept]
            everyone = Clusters(np.append(sizes[codes], np.ones(gone.shape[1], dtype=np.intp)))
            self._family = self._family.for_data(np.hstack([y, gone]), everyone)
        limits = self._family.intercept_limits(y, Clusters(sizes[codes]))
        self._limits[which][self._limits[which] == 0] = np.nan
        self._limits[which][codes], infinite = limits, codes[limits != 0]
        self._turns[which][infinite], self._lost[which][infinite] = turn, sizes[infinite]
        self._kept[places] = (limits == 0).repeat(sizes[codes])
        return bool(len(infinite))

    def informative(self, weights: Array | None) -> Informative:
        sample, family, name = self._sample, self._family, self._labels.name
        sizes = [
            np.bincount(c[self._kept], minlength=len(own))
            for c, own in zip(self._codes, self._limits, strict=True)
        ]
        for limits, own in zip(self._limits, sizes, strict=True):
            limits[(limits == 0) & (own == 0)] = np.nan
        dropped = _count_dropped(sample, family, self._limits[0], self._lost[0] + sizes[0])
        for sign in (-1, 1):
            if lost := int(self._lost[1][self._limits[1] * sign > 0].sum()):
                dropped[f"{family.reasons[sign]} in a level of {name}"] = (lost, 0)
        _require_information(sample, sizes[0], dropped)
        rows, clusters, _ = sort_into_clusters(sample, self._rows[self._kept], weights)
        assert sample.absorbed is not None
        absorbed = Absorbed.of(clusters, (np.cumsum(sizes[1] > 0) - 1)[sample.absorbed[rows]])
        components = np.full(len(sizes[0]) + len(sizes[1]), -1)
        own = absorbed.components[absorbed.codes[clusters.starts]]
        components[np.concatenate(sizes) > 0] = np.append(own, absorbed.components)
        second = SecondSet(self._labels, self._limits[1], np.concatenate(self._turns), components)
        # A row that follows a dropped one starts a new spell, so the rows are encoded afresh.
        y = family.encode(observations(sample, rows))
        return Informative(
            family, rows, clusters, y, self._y, self._limits[0], dropped, absorbed, second
        )


def _count_dropped(
    sample: Sample, family: Family, limits: Array, sizes: Integers
) -> dict[str, tuple[int, int]]:
    dropped = {reason: (count, 0) for reason, count in sample.excluded.items()}
    kinds = {-1: limits < 0, 1: limits > 0, 0: np.isnan(limits) & (sizes > 0)}
    for sign, which in kinds.items():
        if which.any():
            dropped[family.reasons[sign]] = (int(sizes[which].sum()), int(which.sum()))
    if (sizes == 0).any():
        dropped["no row left in cluster"] = (0, int((sizes == 0).sum()))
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
