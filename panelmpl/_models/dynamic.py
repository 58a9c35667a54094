"""Responses that depend on their own earlier values."""

from panelmpl._families.autoregression import AutoRegression
from panelmpl._families.base import Family
from panelmpl._families.binary.dynamic import DynamicBinary
from panelmpl._families.links import Logit, Probit
from panelmpl._input.sample import Needs
from panelmpl._models.base import PanelModel

# Each lag doubles the states of a binary chain.
MOST_BINARY_LAGS, MOST_NORMAL_LAGS = 4, 24
_BINARY = Needs("binary", ("lags",), MOST_BINARY_LAGS)


class DynamicPanelLogit(PanelModel):
    r"""Logit with an intercept per cluster and the last period's response as a covariate.

    Parameters
    ----------
    endog, exog, groups, feedback, weights, absorb, slopes, separation, offset, missing
        As for `PanelLogit`. Leave the lags out: the model builds them.
    time : array_like
        Each row's period: evenly spaced numbers or dates, pandas periods or an ordered
        categorical.
    lags : int
        How many earlier responses count: 1 by default, and at most 4.

    Notes
    -----
    .. math:: P(y_t = 1) = \operatorname{expit}(\lambda_i + x'\beta + \rho y_{t-1})

    The lag is named ``lag_<response>``, and further ones ``lag2_<response>`` and so on. A gap in
    time or a missing response starts a new spell, and the first `lags` rows of each spell are
    conditioned on.
    """

    _needs = _BINARY

    def _family(self) -> Family:
        return DynamicBinary(Logit)


class DynamicPanelProbit(PanelModel):
    """Probit with an intercept per cluster and the last period's response as a covariate.

    Parameters
    ----------
    endog, exog, groups, time, lags, feedback, weights, absorb, slopes, separation, offset, missing
        As for `DynamicPanelLogit`.
    """

    _needs = _BINARY

    def _family(self) -> Family:
        return DynamicBinary(Probit)


class PanelAR1(PanelModel):
    r"""Normal autoregression with an intercept per cluster; it need not be stationary.

    Parameters
    ----------
    endog : array_like
        The numeric response.
    exog, groups, time, lags, feedback, weights, absorb, slopes, separation, offset, missing
        As for `DynamicPanelLogit`, but `exog` may be None and `lags` up to 24.

    Notes
    -----
    .. math:: y_t = \lambda_i + x'\beta + \rho y_{t-1} + \sigma \varepsilon_t

    The lag is named ``lag_<response>``. ``method="orthogonal"`` is Lancaster's estimator, which is
    consistent however short the clusters are. It is the default, since the modified likelihood may
    have no maximum in persistent data.

    Examples
    --------
    >>> from panelmpl import datasets
    >>> formula = "np.log(emp) ~ np.log(wage) + lag(np.log(wage)) + np.log(capital)"
    >>> model = PanelAR1.from_formula(formula, datasets.load_empl_uk(), "firm", time="year")
    >>> print(model.fit().params["lag_np.log(emp)"].round(2))
    0.82
    """

    _needs = Needs("real", ("lags",), MOST_NORMAL_LAGS)

    def _family(self) -> Family:
        return AutoRegression()
