"""The parametric bootstrap, which removes the bias that the MPL leaves."""

from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelmpl._arrays import Array
from panelmpl._errors import EstimationError, warn
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.bootstrap.replicates import Replicates
from panelmpl._inference.reference import critical_value
from panelmpl._layout.layout import Layout
from panelmpl._parallel import run_batches


class Bootstrap:
    """Replicates, and the corrected estimates and errors that follow from them.

    They are drawn from the model, so any `sandwich` errors of the fit are a floor for theirs.
    """

    is_robust = False
    _df: Array | float = np.inf

    def __init__(
        self,
        original: pd.Series,
        replicates: pd.DataFrame,
        failures: dict[str, int],
        inflation: Array,
        sandwich: tuple[Array, Array] | None,
    ) -> None:
        self.replicates, self.failures = replicates, failures
        self.n_failed = sum(failures.values())
        self.nrep = len(replicates) + self.n_failed
        finite = replicates.loc[:, np.isfinite(replicates).all() & np.isfinite(original)]
        self.bias = (finite.mean() - original).reindex(original.index)
        self.params = original - self.bias
        self.bse = finite.std().reindex(original.index)
        if sandwich is not None:
            errors, self._df = sandwich
            self.bse, self.is_robust = self.bse.mask(self.bse < errors, errors), True
        self.bse *= inflation

    def conf_int(self, alpha: float) -> pd.DataFrame:
        # The bias and the error are themselves estimated from the replicates.
        count = len(self.replicates)
        reach = (
            critical_value(alpha, np.minimum(count - 1, self._df))
            * self.bse
            * np.sqrt(1 + 1 / count)
        )
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})


def run_bootstrap(
    analysis: Analysis,
    find_layout: Callable[[], Layout],
    nrep: int,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> Bootstrap:
    """`find_layout` can be pickled, as a layout cannot, so workers get that instead."""
    analysis.require_convergence("parametric bootstrap")
    if analysis.description.second_set is not None:
        raise ValueError(
            "The bootstrap cannot draw absorbed effects. Use a factor, such as C(year)."
        )
    if analysis.setup.layout.as_repeats:
        raise ValueError(
            "The bootstrap draws each cluster once. Use repeated clusters in place of "
            "frequency weights."
        )
    plan = Replicates.around(analysis, find_layout, seed, nrep)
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
    original = pd.Series(analysis.fit.reported, analysis.description.names)
    replicates = pd.DataFrame(list(estimates.values()), list(estimates), original.index)
    sandwich = (analysis.fit.bse, analysis.df_inference) if analysis.is_robust else None
    return Bootstrap(original, replicates, dict(failures), plan.inflation(refits), sandwich)
