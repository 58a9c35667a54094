"""The labelled estimates that every kind of inference starts from."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults

from panelmpl._arrays import Array
from panelmpl._fitting.fit import Fit
from panelmpl._fitting.layout import Description
from panelmpl._fitting.likelihood import Surface
from panelmpl._fitting.simulation_error import monte_carlo_errors
from panelmpl._input.arguments import choice

if TYPE_CHECKING:
    from panelmpl._models.base import PanelModel


class Estimates(LikelihoodModelResults):
    """Every member is read afresh from the record of the fit, so none can be spoiled."""

    use_t = False
    scale = 1.0

    def __init__(
        self,
        model: PanelModel,
        fit: Fit,
        surface: Surface | None = None,
        mc_errors: Array | None = None,
    ) -> None:
        self.model, self._fit = model, fit
        self._names = pd.Index(model._description.names)
        self._known_surface, self._mc_errors = surface, mc_errors

    @property
    def _description(self) -> Description:
        return self.model._description

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, self._names.copy(), copy=True)

    def _position(self, name: str) -> int:
        return self._description.names.index(choice("name", name, self._description.names))

    def _require_likelihood(self, wanted: str) -> None:
        if np.isnan(self._fit.llf):
            raise ValueError(
                "The conditional estimator for missing responses is not a likelihood, so it has "
                f"no {wanted}. Use Wald inference: wald_test(), t_test() or conf_int()."
            )

    @property
    def _surface(self) -> Surface:
        if self._known_surface is None:
            self._known_surface = Surface.rebuild(self.model._layout, self._fit)
        return self._known_surface

    @property
    def params(self) -> pd.Series:
        """The estimates. See `at_boundary` for infinite ones."""
        return self._labelled(self._fit.reported)

    @property
    def bse(self) -> pd.Series:
        """The standard errors; NaN for an estimate that is not finite."""
        return self._labelled(self._fit.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values from the normal distribution."""
        return self._labelled(2 * stats.norm.sf(np.abs(self.tvalues)))

    @property
    def mc_bse(self) -> pd.Series:
        """The standard deviation of each estimate over seeds; zero unless ``"mcmpl"``."""
        if self.method != "mcmpl":
            return self.bse * 0.0
        if not self.converged:
            return self.bse * np.nan
        if self._mc_errors is None:
            self._mc_errors = monte_carlo_errors(self.model._layout, self._fit, self._surface)
        return self._labelled(self._mc_errors)

    @property
    def at_boundary(self) -> list[str]:
        """The names of the parameters whose estimate is -inf or inf."""
        return [self._description.names[k] for k in np.flatnonzero(np.isinf(self._fit.limits))]

    @property
    def method(self) -> str:
        """The method of the fit."""
        return self._fit.options.method

    @property
    def cov_type(self) -> str:
        """``"cluster"`` for sandwich errors, else ``"nonrobust"``."""
        return "cluster" if np.isnan(self._fit.llf) else self._fit.options.cov_type

    @property
    def converged(self) -> bool:
        """Whether every maximisation behind the estimates converged."""
        return bool(self._fit.converged)

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """``converged``, ``iterations``, and ``repaired_clusters`` (see the manual)."""
        return {
            "converged": self.converged,
            "iterations": self._fit.iterations,
            "repaired_clusters": self._fit.n_repaired,
        }

    @property
    def llf(self) -> float:
        """The maximised function. Two modified fits' values must not be subtracted."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion of the ML fit, counting the intercepts."""
        return -2 * self._fit.ml_llf + 2 * (self.df_model + self.n_groups)

    @property
    def bic(self) -> float:
        """Schwarz's criterion of the ML fit, counting the intercepts."""
        return -2 * self._fit.ml_llf + float(np.log(self.nobs)) * (self.df_model + self.n_groups)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._description.nobs

    @property
    def n_groups(self) -> int:
        """The number of clusters used."""
        return len(self._description.fitted)

    @property
    def df_model(self) -> int:
        """The number of parameters, intercepts apart."""
        return self.model.df_model

    @property
    def df_resid(self) -> int:
        """The rows used, less the parameters and the intercepts."""
        return self.model.df_resid

    @property
    def dropped(self) -> pd.DataFrame:
        """The ``rows`` and ``clusters`` left out, by reason."""
        dropped = self._description.dropped
        reasons = pd.Index(list(dropped), name="reason")
        return pd.DataFrame(list(dropped.values()), reasons, ["rows", "clusters"]).astype(int)

    @property
    def group_effects(self) -> pd.Series:
        """Each cluster's intercept at the estimates; infinite or NaN if it was dropped."""
        return pd.Series(
            self._fit.intercepts.values, self._description.labels, name="intercept", copy=True
        )

    def initialize(self, *args: Any, **kwargs: Any) -> None:
        """Not available: results do not change."""
        raise NotImplementedError(
            "Results cannot be re-initialised. Call fit() on the model instead."
        )
