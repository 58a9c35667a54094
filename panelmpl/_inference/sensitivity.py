"""How the slopes, or a contrast of means, depend on what is assumed of the missing rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

from panelmpl._arrays import Array, Integers
from panelmpl._errors import EstimationError, held_warnings, listing, warn
from panelmpl._estimators.base import Estimator, Task
from panelmpl._estimators.fit import Options
from panelmpl._estimators.registry import second_opinion
from panelmpl._families.missingness import FAR
from panelmpl._inference import wald
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.means.cells import MeanOptions, mean_table
from panelmpl._inference.means.table import MeanTable
from panelmpl._input.arguments import significance
from panelmpl._layout.groupings import group_of_each_cluster

DEFAULT_GAMMA2 = (-np.inf, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0)
_MOST_COMBINATIONS = 5000
_DRAWS_TO_CHECK = 100


_COLUMNS = ["estimate", "std_err", "lower", "upper", "pvalue"]
Contrast = tuple[MeanOptions, MeanTable]
# It returns a row for each term that is followed, with those columns.
Follower = Callable[[Analysis], pd.DataFrame]


def sensitivity_table(
    analysis: Analysis, gamma2: Any, alpha: float, by: Any, contrast: Contrast | None
) -> pd.DataFrame:
    if not analysis.setup.family.models_missingness:
        raise NotImplementedError(
            "sensitivity() needs a missingness model. Fit PanelLogitMNAR, PanelLogitDropout, "
            "PanelOrderedLogitDropout or their probit twins."
        )
    values, alpha = np.atleast_1d(np.asarray(gamma2, dtype=float)), significance(alpha)
    if values.ndim != 1 or not len(values) or np.isnan(values).any():
        raise ValueError("gamma2 must be a list of numbers; -inf and inf are allowed.")
    groups, columns = np.zeros(len(analysis.description.labels), dtype=np.intp), ["gamma2"]
    if by is not None:
        groups, labels = group_of_each_cluster(analysis.setup, by, "by")
        columns = [
            f"gamma2_{label:g}" if isinstance(label, float) else f"gamma2_{label}"
            for label in labels
        ]
        if len(values) ** len(labels) > _MOST_COMBINATIONS:
            raise ValueError(
                f"{len(values)} values for each of the {len(labels)} levels of {labels.name!r} are "
                f"over the limit of {_MOST_COMBINATIONS:,} fits. Merge levels, or use fewer values."
            )
    cases = np.array(list(product(values, repeat=len(columns))))
    follow = partial(_slopes, alpha) if contrast is None else partial(_cells, contrast, alpha)
    names = list(follow(analysis).index if contrast is None else contrast[1].labels())
    refit = partial(_refit, analysis, follow, len(names))
    fits = np.array(
        [refit(analysis.estimator, analysis.fit.options, case[groups]) for case in cases]
    )
    _check_extremes(analysis, refit, cases, fits, groups)
    if (failed := np.isnan(fits[:, 0]).all(axis=1)).any():
        warn(
            f"There is no fit at gamma2 = {_shown(cases[failed])}, so those rows are NaN. Large "
            "values need a missing_formula with an intercept"
            f"{' for each level' * (by is not None)}.",
            ConvergenceWarning,
        )
    table = pd.DataFrame(cases.repeat(len(names), axis=0), columns=columns)
    table["term"] = names * len(cases)
    table[_COLUMNS] = fits.swapaxes(1, 2).reshape(len(table), -1)
    table.attrs["null"] = float(contrast is not None and contrast[1].is_ratio)
    table.attrs["by"] = None if by is None else str(labels.name)
    return table


@np.errstate(divide="ignore", invalid="ignore")
def _slopes(alpha: float, analysis: Analysis) -> pd.DataFrame:
    description = analysis.description
    own = wald.coefficients(analysis, alpha).iloc[description.n_hidden : len(description.design)]
    return own[_COLUMNS]


def _cells(contrast: Contrast, alpha: float, analysis: Analysis) -> pd.DataFrame:
    request, wanted = contrast
    with held_warnings():
        table = mean_table(request, analysis)
    for name, _, ratio in wanted.steps:
        table = table.contrast(name, ratio)
    return table.frame(alpha)[_COLUMNS]


def _check_extremes(
    analysis: Analysis, refit: Callable[..., Array], cases: Array, fits: Array, groups: Integers
) -> None:
    """A constant cluster's missing rows may be the very ones that an extreme gamma2 changes."""
    other = second_opinion(analysis.estimator, analysis.setup)
    if other is None:
        return
    is_high, is_low = cases == cases.max(), cases == cases.min()
    one_apart = (is_high.sum(axis=1) == 1) | (is_low.sum(axis=1) == 1)
    options, differing = replace(analysis.fit.options, R=_DRAWS_TO_CHECK), []
    for row in np.flatnonzero((is_high | is_low).all(axis=1) & one_apart):
        estimate, error, *_ = refit(other, options, cases[row][groups])
        if (np.abs(estimate - fits[row, 0]) > np.maximum(error, fits[row, 1])).any():
            differing.append(row)
    if differing:
        warn(
            f"At gamma2 = {_shown(cases[differing])} the estimates are over a standard error from "
            "those that also use the clusters whose observed responses never vary. Run "
            f"sensitivity() on a fit with method={other.name!r}.",
            SpecificationWarning,
        )


def _shown(cases: Array) -> str:
    return listing(case[0] if len(case) == 1 else tuple(case) for case in cases.tolist())


def _refit(
    analysis: Analysis,
    follow: Follower,
    count: int,
    estimator: Estimator,
    options: Options,
    gamma2: Array,
) -> Array:
    """Return the columns of so many terms with each cluster's gamma2 held, or NaN."""
    layout, failed = analysis.setup.layout, np.full((len(_COLUMNS), count), np.nan)
    gamma2 = gamma2.clip(-FAR, FAR)
    is_parameter = analysis.description.estimates_gamma2
    try:
        if is_parameter and (gamma2 == gamma2[0]).all():
            held: float | None = float(gamma2[0])
        else:
            layout, held = layout.with_gamma2(gamma2), 0.0 if is_parameter else None
        fit = estimator.solve(Task(layout, options, options.settings, gamma2=held)).fit
    except EstimationError:
        return failed
    if not fit.converged:
        return failed
    return follow(Analysis(analysis.setup.of_part(layout), fit)).to_numpy().T
