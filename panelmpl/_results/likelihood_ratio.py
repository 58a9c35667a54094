"""Likelihood-ratio inference, always within the one function that was fitted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from panelmpl._arrays import Array
from panelmpl._errors import EstimationError, warn
from panelmpl._input.arguments import choice
from panelmpl._results.constraints import independent, parse
from panelmpl._results.core import Estimates
from panelmpl._results.nesting import nesting_constraints
from panelmpl._results.slices import Slices
from panelmpl._results.wald import critical_value

_PROFILE_POINTS = 41
_PROFILE_DEPTH = 4.0


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """A likelihood-ratio test.

    Attributes
    ----------
    statistic : float
    df : int
    pvalue : float
    """

    statistic: float
    df: int
    pvalue: float


class LikelihoodRatioInference(Estimates):
    def _slices(self) -> Slices:
        self._require_likelihood("likelihood ratio")
        if not self.converged:
            raise ValueError(
                "The fit did not converge, so it has no likelihood ratio. Refit with a larger "
                "maxiter."
            )
        if self.cov_type == "cluster":
            warn(
                "Likelihood-ratio inference takes the model as correct and ignores "
                "cov_type='cluster'. Use Wald inference for robust results.",
                InvalidTestWarning,
            )
        return Slices(self.model._layout, self._fit, self._surface)

    def _test(self, slices: Slices, matrix: Array, values: Array) -> LikelihoodRatioTest:
        statistic = 2 * slices.drop(matrix, values)
        if np.isnan(statistic):
            raise EstimationError(
                "The fitted function has no maximum under these constraints: they are outside its "
                "range (a shape or sigma must be positive) or too far from the estimates. Use "
                "wald_test()."
            )
        return LikelihoodRatioTest(
            statistic, len(values), float(stats.chi2.sf(statistic, len(values)))
        )

    def lr_test(self, constraints: Any) -> LikelihoodRatioTest:
        """Test linear constraints by maximising the fitted function under them.

        Parameters
        ----------
        constraints : str, array_like or tuple
            As in `wald_test`, for example ``"treatment = 0"``.

        Returns
        -------
        LikelihoodRatioTest
            With ``statistic``, ``df`` and ``pvalue``.
        """
        slices = self._slices()
        matrix, values = parse(constraints, self._description.names)
        return self._test(slices, *independent(matrix @ slices.layout.to_params, values))

    def compare_lr_test(self, restricted: Estimates) -> tuple[float, float, int]:
        """Test a smaller model against this one.

        The smaller fit only supplies the constraints. Its own `llf` has another
        adjustment, so it is not used.

        Parameters
        ----------
        restricted : PanelResults
            A fit of a nested model of the same class, on the same rows.

        Returns
        -------
        statistic : float
        pvalue : float
        df : int
        """
        slices = self._slices()
        if not hasattr(restricted, "model"):
            raise TypeError(
                "restricted must be the results of a fit. For constraints, use lr_test()."
            )
        test = self._test(slices, *nesting_constraints(self.model, restricted.model))
        return test.statistic, test.pvalue, test.df

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"wald", "lr"}
            A likelihood-ratio interval may have an infinite end. A Wald interval is NaN
            for an infinite estimate.

        Returns
        -------
        DataFrame
            The lower and upper ends, in the columns 0 and 1.
        """
        z, names = critical_value(alpha), self._names.copy()
        if choice("method", method, ["wald", "lr"]) == "wald":
            return pd.DataFrame(self._fit.params[:, None] + np.outer(self._fit.bse, [-z, z]), names)
        slices = self._slices()
        return pd.DataFrame([slices.interval(k, z**2 / 2) for k in range(len(names))], names)

    def profile(self, name: str, values: Any = None) -> pd.DataFrame:
        """Maximise the fitted function with one parameter held at each of some values.

        Parameters
        ----------
        name : str
            The parameter.
        values : array_like, optional
            By default, a grid over which the function falls by about 4.

        Returns
        -------
        DataFrame
            The columns `name` and ``relative_loglike``, which is 0 at the estimate and NaN
            where there is no maximum.
        """
        slices, position = self._slices(), self._position(name)
        if values is None:
            low, high = slices.interval(position, _PROFILE_DEPTH)
            known = [v for v in (low, self._fit.reported[position], high) if np.isfinite(v)] or [
                0.0
            ]
            reach = 8 * slices.unit(position)
            values = np.linspace(
                low if np.isfinite(low) else known[0] - reach,
                high if np.isfinite(high) else known[-1] + reach,
                _PROFILE_POINTS,
            )
        values = np.atleast_1d(np.asarray(values, dtype=float))
        if not np.isfinite(values).all():
            raise ValueError("values must be finite. Put large numbers in place of infinite ones.")
        return pd.DataFrame(
            {name: values, "relative_loglike": [-slices.drop_at(position, v) for v in values]}
        )
