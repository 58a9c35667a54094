"""Read the weights, of clusters or of rows."""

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


def read_weights(column: pd.Series) -> Array:
    values, name = coding.numbers(column, column.name), column.name
    if (values < 0).any():
        raise ValueError(
            f"The weight {name!r} is negative in {count_and_rows(column.index, values < 0)}. "
            "Correct it, or set it to zero to drop those rows."
        )
    return values


def of_clusters(values: Array, groups: Integers, count: int) -> tuple[Array, Integers]:
    """Return each cluster's weight, or NaN if no row gives one, and those in which it varies."""
    known, weights = (groups >= 0) & ~np.isnan(values), np.full(count, np.nan)
    weights[groups[known]] = values[known]
    varies = known & ~np.isclose(values, weights[groups], rtol=1e-9, atol=0.0)
    return weights, np.unique(groups[varies])


def varying_weights(name: object, clusters: pd.Index) -> ValueError:
    return ValueError(
        f"The weight {name!r} varies within the cluster {listing(clusters)}. This model's "
        "correction holds only if a cluster's rows count alike. Use one weight for each cluster, "
        "such as a survey's longitudinal weight. PanelNormal, PanelPoisson and StratCox take "
        "weights by row; if they count like rows of a binary response, pass trials=."
    )


def fractional_frequencies() -> ValueError:
    return ValueError(
        "With cov_type='nonrobust' the weights count like clusters, so they must be whole "
        "numbers. For sampling weights, leave cov_type out."
    )
