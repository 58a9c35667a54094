"""Counts, and other responses that cannot be negative."""

from panelmpl._families.base import Family
from panelmpl._families.counts.negative_binomial import NegativeBinomial
from panelmpl._families.counts.poisson import Poisson
from panelmpl._input.sample import Needs
from panelmpl._models.base import PanelModel


class PanelPoisson(PanelModel):
    r"""Poisson regression with an intercept per cluster.

    .. math:: \mathrm{E}(y) = \exp(\lambda_i + x'\beta)

    Parameters
    ----------
    endog : array_like
        The counts. They need not be whole numbers.
    exog, groups, time, feedback, absorb, slopes, separation, offset, missing
        As for `PanelLogit`. Clusters whose counts are all zero are dropped.
    weights : array_like, dict or Series, optional
        As for `PanelLogit`, but they may also vary by row, like populations or a survey's weights
        by wave. Errors are then always the sandwich.
    exposure : array_like, optional
        What the mean is proportional to, such as the time at risk.

    Notes
    -----
    Maximum likelihood has no bias from the intercepts here, so it is what every method gives,
    unless there are `slopes` or several sets in `absorb`. The estimates and their sandwich errors
    hold whenever the mean is right.

    Examples
    --------
    >>> from panelmpl import datasets
    >>> formula, trial = "seizures ~ after + after:treated", datasets.load_epilepsy()
    >>> model = PanelPoisson.from_formula(formula, trial, "patient", exposure="weeks")
    >>> model.fit().rate_ratios()["estimate"].round(3).to_dict()
    {'after': 1.115, 'after:treated': 0.903}
    """

    _needs = Needs("count", ("exposure",), weighs_rows=True)

    def _family(self) -> Family:
        return Poisson()


class PanelNegativeBinomial(PanelModel):
    r"""Negative binomial regression with an intercept per cluster.

    Parameters
    ----------
    endog, exog, groups, exposure, time, feedback
        As for `PanelPoisson`.
    weights, absorb, slopes, separation, offset, missing
        As for `PanelPoisson`, but the counts must be whole numbers, and the weights the clusters'.

    Notes
    -----
    The mean is :math:`\mu = \exp(\lambda_i + x'\beta)`, and the variance :math:`\mu + \alpha\mu^2`.
    If the counts vary no more than Poisson ones, ``alpha`` is zero and has no standard error.
    """

    _needs = Needs("count", ("exposure",))

    def _family(self) -> Family:
        return NegativeBinomial()
