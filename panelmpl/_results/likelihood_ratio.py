"""The likelihood-ratio inference of the results."""

from functools import partial
from typing import Any

import pandas as pd

from panelmpl._inference.analysis import Analysis
from panelmpl._inference.likelihood_ratio import LikelihoodRatios, LikelihoodRatioTest
from panelmpl._inference.nesting import nesting_constraints
from panelmpl._inference.statistics import PLAIN
from panelmpl._inference.wald import coefficients
from panelmpl._input.arguments import choice, significance
from panelmpl._results.estimates import Estimates, analysis_of


class Comparison(tuple[float, float, int]):
    """The statistic, p-value and degrees of freedom. `kind` says what the statistic is."""

    kind = PLAIN

    def __repr__(self) -> str:
        return super().__repr__() + f"  # {self.kind}" * (self.kind != PLAIN)


def _named(table: pd.DataFrame, ratios: LikelihoodRatios) -> pd.DataFrame:
    """Any but a plain likelihood ratio is named above the table."""
    table.attrs["kind"] = ratios.kind
    table.columns.name = None if ratios.kind == PLAIN else ratios.kind
    return table


def _intervals(alpha: float, analysis: Analysis) -> pd.DataFrame:
    ratios, description = LikelihoodRatios(analysis), analysis.description
    names = description.names[description.shown]
    return _named(
        pd.DataFrame([ratios.interval(description.position(name), alpha) for name in names], names),
        ratios,
    )


def _profile(name: str, values: Any, analysis: Analysis) -> pd.DataFrame:
    ratios = LikelihoodRatios(analysis)
    values, heights = ratios.profile(analysis.description.position(name), values)
    return _named(pd.DataFrame({name: values, "relative_loglike": heights}), ratios)


class LikelihoodRatioInference(Estimates):
    def lr_test(self, constraints: Any) -> LikelihoodRatioTest:
        """Test linear constraints by maximising the fitted function under them.

        Under sandwich errors the ratio is scaled so that it keeps its law. ``"orthogonal"``
        maximises nothing, and gives the robust score statistic of its equations, which has the
        same law. So it is in `compare_lr_test`, `conf_int` and `profile`.

        Parameters
        ----------
        constraints : str, array_like or tuple
            As in `wald_test`, for example ``"treatment = 0"``.

        Returns
        -------
        LikelihoodRatioTest
            With ``statistic``, ``df``, ``pvalue``, and the ``kind`` of statistic.
        """
        return self._analysis.run(lambda own: LikelihoodRatios(own).test(constraints))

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
        ratios = LikelihoodRatios(self._analysis)
        smaller = analysis_of(restricted, "restricted")
        held = nesting_constraints(self._analysis.setup, smaller.setup)
        test = ratios.test_in_engine_units(*held)
        comparison = Comparison((test.statistic, test.pvalue, test.df))
        comparison.kind = test.kind
        return comparison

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
        alpha, description = significance(alpha), self._analysis.description
        if choice("method", method, ["wald", "lr"]) == "wald":
            ends = coefficients(self._analysis, alpha)[["lower", "upper"]].iloc[description.shown]
            return ends.set_axis(range(2), axis=1)
        return self._analysis.run(partial(_intervals, alpha))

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
            The columns `name` and ``relative_loglike``, which is minus half the statistic of
            `lr_test`: 0 at the estimate, and NaN where there is no maximum.
        """
        return self._analysis.run(partial(_profile, name, values))
