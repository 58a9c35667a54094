"""Odds, time and hazard ratios."""

import numpy as np
import pandas as pd

from panelmpl._results.wald import WaldInference, critical_value


class Ratios(WaldInference):
    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return exp(beta) of a logit: odds ratios within a cluster.

        Parameters
        ----------
        alpha : float
            One minus the level of the Wald intervals, which are taken on the log scale.

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``std_err``, ``lower`` and ``upper``.
        """
        return self._ratios("odds", alpha)

    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return exp(beta) of a survival model: the factors by which times stretch.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            As for `odds_ratios`.
        """
        return self._ratios("time", alpha)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return exp(-shape * beta) of a Weibull model, with the uncertainty of both.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            As for `odds_ratios`.
        """
        return self._ratios("hazard", alpha)

    def _ratios(self, kind: str, alpha: float) -> pd.DataFrame:
        if kind not in self.model._ratios:
            instead = " or ".join(f"{other}_ratios()" for other in self.model._ratios) or "params"
            raise NotImplementedError(
                f"{type(self.model).__name__} has no constant {kind} ratios. Use {instead}."
            )
        k, params = len(self._description.design), self._fit.params
        log_ratio, jacobian = params[:k], np.eye(len(params))[:k]
        if kind == "hazard":
            jacobian = np.column_stack([-params[k] * np.eye(k), -params[:k]])
            log_ratio = -params[k] * params[:k]
        error = np.sqrt(self.cov_params(jacobian).diagonal())
        with np.errstate(over="ignore"):
            lower, estimate, upper = (
                np.exp(log_ratio + s * critical_value(alpha) * error) for s in (-1, 0, 1)
            )
        table = {"estimate": estimate, "std_err": estimate * error, "lower": lower, "upper": upper}
        return pd.DataFrame(table, self._description.names[:k])
