"""A sample's rows in the order and the form that families take."""

from dataclasses import replace

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers
from panelmpl._engine.montecarlo import scrambled
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._families.base import Observations
from panelmpl._input.sample import Sample


def sort_into_clusters(
    sample: Sample, rows: Integers, weights: Array | None = None
) -> tuple[Integers, Clusters, Integers]:
    """Return `rows` by cluster and time, their clusters, and the clusters' codes."""
    groups = sample.groups[rows]
    # Elsewhere time serves lag() alone, and must not change the order of the draws.
    if sample.periods is not None and (sample.specification.needs_order or sample.schedule):
        rows = rows[np.lexsort((sample.periods[rows], groups))]
    elif (np.diff(groups) < 0).any():
        rows = rows[np.argsort(groups, kind="stable")]
    sizes = np.bincount(groups)
    codes = np.flatnonzero(sizes)
    return rows, Clusters(sizes[codes], None if weights is None else weights[codes]), codes


def observations(sample: Sample, rows: Integers | slice) -> Observations:
    response = sample.response[rows]
    lags = [sample.values[name][0, rows] for name in sample.specification.lags]
    continues = np.zeros(len(response), dtype=bool)
    opens = np.diff(sample.groups[rows], prepend=-2) != 0
    if sample.periods is not None:
        continues[1:] = ~opens[1:] & (np.diff(sample.periods[rows]) == 1)
    status = np.broadcast_to(1.0, len(response)) if sample.status is None else sample.status[rows]
    entry = None if sample.entry is None else sample.entry[rows]
    strata = (
        np.broadcast_to(0, len(response))
        if sample.censoring_groups is None
        else sample.censoring_groups[rows]
    )
    safe = sample.specification.visits_without_leavers
    return Observations(
        response,
        status,
        np.reshape(lags, (len(lags), len(response))),
        continues,
        opens,
        entry,
        strata,
        np.where(sample.modelled[rows], sample.groups[rows], -1),
        None if sample.subjects is None else sample.subjects_in_clusters(rows),
        None if sample.row_weights is None else sample.row_weights[rows],
        np.isin(sample.periods[rows], safe) if safe and sample.periods is not None else False,
        None if sample.lower is None else sample.lower[rows],
    )


def are_first(sample: Sample, rows: Integers) -> Array:
    """A subject counts once in its cluster, into however many rows its follow-up was cut."""
    assert sample.entry is not None
    groups = sample.groups[rows]
    if sample.subjects is None:
        return 1.0 * ~np.isin(groups + 1j * sample.entry[rows], groups + 1j * sample.response[rows])
    firsts = np.unique(sample.subjects_in_clusters(rows), return_index=True)[1]
    return 1.0 * np.bincount(firsts, minlength=len(rows))


def with_visits_without_leavers(sample: Sample) -> Sample:
    """The hazard's intercept at such a visit is -inf, so its rows are simply not at risk."""
    spec = sample.specification
    if spec.visits_without_leavers is None:
        return sample
    assert sample.periods is not None and sample.schedule is not None
    rows = sort_into_clusters(sample, np.flatnonzero(sample.modelled))[0]
    is_seen = ~np.isnan(sample.response[rows])
    left_at = sample.periods[rows[1:][is_seen[:-1] & ~is_seen[1:]]]
    safe = [visit for visit in range(len(sample.schedule)) if visit not in left_at]
    return replace(sample, specification=replace(spec, visits_without_leavers=safe))


def with_observations(sample: Sample, rows: Integers, new: Observations) -> Sample:
    """Return a sample of these rows alone, which may repeat. It serves only to be fitted."""
    lags = {name: lag[None] for name, lag in zip(sample.specification.lags, new.lags, strict=True)}
    return replace(
        sample,
        rows=sample.rows[rows],
        groups=sample.groups[rows],
        response=new.response,
        status=new.status,
        entry=new.entry,
        lower=new.lower,
        censoring_groups=new.censoring_groups,
        subjects=new.subjects,
        row_weights=new.weights,
        absorbed=[codes[rows] for codes in sample.absorbed],
        slopes=None if sample.slopes is None else sample.slopes[:, rows],
        periods=None if sample.periods is None else sample.periods[rows],
        offset=sample.offset[rows],
        values={code: values[..., rows] for code, values in sample.values.items()} | lags,
        modelled=sample.modelled[rows],
    )


def cluster_keys(labels: pd.Index, seed: int = -1) -> Array:
    """Equal labels have one key however they are stored, as parts of one column may differ.

    The default keys are independent of those from any seed that a user can give.
    """
    keys = np.zeros(len(labels), np.uint64)
    for level in (labels.get_level_values(k) for k in range(labels.nlevels)):
        keys = scrambled(keys ^ _hashed(np.asarray(level)), seed)
    return keys


def _hashed(labels: Array) -> Array:
    if labels.dtype.kind == "O" and pd.api.types.infer_dtype(labels) != "string":
        labels = pd.Series(labels).infer_objects().to_numpy()
    if labels.dtype.kind == "f":
        is_whole = (labels % 1 == 0) & (np.abs(labels) < 2.0**63)
        whole = np.where(is_whole, labels, 0).astype(np.int64)
        return np.where(is_whole, whole.view(np.uint64), labels.astype(float).view(np.uint64))
    if labels.dtype.kind in "iub":
        return labels.astype(np.uint64)
    return np.asarray(pd.util.hash_array(labels.astype(str).astype(object), categorize=False))
