"""What `bootstrap` returns."""

import pandas as pd

from panelmpl._inference.bootstrap import Bootstrap
from panelmpl._reports.report import Displayed, Report
from panelmpl._reports.summary import bootstrap_report


class BootstrapResults(Displayed):
    """Bias-corrected estimates from a parametric bootstrap.

    Attributes
    ----------
    params : Series
        The fit's estimates less `bias`.
    bias, bse : Series
        The replicates' mean error, and the standard error of `params`. They are NaN for a
        parameter that is infinite in the fit or in any replicate.
    replicates : DataFrame
        The estimates of each replicate that succeeded.
    nrep, n_failed : int
        The replicates run, and those that gave no estimate.
    failures : dict
        The number of failures by cause.
    """

    def __init__(self, bootstrap: Bootstrap) -> None:
        self._bootstrap = bootstrap
        self.params, self.bias, self.bse = bootstrap.params, bootstrap.bias, bootstrap.bse
        self.replicates, self.failures = bootstrap.replicates, bootstrap.failures
        self.nrep, self.n_failed = bootstrap.nrep, bootstrap.n_failed

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals around the bias-corrected estimates.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower and upper ends, in the columns 0 and 1.
        """
        return self._bootstrap.conf_int(alpha)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the fit's odds ratios, each corrected on its own log scale.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``std_err``, ``lower`` and ``upper``.
        """
        return self._bootstrap.ratios("odds", alpha)

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the fit's rate ratios, each corrected on its own log scale.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``std_err``, ``lower`` and ``upper``.
        """
        return self._bootstrap.ratios("rate", alpha)

    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the fit's time ratios, each corrected on its own log scale.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``std_err``, ``lower`` and ``upper``.
        """
        return self._bootstrap.ratios("time", alpha)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the fit's hazard ratios, each corrected on its own log scale.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``std_err``, ``lower`` and ``upper``.
        """
        return self._bootstrap.ratios("hazard", alpha)

    def summary(self, alpha: float = 0.05) -> Report:
        """Return a report of the estimates, intervals and failures.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return bootstrap_report(self._bootstrap, alpha)
