"""Odds, rate, time and hazard ratios."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.reference import critical_value
from panelmpl._inference.wald import Wald


def ratios(analysis: Analysis, kind: str, alpha: float) -> pd.DataFrame:
    setup, k = analysis.setup, analysis.description.n_slopes
    require_kind(kind, setup.family.ratios, setup.name)
    error, df = errors_of_logs(analysis, kind)
    logs, names = (
        analysis.setup.family.log_ratios(analysis.fit.params, kind, k),
        setup.description.names[:k],
    )
    return ratio_table(logs, error, critical_value(alpha, df) * error, names).iloc[
        setup.description.shown
    ]


def require_kind(kind: str, available: Collection[str], subject: str) -> None:
    if kind not in available:
        instead = " or ".join(f"{other}_ratios()" for other in available) or "params"
        raise NotImplementedError(f"{subject} has no constant {kind} ratios. Use {instead}.")


def errors_of_logs(analysis: Analysis, kind: str) -> tuple[Array, Array]:
    """Return them with their degrees of freedom."""
    jacobian = analysis.setup.family.log_ratio_jacobian(
        analysis.fit.params, kind, analysis.description.n_slopes
    )
    return Wald(analysis).errors(jacobian), analysis.fit.degrees_of_freedom(jacobian)


def ratio_table(logs: Array, error: Array, reach: Array, names: Sequence[str]) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        lower, estimate, upper = (np.exp(logs + s * reach) for s in (-1, 0, 1))
    table = {"estimate": estimate, "std_err": estimate * error, "lower": lower, "upper": upper}
    return pd.DataFrame(table, names)
