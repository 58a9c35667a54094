"""The parametric bootstrap, which removes the bias that the MPL leaves."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, InvalidTestWarning

from panelmpl._arrays import Array
from panelmpl._errors import EstimationError, warn
from panelmpl._fitting.replicates import Replicates
from panelmpl._input.arguments import significance
from panelmpl._parallel import run_batches
from panelmpl._results.tables import Report, Table, number

if TYPE_CHECKING:
    from panelmpl._results.results import PanelResults


class BootstrapResults:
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

    def __init__(
        self,
        original: pd.Series,
        replicates: pd.DataFrame,
        failures: dict[str, int],
        inflation: Array,
    ) -> None:
        self.replicates, self.failures = replicates, failures
        self.n_failed = sum(failures.values())
        self.nrep = len(replicates) + self.n_failed
        finite = replicates.loc[:, np.isfinite(replicates).all() & np.isfinite(original)]
        self.bias = (finite.mean() - original).reindex(original.index)
        self.params = original - self.bias
        self.bse = finite.std().reindex(original.index) * inflation

    def _error_and_df(self) -> tuple[pd.Series, int]:
        # The bias and the error are themselves estimated from the replicates.
        count = len(self.replicates)
        return self.bse * np.sqrt(1 + 1 / count), count - 1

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
        error, df = self._error_and_df()
        reach = stats.t.isf(significance(alpha) / 2, df) * error
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def summary(self, alpha: float = 0.05) -> Report:
        """Return a report of the estimates, intervals and failures.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        ends = self.conf_int(alpha)
        header = ["", "coef", "bias", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        columns = pd.concat([self.params, self.bias, self.bse, ends], axis=1)
        rows = [[str(name), *map(number, row)] for name, row in columns.iterrows()]
        notes = ["coef is the fit's estimate less the bias seen in samples drawn from the fit."]
        notes += [f"{count} replicates failed: {cause}" for cause, count in self.failures.items()]
        if self.bse.isna().any():
            names = ", ".join(self.bse.index[self.bse.isna()])
            notes.append(f"No correction for {names}: not finite in the fit or in some replicates.")
        facts = [("Replicates", str(self.nrep)), ("Failed", str(self.n_failed))]
        return Report("Parametric bootstrap", facts, [Table(header, rows)], notes)


def run_bootstrap(
    results: PanelResults, nrep: int, seed: int, n_jobs: int | None, progress: bool
) -> BootstrapResults:
    results._require_likelihood("parametric bootstrap")
    if not results.converged:
        raise ValueError(
            "The fit did not converge, so there is no model to draw from. Refit with a larger "
            "maxiter."
        )
    if results.cov_type == "cluster":
        warn(
            "The parametric bootstrap takes the model as correct and ignores cov_type='cluster'.",
            InvalidTestWarning,
        )
    results.model._data()
    plan = Replicates(results.model, results._fit, seed, nrep)
    batches = run_batches(plan.run, plan.numbers, n_jobs, progress, "bootstrap")
    outcomes = [outcome for batch in batches for outcome in batch]
    failures = Counter(outcome for outcome in outcomes[:nrep] if isinstance(outcome, str))
    refits = {k: outcome for k, outcome in enumerate(outcomes) if not isinstance(outcome, str)}
    estimates = {k: refit for k, refit in refits.items() if k < nrep}
    if failures:
        cause = failures.most_common(1)[0][0]
        message = (
            f"{failures.total()} of {nrep} bootstrap replicates failed, most often thus: {cause}"
        )
        if len(estimates) < 2:
            raise EstimationError(message)
        warn(f"{message} The rest may misjudge the bias; see .failures.", ConvergenceWarning)
    replicates = pd.DataFrame(list(estimates.values()), list(estimates), results.params.index)
    return BootstrapResults(results.params, replicates, dict(failures), plan.inflation(refits))
