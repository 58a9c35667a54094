"""Responses that depend on their own value in the period before."""

from panelmpl._families.base import Family
from panelmpl._families.dynamic import AutoRegression, DynamicBinary
from panelmpl._families.links import Logit, Probit
from panelmpl._input.sample import Needs
from panelmpl._models.base import PanelModel


class DynamicPanelLogit(PanelModel):
    """Logit with an intercept per cluster and the last period's response as a covariate.

    Parameters
    ----------
    endog, exog, groups, offset, missing
        As for `PanelLogit`. Leave the lag out: the model builds it.
    time : array_like
        Each row's period: whole numbers that step by one, dates, pandas periods or an
        ordered categorical.

    Notes
    -----
    P(y = 1) = expit(intercept + x'beta + rho * lag), with rho named ``lag_<response>``.
    A gap in time or a missing response starts a new spell, and the first row of each
    spell is conditioned on.
    """

    _needs = Needs("binary", ("time",))

    def _family(self) -> Family:
        return DynamicBinary(Logit)


class DynamicPanelProbit(PanelModel):
    """Probit with an intercept per cluster and the last period's response as a covariate.

    Parameters
    ----------
    endog, exog, groups, time, offset, missing
        As for `DynamicPanelLogit`.
    """

    _needs = Needs("binary", ("time",))

    def _family(self) -> Family:
        return DynamicBinary(Probit)


class PanelAR1(PanelModel):
    """Normal autoregression with an intercept per cluster; it need not be stationary.

    Parameters
    ----------
    endog : array_like
        The numeric response.
    exog, groups, time, offset, missing
        As for `DynamicPanelLogit`; `exog` may be None.

    Notes
    -----
    y = intercept + x'beta + rho * lag + sigma * error, with rho named ``lag_<response>``.
    The modified likelihood is unbounded, so the estimate is its local maximum next to the
    ML estimate. If it has none, `fit` raises `EstimationError`.
    """

    _needs = Needs("real", ("time",))

    def _family(self) -> Family:
        return AutoRegression()
