"""Odds, rate, time and hazard ratios."""

import numpy as np
import pandas as pd

from panelmpl._inference.analysis import Analysis
from panelmpl._inference.reference import critical_value
from panelmpl._inference.wald import Wald


def ratios(analysis: Analysis, kind: str, alpha: float) -> pd.DataFrame:
    setup, params = analysis.setup, analysis.fit.params
    if kind not in setup.family.ratios:
        instead = " or ".join(f"{other}_ratios()" for other in setup.family.ratios) or "params"
        raise NotImplementedError(f"{setup.name} has no constant {kind} ratios. Use {instead}.")
    k = len(setup.description.design)
    log_ratio, jacobian = params[:k], np.eye(len(params))[:k]
    if kind == "hazard":
        jacobian = np.column_stack([-params[k] * np.eye(k), -params[:k]])
        log_ratio = -params[k] * params[:k]
    error = Wald(analysis).errors(jacobian)
    reach = critical_value(alpha, analysis.fit.degrees_of_freedom(jacobian)) * error
    with np.errstate(over="ignore"):
        lower, estimate, upper = (np.exp(log_ratio + s * reach) for s in (-1, 0, 1))
    table = {"estimate": estimate, "std_err": estimate * error, "lower": lower, "upper": upper}
    return pd.DataFrame(table, setup.description.names[:k])
