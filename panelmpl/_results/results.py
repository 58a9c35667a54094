"""The results that `fit` returns."""

from __future__ import annotations

import pickle
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from panelmpl import _saving
from panelmpl._checks.proportional_hazards import SlopesInTime
from panelmpl._inference.bootstrap import run_bootstrap
from panelmpl._inference.effects.partial_effects import (
    AveragedEffects,
    EffectOptions,
    partial_effects,
    with_errors,
)
from panelmpl._inference.means.cells import MeanOptions, mean_table
from panelmpl._inference.means.curves import SurvivalCurves
from panelmpl._inference.prediction import Prediction, Predictor, predict_with_errors
from panelmpl._inference.sensitivity import DEFAULT_GAMMA2, sensitivity_table
from panelmpl._input.arguments import choice, seed_from, whole_number
from panelmpl._layout.layout import Layout
from panelmpl._reports import summary
from panelmpl._reports.comparison import heading
from panelmpl._reports.report import Displayed, FrameReport, Report
from panelmpl._results.bootstrap import BootstrapResults
from panelmpl._results.likelihood_ratio import LikelihoodRatioInference
from panelmpl._results.means import Means, recipe_of
from panelmpl._results.partial_effects import PartialEffects, RowEffects
from panelmpl._results.plots import Plots
from panelmpl._results.ratios import Ratios
from panelmpl._results.sensitivity import SensitivityTable
from panelmpl._results.wald import WaldInference
from panelmpl._saving.files import load, replace_file


def _residual(name: str, doc: str) -> property:
    def read(self: PanelResults) -> pd.Series:
        setup = self._analysis.setup
        # Other packages probe for residuals with hasattr, which only AttributeError answers.
        try:
            setup.require_data()
        except ValueError as error:
            raise AttributeError(f"There are no residuals. {error}") from None
        residuals = Predictor.of(self._analysis).residuals()
        if name not in residuals:
            raise AttributeError(
                f"{setup.name} has no {name}. Its residuals: {', '.join(residuals) or 'none'}."
            )
        return residuals[name]

    return property(read, doc=doc)


def _layout_of(model: Any, has_dummies: bool) -> Layout:
    setup = _saving.state_of(model).setup
    return (setup.with_dummies() if has_dummies else setup).layout


