"""How the response model's estimates depend on what is assumed of the missing rows."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelmpl._errors import EstimationError, listing, warn
from panelmpl._estimators.base import Task
from panelmpl._families.missingness import FAR
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.wald import critical_value, pvalues

DEFAULT_GAMMA2 = (-np.inf, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0)


def sensitivity_table(analysis: Analysis, gamma2: Any, alpha: float) -> pd.DataFrame:
    if not analysis.setup.family.models_missingness:
        raise NotImplementedError(
            "sensitivity() needs a missingness model. Fit PanelLogitMNAR or PanelProbitMNAR."
        )
    layout, options, description = analysis.setup.layout, analysis.fit.options, analysis.description
    values, z = np.atleast_1d(np.asarray(gamma2, dtype=float)), critical_value(alpha)
    if values.ndim != 1 or not len(values) or np.isnan(values).any():
        raise ValueError("gamma2 must be a list of numbers; -inf and inf are allowed.")
    k = len(description.design)
    estimate, error = np.full((2, len(values), k), np.nan)
    for row, value in enumerate(values):
        task = Task(layout, options, options.settings, gamma2=float(np.clip(value, -FAR, FAR)))
        try:
            fit = analysis.estimator.solve(task).fit
        except EstimationError:
            continue
        if fit.converged:
            estimate[row], error[row] = fit.params[:k], fit.bse[:k]
    if np.isnan(estimate).any():
        warn(
            f"There is no fit at gamma2 = {listing(values[np.isnan(estimate[:, 0])])}, so those "
            "rows are NaN. Large values need a missing_formula with an intercept.",
            ConvergenceWarning,
        )
    estimate, error = estimate.ravel(), error.ravel()
    return pd.DataFrame(
        {
            "gamma2": values.repeat(k),
            "term": description.names[:k] * len(values),
            "estimate": estimate,
            "std_err": error,
            "lower": estimate - z * error,
            "upper": estimate + z * error,
            "pvalue": pvalues(estimate / error),
        }
    )
