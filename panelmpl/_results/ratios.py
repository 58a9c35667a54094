"""Odds, rate, time and hazard ratios."""

import pandas as pd

from panelmpl._inference.ratios import ratios
from panelmpl._results.estimates import Estimates


class Ratios(Estimates):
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
        return ratios(self._analysis, "odds", alpha)

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return exp(beta) of a model for counts: the factors by which the mean changes.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            As for `odds_ratios`.
        """
        return ratios(self._analysis, "rate", alpha)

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
        return ratios(self._analysis, "time", alpha)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return exp(beta) of a Cox model, or exp(-shape * beta) of a Weibull one.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            As for `odds_ratios`.
        """
        return ratios(self._analysis, "hazard", alpha)
