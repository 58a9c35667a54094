"""Responses in ordered categories."""

from panelmpl._families.base import Family
from panelmpl._families.links import Logit, Probit
from panelmpl._families.ordered import Ordered
from panelmpl._input.sample import Needs
from panelmpl._models.base import PanelModel


class PanelOrderedLogit(PanelModel):
    r"""Ordered logit with an intercept per cluster.

    .. math:: P(y \le k) = \operatorname{expit}(\text{cut}_k - \lambda_i - x'\beta)

    Parameters
    ----------
    endog : array_like
        The response, as whole numbers or an ordered categorical.
    exog, groups, time, feedback, weights, absorb, slopes, separation, offset, missing
        As for `PanelLogit`.

    Notes
    -----
    The first cut is zero, and the others follow beta as ``cut2``, ``cut3`` and so on. Predictions
    and partial effects are by category. Clusters that are always in the lowest category, or always
    in the highest, are dropped, except by ``"orthogonal"`` and ``"integrated"``.

    Examples
    --------
    >>> from panelmpl import datasets
    >>> model = PanelOrderedLogit.from_formula("rating ~ warm", datasets.load_wine(), "judge")
    >>> list(model.fit(method="mpl").params.index)
    ['warm', 'cut2', 'cut3', 'cut4']
    """

    _needs = Needs("ordered")

    def _family(self) -> Family:
        return Ordered(Logit)


class PanelOrderedProbit(PanelModel):
    r"""Ordered probit with an intercept per cluster.

    .. math:: P(y \le k) = \Phi(\text{cut}_k - \lambda_i - x'\beta)

    Parameters
    ----------
    endog, exog, groups, time, feedback, weights, absorb, slopes, separation, offset, missing
        As for `PanelOrderedLogit`.
    """

    _needs = Needs("ordered")

    def _family(self) -> Family:
        return Ordered(Probit)
