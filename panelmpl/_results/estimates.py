"""The labelled estimates and counts of a fit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from panelmpl._arrays import Array
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.effects.cells import cohort_effects
from panelmpl._inference.reference import pvalues
from panelmpl._input.effects import name_of
from panelmpl._reports import comparison, for_maketables


class Estimates(LikelihoodModelResults):
    """Every member is read afresh from the record of the fit, so none can be spoiled."""

    scale = 1.0

    def __init__(self, model: Any, analysis: Analysis) -> None:
        self.model, self._analysis = model, analysis

    @property
    def _names(self) -> list[str]:
        return self._analysis.description.names[self._analysis.description.shown]

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values[self._analysis.description.shown], self._names, copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates. See `at_boundary` for infinite ones."""
        return self._labelled(self._analysis.fit.reported)

    @property
    def bse(self) -> pd.Series:
        """The standard errors; NaN for an estimate that is not finite."""
        return self._labelled(self._analysis.fit.bse)

    @property
    def use_t(self) -> bool:
        """Whether any estimate's interval is from Student's t; see `df_inference`."""
        return bool(np.isfinite(self.df_inference).any())

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values, from Student's t on `df_inference`."""
        # This is what maketables asks for first.
        for_maketables.introduce(Estimates, analysis_of)
        return pd.Series(pvalues(self.tvalues, self.df_inference.to_numpy()), self._names)

    @property
    def df_inference(self) -> pd.Series:
        """Each estimate's degrees of freedom; infinite where intervals are normal.

        They are finite, and under 30, where a sandwich error rests on few groups: because there
        are few, or few are treated, or a few hold most of the information. That error is then
        corrected for the groups' leverage, as by Bell and McCaffrey.
        """
        return self._labelled(self._analysis.df_inference)

    @property
    def mc_bse(self) -> pd.Series:
        """The standard deviation of each estimate over seeds; zero if nothing was drawn."""
        return self._labelled(self._analysis.mc_errors)

    @property
    def at_boundary(self) -> list[str]:
        """The names of the parameters whose estimate is -inf or inf, or an ``alpha`` of zero."""
        fit = self._analysis.fit
        is_at_end = self._labelled(np.isinf(fit.limits) | fit.is_at_zero)
        return list(is_at_end.index[is_at_end])

    @property
    def method(self) -> str:
        """The method that gave the estimates, by a name that `fit` takes."""
        return self._analysis.estimator.name

    @property
    def cov_type(self) -> str:
        """``"cluster"`` for sandwich errors, else ``"nonrobust"``."""
        return "cluster" if self._analysis.is_robust else "nonrobust"

    @property
    def converged(self) -> bool:
        """Whether every maximisation behind the estimates converged."""
        return bool(self._analysis.fit.converged)

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """``converged``, ``iterations``, and ``repaired_clusters`` (see the manual)."""
        return {
            "converged": self.converged,
            "iterations": self._analysis.fit.iterations,
            "repaired_clusters": self._analysis.fit.n_repaired,
        }

    @property
    def llf(self) -> float:
        """The maximised function. Two modified fits' values must not be subtracted.

        ``"orthogonal"`` maximises none, and gives the profile log-likelihood at its estimates.
        """
        return self._analysis.fit.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion of the ML fit, counting the intercepts or their law."""
        return self._analysis.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion of the ML fit, counting the intercepts or their law."""
        return self._analysis.bic

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._analysis.fit.counts.n_rows

    @property
    def n_groups(self) -> int:
        """The number of clusters used."""
        return self._analysis.fit.counts.n_clusters

    @property
    def df_model(self) -> int:
        """The number of parameters, intercepts apart."""
        return len(self._names)

    @property
    def df_resid(self) -> int:
        """The rows used, less the parameters and the intercepts or their law."""
        return self._analysis.df_resid

    @property
    def dropped(self) -> pd.DataFrame:
        """The ``rows`` and ``clusters`` left out, by reason."""
        dropped = self._analysis.fit.counts.dropped
        reasons = pd.Index(list(dropped), name="reason")
        return pd.DataFrame(list(dropped.values()), reasons, ["rows", "clusters"]).astype(int)

    @property
    def group_effects(self) -> pd.Series | pd.DataFrame:
        """Each cluster's intercept at the estimates; infinite or NaN if it was dropped.

        After ``"orthogonal"`` or ``"integrated"`` it is a posterior mean. A multinomial has a
        column for each category, with its log odds against the first that the cluster shows.
        """
        if self._analysis.setup.family.has_free_baseline:
            raise AttributeError("Each stratum has a baseline hazard instead of an intercept.")
        description, values = self._analysis.description, self._analysis.fit.intercepts.values
        if self._analysis.setup.family.is_nominal:
            values = values.reshape(len(description.categories), -1)
            first = values[np.isfinite(values).argmax(axis=0), np.arange(values.shape[1])]
            return pd.DataFrame((values - first).T, description.labels, description.category_index)
        if description.further is not None and description.further.slopes:
            values = description.further.own_of(values)[0]
        labels = description.labels
        return pd.Series(values[: len(labels)], labels, name="intercept", copy=True)

    @property
    def group_slopes(self) -> pd.DataFrame:
        """Each cluster's own slopes, with a column for each covariate in `slopes`.

        A slope is infinite if it separates some of its cluster's rows, and NaN if they cannot
        show it. Absorbed sets may share a part of the slopes, which is then counted here.
        """
        description = self._analysis.description
        if (further := description.further) is None or not further.slopes:
            raise AttributeError("The clusters have no slopes of their own. Use slopes= for some.")
        own = further.own_of(self._analysis.fit.intercepts.values)
        return pd.DataFrame(own[1:].T, description.labels, further.slopes)

    @property
    def absorbed_effects(self) -> pd.Series:
        """The effect of each level of `absorb`; infinite or NaN if it was dropped.

        The first fitted level of each linked set of levels is zero. With several sets the index
        has the set and then the level, as in ``absorbed_effects["year"]``.
        """
        if (further := self._analysis.description.further) is None or not further.given_sets:
            raise AttributeError("This model absorbs no effects. Use absorb= to give it some.")
        if self._analysis.setup.family.is_nominal:
            raise AttributeError(
                "Each level has several effects. Use C() in the formula to see them."
            )
        pairs = list(zip(self._analysis.level_effects(), further.given_sets, strict=False))
        if len(pairs) == 1:
            return pd.Series(*pairs[0], name="effect", copy=True)
        sets = [pd.Series(own, labels.to_flat_index(), name="effect") for own, labels in pairs]
        return pd.concat(sets, keys=map(name_of, further.given_sets), names=["set", "level"])

    @property
    def cohort_effects(self) -> pd.DataFrame:
        """The effects of ``event()`` or ``att()`` by cohort and by period since its start.

        The columns are ``estimate``, ``std_err``, and the ``lower`` and ``upper`` ends of a 95%
        interval. A cell with no finite effect has NaN. With several terms, the index starts with
        the term.
        """
        return self._analysis.run(cohort_effects)

    @property
    def default_model_infos(self) -> dict[str, Callable[[Any], str]]:
        """The rows that statsmodels' ``summary_col`` puts under the estimates by default."""
        traits = comparison.traits(self._analysis)
        return {label: partial(_constant, value) for label, value in traits.items()}

    def initialize(self, *args: Any, **kwargs: Any) -> None:
        """Not available: results do not change."""
        raise NotImplementedError(
            "Results cannot be re-initialised. Call fit() on the model instead."
        )


def analysis_of(other: Any, argument: str) -> Analysis:
    if not isinstance(other, Estimates):
        raise TypeError(f"{argument} must be the results of a fit. For constraints, use lr_test().")
    return other._analysis  # noqa: SLF001


def _constant(value: str, results: Any) -> str:
    return value
