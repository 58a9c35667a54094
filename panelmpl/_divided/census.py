"""What all the parts together hold."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._errors import EstimationError, listing
from panelmpl._layout.description import Description
from panelmpl._layout.layout import Layout

_FEWEST_CLUSTERS = 100


@dataclass(frozen=True)
class Census:
    """`reach` is the most that a step of unit length moves any row's index.

    `order` sorts the clusters of one part after another by their labels.
    """

    description: Description
    n_read: int
    total_weight: float
    longest: int
    reach: float
    order: Integers | None = None

    @classmethod
    def of(cls, layout: Layout) -> Census:
        sample, indices = layout.sample, layout.panel.indices
        squares = (np.einsum("kn,kn->n", own.columns, own.columns) / own.unit**2 for own in indices)
        reach = float(np.sqrt(np.max([own.max(initial=0) for own in squares])))
        longest = int(np.bincount(sample.groups[sample.modelled]).max())
        return cls(layout.description, len(sample.rows), layout.total_weight, longest, reach)

    @classmethod
    def joined(cls, parts: Sequence[Census]) -> Census:
        each, sizes = [part.description for part in parts], [part.n_read for part in parts]
        labels = each[0].labels.append([own.labels for own in each[1:]])
        try:
            order = labels.argsort()
        except TypeError:
            order = np.arange(len(labels))
        further = each[0].further
        if further is not None:
            offsets = [own.further.undetermined[: len(own.labels)] for own in each if own.further]
            further = further.for_clusters(np.concatenate(offsets)[order])
        description = replace(
            each[0],
            labels=labels[order],
            limits=np.concatenate([own.limits for own in each])[order],
            nobs=sum(own.nobs for own in each),
            n_observed=sum(own.n_observed for own in each),
            dropped=all_dropped(own.dropped for own in each),
            share_incomplete=float(np.average([own.share_incomplete for own in each], 0, sizes)),
            tallies={
                name: sum(own.tallies.get(name, 0) for own in each) for name in each[0].tallies
            },
            further=further,
        )
        weight, reach = (
            sum(own.total_weight for own in parts),
            np.max([own.reach for own in parts]),
        )
        return cls(description, sum(sizes), weight, max(own.longest for own in parts), reach, order)

    def require_sound(self) -> None:
        if self.longest > self.n_read / _FEWEST_CLUSTERS:
            raise ValueError(
                f"One cluster has {self.longest:,} of the {self.n_read:,} rows, and a Dask "
                f"DataFrame is fitted in parts only if none has over {1 / _FEWEST_CLUSTERS:.0%}. "
                "Check groups, and look for a code that stands for an unknown cluster."
            )
        if np.isnan(self.reach):
            raise EstimationError(
                f"A rare level of one of {listing(self.description.specification.factors)} is not "
                "in the sample from which the columns were chosen. Merge rare levels."
            )

    def by_label(self, parts: Iterable[Array]) -> Array:
        return np.asarray(np.concatenate(list(parts))[self.order])

    @property
    def n_rows(self) -> int:
        return self.description.nobs

    @property
    def n_clusters(self) -> int:
        return len(self.description.labels)

    def largest_move(self, step: Array) -> float:
        return self.reach * float(np.linalg.norm(step))


def all_dropped(parts: Iterable[Mapping[str, tuple[int, int]]]) -> dict[str, tuple[int, int]]:
    rows, clusters = Counter[str](), Counter[str]()
    for reason, (own_rows, own_clusters) in (item for part in parts for item in part.items()):
        rows[reason] += own_rows
        clusters[reason] += own_clusters
    return {reason: (rows[reason], clusters[reason]) for reason in rows}