class PanelResults(
    Ratios, WaldInference, LikelihoodRatioInference, Plots, Displayed, ResultsWrapper
):
    """The outcome of `fit`, labelled with pandas.

    Row-wise outputs have a value for every input row, in the input's order. It is NaN
    where the row lacks what is needed.

    Attributes
    ----------
    model
        The model that was fitted.
    """

    # Table packages know statsmodels results by the base ResultsWrapper. Here it wraps nothing.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    resid = _residual("resid", "The AR(1) response less its fitted mean.")
    resid_response = _residual("resid_response", "The response less its fitted mean.")
    resid_pearson = _residual("resid_pearson", "`resid_response` over its standard deviation.")
    resid_dev = _residual("resid_dev", "Deviance residuals of a binary, count or survival model.")
    resid_coxsnell = _residual("resid_coxsnell", "The fitted cumulative hazard within each row.")
    resid_martingale = _residual("resid_martingale", "The event indicator less `resid_coxsnell`.")

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The same as ``predict()``."""
        return self.predict()

    def predict(
        self, exog: Any = None, which: str | None = None, **rows: Any
    ) -> pd.Series | pd.DataFrame:
        """Predict for the model's own rows, or for new rows of its clusters.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows, with the columns that the model was given.
        which : str, optional
            Binary models: ``"mean"`` (the probability), ``"linear"`` and, with
            a missingness model, ``"missing"``. Counts: ``"mean"`` and ``"linear"``. Ordered
            models: ``"prob"``, ``"cumprob"`` and ``"linear"``. Survival models: ``"median"``,
            ``"mean"``, ``"linear"``, ``"survival"`` and ``"hazard"``. `StratCox`: ``"linear"``
            and its exponential ``"risk"``, relative to the stratum's mean covariates. The first
            is the default.
        **rows
            ``groups``, ``absorb``, ``slopes``, ``time``, ``offset`` and ``exposure`` for new rows
            that lack those columns, and ``times`` for survival and hazard. Each is a column name,
            one value, or one for each row.

        Returns
        -------
        Series, or a DataFrame with a column for each category
            NaN, with a warning, for a cluster that the model has not seen.
        """
        return Predictor.of(self._analysis).predict(exog, which, **rows)

    def get_prediction(self, exog: Any = None, which: str | None = None, **rows: Any) -> Prediction:
        """Predict with errors that include the uncertainty of the cluster's intercept.

        Parameters
        ----------
        exog, which, **rows
            As for `predict`.

        Returns
        -------
        Prediction
            With ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``. A dropped
            cluster has no interval.
        """
        return predict_with_errors(self._analysis, exog, which, **rows)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        dummy: Any = True,
        *,
        atexog: Any = None,
        by: Any = None,
    ) -> PartialEffects | RowEffects:
        """Return the partial effects on the mean, or on each category's probability.

        They are averaged over all rows and over the clusters' intercepts. A variable's effect
        runs through all its terms, so an interaction has no row of its own. In a dynamic model
        an effect is that within one period, and each lag has one. That of ``event()`` or ``att()``
        is on the treated: it is averaged over their rows, and over those of each period.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            Leave the covariates as observed, or put those that vary within clusters at their
            means, medians or zero. ``"all"`` gives each row's effects, without errors.
        method : {"dydx"}
        dummy : bool
            Treat a 0/1 covariate as a discrete change. Factors always are.
        atexog : dict, optional
            Values at which to hold some covariates, by name or by position among `params`.
        by : str or array_like, optional
            A column within whose values to average. It may vary within clusters.

        Returns
        -------
        PartialEffects
            With ``margeff``, ``margeff_se``, ``margeff_cov``, ``conf_int()`` and ``summary()``.
            They are indexed by any value of `by`, then any category, then the covariate.
        """
        choice("at", at, ["overall", "mean", "median", "zero", "all"])
        choice("method", method, ["dydx"])
        if isinstance(dummy, Mapping) and atexog is None:  # That is its place in statsmodels.
            dummy, atexog = True, dummy
        analysis, request = self._analysis, EffectOptions(at, atexog, bool(dummy), by)
        if at == "all":
            analysis.setup.require_data()
            return RowEffects(AveragedEffects(analysis, request).by_row())
        averages = analysis.run(partial(partial_effects, request))
        return PartialEffects(*with_errors(averages, analysis.fit), heading(analysis))

    def get_means(
        self, atexog: Any = None, by: Any = None, which: str | None = None, times: Any = None
    ) -> Means:
        """Return average predictions, such as each arm's risk at each visit, or its survival.

        They are averaged over all the subjects, those who left included, and over their intercepts.

        Parameters
        ----------
        atexog : dict, optional
            Covariates to set in every row, each to a value or to each of a list in turn, as in
            ``{"arm": [0, 1]}``. The means are then standardised over the same subjects. One that is
            constant within clusters can be set only if the formula gives it no effect at baseline.
        by : str, array_like or a list of them, optional
            Columns within whose values to average, as in ``["arm", "visit"]``.
        which : str, optional
            As in `predict`. For survival models the default is ``"survival"``, and ``"rmst"`` is
            the restricted mean: the mean time survived, up to each of the `times`.
        times : array_like, optional
            For ``"survival"``, ``"rmst"`` and ``"hazard"``; by default a grid over the follow-up.

        Returns
        -------
        Means
            With ``summary_frame()``, ``summary()``, ``plot()`` and ``contrast(name, ratio=False)``.
            The cells run by `atexog`, then `by`, and then by time or category.

        Warns
        -----
        ValueWarning
            If a cell is NaN, since no such row has a response or is followed for so long.
        """
        request = MeanOptions(atexog, by, which, times)
        return Means(
            self._analysis.run(partial(mean_table, request)), request, heading(self._analysis)
        )

    def sensitivity(
        self,
        gamma2: Any = DEFAULT_GAMMA2,
        alpha: float = 0.05,
        by: Any = None,
        *,
        contrast: Means | None = None,
    ) -> SensitivityTable:
        """Refit a model for missing responses with gamma2 held at each of some values.

        Parameters
        ----------
        gamma2 : array_like
            Log odds ratios of being missing, for a 1 against a 0. Zero is missing
            completely at random, or dropout at random. -inf and inf are allowed.
        alpha : float
            One minus the level of the Wald intervals.
        by : str or array_like, optional
            A column that is constant within clusters, such as the arm. Each of its levels gets
            a gamma2 of its own, in a column ``gamma2_<level>``, and every combination is fitted.
        contrast : Means, optional
            A contrast from `get_means` to follow in place of the slopes. Each cell is a ``term``.

        Returns
        -------
        DataFrame
            The columns ``gamma2``, ``term``, ``estimate``, ``std_err``, ``lower``, ``upper``
            and ``pvalue``. Its ``plot(names=None, ax=None)`` returns a figure.
        """
        if isinstance(alpha, str) and by is None:
            alpha, by = 0.05, alpha
        table = sensitivity_table(
            self._analysis, gamma2, alpha, by, None if contrast is None else recipe_of(contrast)
        )
        return SensitivityTable(table).__finalize__(table)

    def bootstrap(
        self,
        nrep: int = 200,
        rng: Any = 0,
        n_jobs: int | None = None,
        *,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Refit samples drawn from this fit, to measure and remove its remaining bias.

        Parameters
        ----------
        nrep : int
            The number of samples.
        rng : int, numpy.random.Generator or None
        n_jobs : int, optional
            As in joblib. The answer does not depend on it.
        progress : bool, optional
            Whether to show a progress bar. By default it does in a terminal, as in ``fit``.

        Returns
        -------
        BootstrapResults
            With bias-corrected ``params``, ``bse``, ``conf_int()``, ratios and ``summary()``.
        """
        nrep = whole_number("nrep", nrep, least=2)
        has_dummies = not self._analysis.description.joint_sets
        find_layout = partial(_layout_of, self.model, has_dummies)
        return BootstrapResults(
            run_bootstrap(self._analysis, find_layout, nrep, seed_from(rng), n_jobs, progress)
        )

    def diagnose(self) -> pd.DataFrame:
        """List every check that applies to this fit, whether it was passed or not.

        Returns
        -------
        DataFrame
            A row for each ``check``, with the ``term`` that it bears on most, its ``pvalue``, and
            the ``shift``: how far the fault would move an estimate, in standard errors. Those are
            empty where a check has none. ``remedy`` is empty if the check was passed.

        Notes
        -----
        Real data never meet an assumption exactly, so a small p-value alone fails no check. The
        departure must also be large enough to matter.
        """
        return pd.DataFrame(map(asdict, self._analysis.diagnoses()))

    def test_proportional_hazards(self) -> pd.DataFrame:
        """Test that the hazard ratios of `StratCox` are constant in time, as R's ``cox.zph`` does.

        Returns
        -------
        DataFrame
            The ``statistic``, its ``df`` and its ``pvalue``, for each term and then ``"global"``.

        Notes
        -----
        This is the score test of a slope in the Kaplan-Meier share of failures. With sampling
        weights the score's variance is the sandwich.
        """
        analysis = self._analysis
        if not analysis.setup.family.has_free_baseline:
            raise NotImplementedError(
                f"The test is for Cox's model, not {analysis.setup.name}. Fit StratCox for it."
            )
        analysis.require_convergence("test of proportional hazards")
        return analysis.run(lambda own: SlopesInTime(own.setup.layout, own.fit).table())

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """Return a report of the fit, with notes on how to read it.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the response and the parameters, and another title.
        alpha : float
            One minus the level of the Wald intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return summary.report(self._analysis, yname, xname, title, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> FrameReport:
        """Return `summary` in a form whose ``tables`` are data frames.

        Parameters
        ----------
        yname, xname, title, alpha
            As for `summary`.
        float_format : str, optional
            A format such as ``"%.3f"`` for the numbers in the coefficient table.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        return summary.frame_report(self._analysis, yname, xname, title, alpha, float_format)

    def survival_curves(
        self,
        exog: Any = None,
        times: Any = None,
        *,
        average: bool = False,
        groups: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the probability of surviving from time zero, on a grid of times.

        Parameters
        ----------
        exog : DataFrame, optional
            Rows as in `predict`; by default the model's own. A row that names no cluster is
            averaged over all the fitted ones, weighted by their subjects, and `corrected`.
        times : array_like, optional
            The grid; by default from zero to the longest time.
        average : bool
            Whether to average the rows' curves.
        groups : optional
            As in `predict`.
        alpha : float
            One minus the level of the average's pointwise band.

        Returns
        -------
        DataFrame
            A line for each time and a column for each row. With `average`, the columns are their
            ``mean``; that mean ``corrected`` for the error in the intercepts, which is the one to
            report; its ``std_err``; and a band from ``lower`` to ``upper``.

        Warns
        -----
        SpecificationWarning
            If the corrected average of the model's own rows departs from their Kaplan-Meier
            curve by more than chance.
        """
        curves = SurvivalCurves(self._analysis, times)
        return curves.average(exog, groups, alpha) if average else curves.of_rows(exog, groups)

    def remove_data(self) -> None:
        """Discard every row of the data. The model that was fitted keeps its own.

        Summaries, Wald inference, ratios and `predict` on new rows go on working. Cluster
        labels, intercepts and the levels of factors stay.
        """
        self._analysis = self._analysis.without_data()
        self.model = _saving.without_data(self.model)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results in a form that every later release can open.

        Parameters
        ----------
        fname : path or binary file
        remove_data : bool
            Leave the data out of the file. These results keep theirs.
        """
        saved = PanelResults(
            self.model, replace(self._analysis, known_mc_errors=self._analysis.mc_errors)
        )
        if remove_data:
            saved.remove_data()
        # Pickling first means that a failure cannot spoil an existing file.
        contents = pickle.dumps(saved, protocol=4)
        if hasattr(fname, "write"):
            fname.write(contents)
            return
        replace_file(fname, contents)

    @classmethod
    def load(cls, fname: Any) -> PanelResults:
        """Open saved results. They are pickles, so open only files that you trust.

        Parameters
        ----------
        fname : path or binary file

        Returns
        -------
        PanelResults
        """
        with nullcontext(fname) if hasattr(fname, "read") else open(fname, "rb") as file:
            results: PanelResults = load(file)
        return results

    def __repr__(self) -> str:
        return f"<{type(self.model).__name__} results, method={self.method!r}; see summary()>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _saving.open_results, (_saving.encode_results(self.model, self._analysis),)
