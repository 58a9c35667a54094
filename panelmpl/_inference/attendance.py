"""Which visits each subject attended."""

from enum import IntEnum
from typing import Any

import numpy as np

from panelmpl._arrays import Array
from panelmpl._layout.groupings import group_of_each_cluster
from panelmpl._layout.in_time import visit_numbers
from panelmpl._layout.rows import sort_into_clusters
from panelmpl._layout.setup import Setup


class Visit(IntEnum):
    ATTENDED, MISSED, NEVER_SEEN_AGAIN = range(3)


def attendance(setup: Setup, by: Any) -> tuple[list[str], dict[str, Array]]:
    """Return the visits' labels, and for each group a line per subject, like patterns together."""
    if not setup.family.models_missingness:
        raise NotImplementedError(
            f"{setup.name} does not model missed visits. Use PanelLogitDropout or PanelLogitMNAR."
        )
    sample = setup.layout.sample
    rows, clusters, codes = sort_into_clusters(sample, np.flatnonzero(sample.modelled))
    visits, labels = visit_numbers(sample, rows, clusters)
    seen = np.zeros((len(clusters), len(labels)), dtype=bool)
    seen[clusters.owners, visits] = ~np.isnan(sample.response[rows])
    comes_later = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    kinds = np.where(
        seen, Visit.ATTENDED, np.where(comes_later, Visit.MISSED, Visit.NEVER_SEEN_AGAIN)
    )
    order = np.lexsort(kinds.T)
    order = order[np.argsort(-comes_later[order].sum(axis=1), kind="stable")]
    if by is None:
        return labels, {"All": kinds[order]}
    groups, names = group_of_each_cluster(setup, by, "by")
    own = groups[codes[order]]
    return labels, {
        f"{names.name} = {name}": kinds[order[own == k]] for k, name in enumerate(names)
    }
