"""Choose the pilot: a sample of the clusters, small enough for an ordinary fit.

That fit settles the columns and the method, and makes the checks. So beside a random share of the
clusters it needs some of every rare kind, or a level would be lost, or would seem to separate.
"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._input.sample import Sample
from panelmpl._layout.rows import cluster_keys, sort_into_clusters

PILOT_ROWS, PILOT_CLUSTERS = 150_000, 1000
# The clusters of each kind that the pilot should have.
_OF_EACH_KIND = 50
_PROBED_ROWS, _DENSE = 2000, 0.9


def pilot_rows(sample: Sample, n_parts: int, is_first: bool, is_ordered: bool) -> Mask:
    """Mark a part's share of the pilot among its input rows. The first has the lowest keys."""
    rows, clusters, codes = sort_into_clusters(sample, np.flatnonzero(sample.modelled))
    ranks = np.argsort(np.argsort(cluster_keys(sample.labels[codes])))
    sizes = np.bincount(ranks, clusters.sizes)
    n_random = min(
        max(int((sizes.cumsum() - sizes < PILOT_ROWS).sum()), PILOT_CLUSTERS), len(codes)
    )
    chosen, usual = ranks < n_random * is_first, _OF_EACH_KIND / n_parts
    for kinds in _kinds_of_rows(sample, rows, clusters, is_ordered):
        is_rare = (np.bincount(kinds) * n_random / len(rows) < _OF_EACH_KIND)[kinds]
        pairs = pd.DataFrame({"kind": kinds[is_rare], "rank": clusters.spread(ranks)[is_rare]})
        by_kind = pairs.drop_duplicates().sort_values("rank").groupby("kind")
        chosen |= np.isin(ranks, by_kind.head(math.ceil(usual + 3 * usual**0.5))["rank"])
    return np.asarray(np.isin(sample.groups[: len(sample.index)], codes[chosen]))


def _kinds_of_rows(
    sample: Sample, rows: Integers, clusters: Clusters, is_ordered: bool
) -> Iterator[Integers]:
    """For each term, tell rows apart by its levels, how they move, and how the response does."""
    spec, y = sample.specification, sample.response[rows]
    if sample.status is None:
        outcomes = np.where(np.isnan(y), 3, _signs(np.nan_to_num(y), clusters, ~np.isnan(y)))
    else:
        outcomes = (
            sample.status[rows] + 2 * clusters.spread(clusters.max(sample.status[rows]))
        ).astype(np.intp)
    terms = [
        [sample.values[code] for code in term] for term in spec.terms + (spec.missing_terms or [])
    ]
    terms += [[codes] for codes in sample.absorbed]
    yield _crossed(outcomes, pd.factorize(y)[0] + 1) if is_ordered else outcomes
    for term in terms:
        kinds = outcomes
        for line in (line for values in term for line in _traits(values, rows, clusters)):
            kinds = _crossed(kinds, line)
        if kinds is not outcomes:
            yield kinds


def _traits(values: Array, rows: Integers, clusters: Clusters) -> Iterator[Integers]:
    if values.ndim == 1:
        own = values[rows]
        yield 2 * own + clusters.spread(clusters.max(own) > -clusters.max(-own))
        return
    for line in values:
        # A covariate that moves from one row to the next almost everywhere has no rare kind.
        if np.count_nonzero(np.diff(probe := line[rows[:_PROBED_ROWS]])) < _DENSE * len(probe):
            yield _signs(line[rows], clusters, np.ones(len(rows), dtype=bool))


def _signs(values: Array, clusters: Clusters, seen: Mask) -> Integers:
    """Return 0, 1 or 2 for a value that is its cluster's least, its only one, or any other."""
    least = -clusters.max(np.where(seen, -values, -np.inf))
    varies = clusters.spread(clusters.max(np.where(seen, values, -np.inf)) > least)
    return np.where(varies, 2 * (values > clusters.spread(least)), 1)


def _crossed(first: Integers, second: Integers) -> Integers:
    return np.asarray(pd.factorize(first * (second.max() + 1) + second)[0])
