"""How the response model's estimates depend on what is assumed of the missing rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelmpl._engine.scan import FAR
from panelmpl._errors import EstimationError, listing, warn
from panelmpl._input.arguments import choice
from panelmpl._results.plots import figure_and_axes
from panelmpl._results.wald import critical_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from panelmpl._results.results import PanelResults

DEFAULT_GAMMA2 = (-np.inf, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0)


class SensitivityTable(pd.DataFrame):
    """A DataFrame with a row for each ``gamma2`` and ``term``, which can plot itself."""

    def plot(self, names: Any = None, ax: Any = None) -> Figure:
        """Draw each estimate and its interval against gamma2.

        Parameters
        ----------
        names : str or list of str, optional
            The terms to draw; by default all.
        ax : Axes or a list of them, optional
            One for each term.

        Returns
        -------
        matplotlib.figure.Figure
        """
        terms = list(self["term"].unique())
        names = (
            terms
            if names is None
            else [choice("name", str(n), terms) for n in np.atleast_1d(names)]
        )
        values = np.unique(self["gamma2"])
        finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        gap = max(np.ptp(finite) / 4, 1.0)
        ends = finite[0] - gap, finite[-1] + gap
        ticks = np.concatenate([finite[:: len(finite) // 10 + 1], values[np.isinf(values)]])
        figure, axes = figure_and_axes(ax, len(names))
        for name, panel in zip(names, axes, strict=True):
            rows = self[self["term"] == name].sort_values("gamma2")
            reach = [rows["estimate"] - rows["lower"], rows["upper"] - rows["estimate"]]
            panel.axhline(0, color="0.6", linewidth=0.8)
            panel.errorbar(rows["gamma2"].clip(*ends), rows["estimate"], reach, fmt="o", capsize=3)
            panel.set_xticks(np.clip(ticks, *ends), [f"{t:g}".replace("inf", "∞") for t in ticks])
            panel.set(xlabel="Log odds ratio of being missing, 1 against 0", ylabel=name)
        return figure


def sensitivity_table(results: PanelResults, gamma2: Any, alpha: float) -> SensitivityTable:
    model, options, description = results.model, results._fit.options, results._description
    values, z = np.atleast_1d(np.asarray(gamma2, dtype=float)), critical_value(alpha)
    if values.ndim != 1 or not len(values) or np.isnan(values).any():
        raise ValueError("gamma2 must be a list of numbers; -inf and inf are allowed.")
    k = len(description.design)
    estimate, error = np.full((2, len(values), k), np.nan)
    for row, value in enumerate(values):
        try:
            fit = model._estimate_holding(options, float(np.clip(value, -FAR, FAR)))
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
    return SensitivityTable(
        {
            "gamma2": values.repeat(k),
            "term": description.names[:k] * len(values),
            "estimate": estimate,
            "std_err": error,
            "lower": estimate - z * error,
            "upper": estimate + z * error,
            "pvalue": 2 * stats.norm.sf(np.abs(estimate / error)),
        }
    )
