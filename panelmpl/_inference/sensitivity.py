"""How the response model's estimates depend on what is assumed of the missing rows."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelmpl._arrays import Array
from panelmpl._errors import EstimationError, listing, warn
from panelmpl._estimators.base import Task
from panelmpl._families.missingness import FAR
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.wald import critical_value, pvalues
from panelmpl._layout.groupings import group_of_each_cluster

DEFAULT_GAMMA2 = (-np.inf, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0)
_MOST_COMBINATIONS = 5000


def sensitivity_table(analysis: Analysis, gamma2: Any, alpha: float, by: Any) -> pd.DataFrame:
    if not analysis.setup.family.models_missingness:
        raise NotImplementedError(
            "sensitivity() needs a missingness model. Fit PanelLogitMNAR, PanelLogitDropout or "
            "their probit twins."
        )
    values, z = np.atleast_1d(np.asarray(gamma2, dtype=float)), critical_value(alpha)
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
    k = len(analysis.description.design)
    estimate, error = np.stack(
        [_refit(analysis, case.clip(-FAR, FAR)[groups]) for case in cases], 1
    )
    if (failed := np.isnan(estimate[:, 0])).any():
        shown = (case[0] if by is None else tuple(case) for case in cases[failed].tolist())
        warn(
            f"There is no fit at gamma2 = {listing(shown)}, so those rows are NaN. Large values "
            f"need a missing_formula with an intercept{' for each level' * (by is not None)}.",
            ConvergenceWarning,
        )
    estimate, error = estimate.ravel(), error.ravel()
    table = pd.DataFrame(cases.repeat(k, axis=0), columns=columns).assign(
        term=analysis.description.names[:k] * len(cases),
        estimate=estimate,
        std_err=error,
        lower=estimate - z * error,
        upper=estimate + z * error,
        pvalue=pvalues(estimate / error),
    )
    table.attrs["by"] = None if by is None else str(labels.name)
    return table


def _refit(analysis: Analysis, gamma2: Array) -> Array:
    """Return the slopes and their errors with each cluster's gamma2 held, or NaN."""
    layout, options, k = (
        analysis.setup.layout,
        analysis.fit.options,
        len(analysis.description.design),
    )
    is_parameter = analysis.description.estimates_gamma2
    try:
        if is_parameter and (gamma2 == gamma2[0]).all():
            task = Task(layout, options, options.settings, gamma2=float(gamma2[0]))
        else:
            held = 0.0 if is_parameter else None
            task = Task(layout.with_gamma2(gamma2), options, options.settings, gamma2=held)
        fit = analysis.estimator.solve(task).fit
    except EstimationError:
        return np.full((2, k), np.nan)
    return np.array([fit.params[:k], fit.bse[:k]]) if fit.converged else np.full((2, k), np.nan)
