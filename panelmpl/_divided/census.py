"""What all the parts together hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._errors import EstimationError, listing
from panelmpl._layout.description import Description, all_dropped
from panelmpl._layout.further import FurtherEffects
from panelmpl._layout.layout import Layout

_FEWEST_CLUSTERS = 100


@dataclass(frozen=True)
class Census:
    """`reach` is the most that a step of unit length moves any row's index.

    The weights are the user's own, and `n_repeated` has the informative rows and clusters that they
    would count. `order` sorts the clusters of one part after another by their labels.
    """

    description: Description
    n_read: int
    total_weight: float
    weight_unit: float
    is_weighted: bool
    has_whole_weights: bool
    n_repeated: Array
    longest: int
    reach: float
    order: Integers | None = None

    @classmethod
    def of(cls, layout: Layout) -> Census:
        sample, indices = layout.sample, layout.panel.indices
        squares = (np.einsum("kn,kn->n", own.columns, own.columns) / own.unit**2 for own in indices)
        counted = layout.with_repeats() if layout.is_weighted else layout
        return cls(
            layout.description,
            len(sample.rows),
            counted.total_weight,
            counted.total_weight / layout.total_weight,
            layout.is_weighted,
            sample.has_whole_weights,
            np.array(counted.n_informative),
            int(np.bincount(sample.groups[sample.modelled]).max()),
            float(np.sqrt(np.max([own.max(initial=0) for own in squares]))),
        )

    @classmethod
    def joined(cls, parts: Sequence[Census]) -> Census:
        each, sizes = [part.description for part in parts], [part.n_read for part in parts]
        labels = each[0].labels.append([own.labels for own in each[1:]])
        try:
            order = labels.argsort()
        except TypeError:
            order = np.arange(len(labels))
        further = each[0].further and FurtherEffects.joined(
            [own.further for own in each if own.further], order
        )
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
        return replace(
            parts[0],
            description=description,
            n_read=sum(sizes),
            total_weight=sum(own.total_weight for own in parts),
            has_whole_weights=all(own.has_whole_weights for own in parts),
            n_repeated=np.sum([own.n_repeated for own in parts], axis=0),
            longest=max(own.longest for own in parts),
            reach=np.max([own.reach for own in parts]),
            order=order,
        )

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

    @property
    def n_rows(self) -> int:
        return self.description.nobs

    @cached_property
    def n_clusters(self) -> int:
        return len(self.description.informative)

    def largest_move(self, step: Array) -> float:
        return self.reach * float(np.linalg.norm(step))
