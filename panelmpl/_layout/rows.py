"""A sample's rows in the order and the form that families take."""

from dataclasses import replace

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.clusters import Clusters
from panelmpl._families.base import Observations
from panelmpl._input.sample import Sample


def sort_into_clusters(sample: Sample, rows: Integers) -> tuple[Integers, Clusters, Integers]:
    """Return `rows` by cluster and time, their clusters, and the clusters' codes."""
    groups = sample.groups[rows]
    # Elsewhere time serves lag() alone, and must not change the order of the draws.
    if sample.periods is not None and (sample.specification.n_lags or sample.schedule):
        rows = rows[np.lexsort((sample.periods[rows], groups))]
    elif (np.diff(groups) < 0).any():
        rows = rows[np.argsort(groups, kind="stable")]
    sizes = np.bincount(groups)
    codes = np.flatnonzero(sizes)
    return rows, Clusters(sizes[codes]), codes


def observations(sample: Sample, rows: Integers | slice) -> Observations:
    response = sample.response[rows]
    lags = [sample.values[name][0, rows] for name in sample.specification.lags]
    continues = np.zeros(len(response), dtype=bool)
    opens = np.diff(sample.groups[rows], prepend=-2) != 0
    if sample.periods is not None:
        continues[1:] = ~opens[1:] & (np.diff(sample.periods[rows]) == 1)
    status = np.broadcast_to(1.0, len(response)) if sample.status is None else sample.status[rows]
    return Observations(
        response, status, np.reshape(lags, (len(lags), len(response))), continues, opens
    )


def with_observations(sample: Sample, rows: Integers, new: Observations) -> Sample:
    def patched(old: Array, values: Array) -> Array:
        copy = old.copy()
        copy[..., rows] = values
        return copy

    lags = zip(sample.specification.lags, new.lags, strict=True)
    return replace(
        sample,
        response=patched(sample.response, new.response),
        status=None if sample.status is None else patched(sample.status, new.status),
        values=sample.values | {name: patched(sample.values[name], lag) for name, lag in lags},
    )
