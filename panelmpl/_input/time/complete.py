"""Put back the rows of missed visits."""

from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Integers
from panelmpl._input.arguments import MAX_DESIGN_CELLS
from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import Columns, as_frame, count_and_rows
from panelmpl._input.columns.plain import plain
from panelmpl._memory import require_memory


def complete_panel(data: Any, groups: str | list[str], time: str) -> pd.DataFrame:
    """Add a row for every cluster and time that the data lack.

    A model for missing responses can only see a missed visit if it has a row.

    Parameters
    ----------
    data : DataFrame
        At most one row per cluster and time. It is not changed.
    groups : str or list of str
        The column or index level that holds the cluster, or several that do so together.
    time : str
        The one that holds the scheduled time.

    Returns
    -------
    DataFrame
        One row for each cluster at each time that occurs in the data, sorted by both,
        with a new index. In the added rows, a column is filled if it is constant within
        every cluster or set by time alone. Other columns, the response among them, are
        missing there. Existing rows keep their values.

    Examples
    --------
    >>> visits = {"id": [1, 1, 2], "week": [0, 4, 0], "arm": ["a", "a", "b"], "y": [0, 1, 1]}
    >>> complete_panel(visits, groups="id", time="week")
       id  week arm    y
    0   1     0   a  0.0
    1   1     4   a  1.0
    2   2     0   b  1.0
    3   2     4   b  NaN
    """
    frame = as_frame(data)
    (cluster, _), (period, n_periods) = (_codes(frame, name) for name in (groups, time))
    source = grid_of_rows(cluster, period, frame.index, groups, time, frame.shape[1] + 2)
    levels = [
        name
        for name in frame.index.names
        if name in [*np.atleast_1d(groups), time] and name not in frame
    ]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    keys = list(zip((cluster, period), np.divmod(np.arange(len(source)), n_periods), strict=True))

    def completed(column: pd.Series) -> pd.Series:
        rows = source
        for old_key, new_key in keys:
            donors = donor_rows(column, old_key)
            if donors is not None:
                rows = np.where(rows < 0, donors[new_key], rows)
        if (rows < 0).any() and column.dtype.kind in "iu" and (column.abs() >= 2**53).any():
            column = column.convert_dtypes()  # Floats would round these.
        return column.reindex(rows).reset_index(drop=True)

    return pd.concat([completed(column) for _, column in frame.items()], axis=1)


def grid_of_rows(
    cluster: Integers, period: Integers, index: pd.Index, groups: Any, time: Any, width: int = 10
) -> Integers:
    """Return the row of each cluster at each period, cluster by cluster, or -1 if it has none."""
    n_clusters, n_periods = (int(codes.max(initial=-1)) + 1 for codes in (cluster, period))
    if n_clusters * n_periods * width > MAX_DESIGN_CELLS:
        raise ValueError(
            f"{n_clusters:,} clusters at {n_periods:,} times are over the limit of "
            f"{MAX_DESIGN_CELLS:,} cells. {time!r} should be the scheduled visit, not the date of "
            "attendance."
        )
    require_memory(
        n_clusters * n_periods * (100 + 24 * width),
        f"A panel of {n_clusters:,} clusters at {n_periods:,} times",
        f"Check that {time!r} is the scheduled visit, and drop the columns that you do not need.",
    )
    slot = cluster * n_periods + period
    repeated = pd.Series(slot).duplicated().to_numpy()
    if repeated.any():
        raise ValueError(
            f"A pair of {groups!r} and {time!r} is repeated in {count_and_rows(index, repeated)}. "
            "Keep one row for each."
        )
    source = np.full(n_clusters * n_periods, -1)
    source[slot] = np.arange(len(slot))
    return source


def _codes(frame: pd.DataFrame, name: str | list[str]) -> tuple[Integers, int]:
    column = Columns(frame).resolve_labels(name, str(name))
    coding.reject_near_duplicates(column, name)
    codes, labels = coding.labels(column)
    if (codes < 0).any():
        raise ValueError(
            f"{name!r} is missing in {count_and_rows(frame.index, codes < 0)}. "
            "Fill it in, or drop those rows first."
        )
    return codes, len(labels)


def donor_rows(column: pd.Series, key: Integers) -> Integers | None:
    """Return a row to copy from for each key, if the key determines the column."""
    values = pd.factorize(plain(column))[0]
    known = np.flatnonzero((values >= 0) & (key >= 0))
    donors = np.full(key.max(initial=0) + 1, -1)
    donors[key[known]] = known
    was_tested = len(known) > np.count_nonzero(donors >= 0) or len(known) == len(column)
    return donors if was_tested and (values[donors[key[known]]] == values[known]).all() else None
