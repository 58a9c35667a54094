"""Warnings about missing covariates whose rows are not safe to drop."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._errors import listing, warn
from panelmpl._input.columns.frames import count_and_rows
from panelmpl._input.formulas.factors import is_missing
from panelmpl._input.sample import Specification

_LARGE_SHARE, _OVER_CHANCE = 0.1, 2.0


def warn_of_lost_clusters(
    spec: Specification, values: Mapping[str, Array], groups: Integers
) -> None:
    """A date of treatment, for one, is missing for the very clusters that serve as controls."""
    placed = groups >= 0
    for code, factor in spec.factors.items():
        gaps = is_missing(values[code])[placed]
        if not gaps.any() or gaps.all() or spec.shifts.keys() & set(factor.expression.columns):
            continue
        sizes = np.bincount(groups[placed])
        lost = int(np.sum((np.bincount(groups[placed], gaps) == sizes) & (sizes > 1)))
        by_chance = np.sum(gaps.mean() ** sizes[sizes > 1])
        if lost > max(_LARGE_SHARE * len(sizes), _OVER_CHANCE * by_chance + 1):
            warn(
                f"{code!r} is missing in every row of {lost} of the {len(sizes)} clusters, which "
                f"are dropped whole. If a gap in {listing(factor.expression.columns)} has a "
                "meaning, such as never treated, fill it in, as in I(t >= first.fillna(np.inf)). "
                "Otherwise leave those clusters out with subset=.",
                ValueWarning,
                about=("dropped whole", code),
            )


def warn_of_hidden_missingness(
    spec: Specification, y: Array, groups: Integers, lacking: Mapping[str, Mask], index: pd.Index
) -> None:
    unseen = np.isnan(y) & (groups >= 0)
    reasons = {reason: rows & unseen for reason, rows in lacking.items() if (rows & unseen).any()}
    if reasons:
        hidden = np.any(list(reasons.values()), axis=0)
        warn(
            f"In {count_and_rows(index, hidden)} the response {spec.response!r} is missing and so "
            f"is a covariate ({', '.join(reasons)}). Dropping these rows hides missingness from "
            "the model and can bias it. Fill the covariate in, or use covariates that are known "
            "when the response is not.",
            ValueWarning,
            about=("hidden", *reasons),
        )
