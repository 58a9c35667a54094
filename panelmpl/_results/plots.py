"""The figures of the results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from panelmpl._inference.analysis import Analysis
from panelmpl._reports import comparison, estimate_plots, plots, trial_plots
from panelmpl._results.estimates import Estimates, analysis_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plots(Estimates):
    def _beside(self, compare: Any) -> list[Analysis]:
        """Return this fit, then the others. A method's name stands for this model's fit by it."""
        options = self._analysis.fit.options
        others = (
            [] if compare is None else compare if isinstance(compare, list | tuple) else [compare]
        )
        fits = [
            self.model.fit(o, options.R, options.seed) if isinstance(o, str) else o for o in others
        ]
        return [analysis_of(fit, "compare") for fit in [self, *fits]]

    def plot_coefficients(
        self, terms: Any = None, compare: Any = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Figure:
        """Draw a forest plot of the estimates, with their Wald intervals.

        Parameters
        ----------
        terms : str or list of str, optional
            Parameters, or terms of the formula; by default all the slopes.
        compare : PanelResults, str, or a list or dict of them, optional
            Other fits to draw, or methods by which to fit this model. A dict's keys label them,
            and it may hold this fit too.
        alpha : float
            One minus the level of the intervals.
        ax : Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
            On a log scale of odds, rate, time or hazard ratios, if all the fits have one of those
            for all the terms.
        """
        labels = list(map(str, compare)) if isinstance(compare, Mapping) else []
        fits = self._beside(list(compare.values()) if labels else compare)
        if any(fit is fits[0] for fit in fits[1:]):
            fits = fits[1:]
        labels = comparison.distinct_labels(fits)[: len(fits) - len(labels)] + labels
        return estimate_plots.plot_coefficients(
            dict(zip(labels, fits, strict=True)), terms, alpha, ax
        )

    def plot_event_study(self, *, alpha: float = 0.05, ax: Any = None) -> Figure:
        """Draw the coefficients of the formula's ``event()`` by period, with Wald intervals.

        The title has the joint Wald test that those before the treatment are zero. An interaction
        with the term is drawn as a further path, and is in that test too.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        ax : Axes or a list of them, optional
            One for each ``event()``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return estimate_plots.plot_event_study(self._analysis, alpha, ax)

    def plot_profile(
        self, names: Any = None, compare: Any = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Figure:
        """Draw relative log-likelihoods, with their likelihood-ratio intervals.

        Parameters
        ----------
        names : str or list of str, optional
            The parameters; by default those of the response model.
        compare : PanelResults, str or a list of them, optional
            Other fits to draw, or methods by which to fit this model.
        alpha : float
            One minus the level of the intervals.
        ax : Axes or a list of them, optional
            One for each parameter.

        Returns
        -------
        matplotlib.figure.Figure
        """
        description = self._analysis.description
        if names is None:
            names = description.names[description.of_interest]
        names = [names] if isinstance(names, str) else list(names)
        if not names:
            raise ValueError("names is empty. Name some, or leave it out for the response model's.")
        return plots.plot_profiles(self._beside(compare), names, alpha, ax)

    def plot_survival(
        self,
        exog: Any = None,
        *,
        by: Any = None,
        groups: Any = None,
        times: Any = None,
        alpha: float | None = 0.05,
        ax: Any = None,
    ) -> Figure:
        """Draw fitted survival curves, over the numbers at risk.

        Parameters
        ----------
        exog : DataFrame, optional
            Rows to draw a curve for, as in `survival_curves`. By default the curves of the model's
            own rows are averaged, by the first covariate if it is a factor or has up to
            four values.
        by : str or array_like, optional
            A column such as the arm. The corrected average of each of its values is drawn over
            the Kaplan-Meier curve, of the first event if events recur.
        groups : optional
            As in `predict`.
        times : array_like, optional
            The grid; by default from zero to the longest time.
        alpha : float or None
            One minus the level of the bands for `exog` or `by`; None for no bands.
        ax : Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.plot_survival(self._analysis, exog, groups, by, times, alpha, ax)

    def plot_missing(self, by: Any = None, *, ax: Any = None) -> Figure:
        """Draw the patterns of attended and missed visits, a line for each subject.

        Parameters
        ----------
        by : str or array_like, optional
            A column that is constant within clusters, such as the arm.
        ax : Axes or a list of them, optional
            One for each level of `by`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return trial_plots.plot_missing(self._analysis, by, ax)
