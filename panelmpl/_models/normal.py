"""The static linear model."""

from panelmpl._families.autoregression import AutoRegression
from panelmpl._families.base import Family
from panelmpl._families.normal import Normal
from panelmpl._input.sample import Needs
from panelmpl._models.base import PanelModel
from panelmpl._models.dynamic import MOST_NORMAL_LAGS


class PanelNormal(PanelModel):
    r"""Linear regression with an intercept per cluster.

    .. math:: y = \lambda_i + x'\beta + \sigma \varepsilon

    Parameters
    ----------
    endog : array_like
        The numeric response.
    exog, groups, time, feedback, absorb, slopes, separation, offset, missing
        As for `PanelLogit`.
    weights : array_like, dict or Series, optional
        As for `PanelPoisson`: they may vary by row.

    Notes
    -----
    The slopes and their errors are those of the within estimator, and hold whatever the law of
    the errors. ``sigma`` has the residual degrees of freedom, except by ``method="profile"``.

    See Also
    --------
    PanelAR1 : For a response that depends on its past.

    Examples
    --------
    >>> from panelmpl import datasets
    >>> model = PanelNormal.from_formula("lwage ~ union", datasets.load_union(), "person")
    >>> model.fit().params.round(3).to_dict()
    {'union': 0.075, 'sigma': 0.387}
    """

    _needs = Needs("real", most_lags=MOST_NORMAL_LAGS, weighs_rows=True)

    def _family(self) -> Family:
        return Normal()

    def _family_with_lags(self) -> Family:
        return AutoRegression()
