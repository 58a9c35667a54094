"""Columns that sort whole clusters into groups, such as the arms of a trial."""

from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Integers
from panelmpl._errors import listing
from panelmpl._input import coding
from panelmpl._input.frames import count_and_rows
from panelmpl._layout.setup import Setup


def group_of_each_cluster(setup: Setup, given: Any, role: str) -> tuple[Integers, pd.Index]:
    """Return each cluster's code, -1 if it has no modelled row, and the groups' labels."""
    sample = setup.layout.sample
    column = _column(setup, given, role)
    coding.warn_of_near_duplicates(column, column.name)
    (codes, labels), clusters = coding.labels(column), sample.groups[sample.modelled]
    known, groups = codes >= 0, np.full(len(sample.labels), -1)
    groups[clusters[known]] = codes[known]
    if (unknown := groups[clusters] < 0).any():
        raise ValueError(
            f"{column.name!r} is missing in {count_and_rows(column.index, unknown)}. Fill it in."
        )
    split = np.unique(clusters[known & (groups[clusters] != codes)])
    if len(split):
        raise ValueError(
            f"{column.name!r} changes within the cluster {listing(sample.labels[split])}. "
            f"{role} needs a grouping that holds whole clusters."
        )
    return groups, labels


def _column(setup: Setup, given: Any, role: str) -> pd.Series:
    sample = setup.layout.sample
    factors = sample.specification.factors
    # Without the user's frame, the model still has the columns of its formulas.
    if setup.frame is None and isinstance(given, str):
        if given in sample.variables:
            return pd.Series(sample.variables[given][sample.modelled], name=given)
        if given in factors and factors[given].expression.is_plain:
            values, levels = sample.values[given][..., sample.modelled], factors[given].levels
            column = values[0] if levels is None else pd.Categorical.from_codes(values, levels)
            return pd.Series(column, name=given)
    return setup.columns(given, sample.rows[sample.modelled]).resolve(given, role)
