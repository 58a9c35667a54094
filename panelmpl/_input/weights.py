"""Read one weight for each cluster."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers
from panelmpl._errors import listing
from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import Columns, count_and_rows


def is_by_cluster(given: Any, data: Columns) -> bool:
    """A Series that is too short to be matched to the rows is indexed by cluster, like a dict."""
    return isinstance(given, Mapping) or (
        isinstance(given, pd.Series) and len(given) < len(data.frame)
    )


def by_label(given: Any, clusters: pd.Series) -> pd.Series:
    weights = pd.Series(given)
    places = (
        weights.index.to_flat_index()
        .astype(object)
        .get_indexer(pd.Index(clusters, dtype=object, tupleize_cols=False))
    )
    if len(unknown := clusters[(places < 0) & clusters.notna().to_numpy()].unique()):
        raise ValueError(
            f"weights has no entry for the cluster {listing(unknown)}. Index it by the clusters' "
            "labels, or give a value for each row."
        )
    return weights.iloc[places].set_axis(clusters.index).rename(weights.name or "weights")


def cluster_weights(column: pd.Series, groups: Integers, labels: pd.Index) -> Array:
    """Return each cluster's weight, from the rows that give it; NaN if none does."""
    values, name = coding.numbers(column, column.name), column.name
    if (values < 0).any():
        raise ValueError(
            f"The weight {name!r} is negative in {count_and_rows(column.index, values < 0)}. "
            "Correct it, or set it to zero to drop the cluster."
        )
    known, weights = (groups >= 0) & ~np.isnan(values), np.full(len(labels), np.nan)
    weights[groups[known]] = values[known]
    varies = known & ~np.isclose(values, weights[groups], rtol=1e-9, atol=0.0)
    if varies.any():
        raise ValueError(
            f"The weight {name!r} varies within the cluster "
            f"{listing(labels[np.unique(groups[varies])])}. The intercept is removed from a "
            "cluster's rows together, so only whole clusters can be weighted. Use one weight for "
            "each, such as a survey's longitudinal weight."
        )
    return weights
