"""Binary responses missing not at random."""

from panelmpl._families.base import Family
from panelmpl._families.binary.selection import LogitSelection, Selection
from panelmpl._families.links import Probit
from panelmpl._input.sample import Needs
from panelmpl._models.base import PanelModel


class PanelLogitMNAR(PanelModel):
    r"""Logit with an intercept per cluster, and responses missing not at random.

    Parameters
    ----------
    endog : array_like
        The response, as 0/1, True/False or yes/no, with a row for each missed one.
    exog : array_like
        The covariates, known also where the response is missing.
    groups : array_like
        Each row's cluster.
    missing_formula : str, optional
        The covariates z of the missingness model, as a patsy right-hand side. It has an
        intercept unless it says ``0 +``. By default it has all the response's terms. The model of
        Di Caterina, Cortese and Sartori is those terms after ``0 +``, and seldom fits. With
        arrays it refers to the columns of `exog`, named x1, x2, ... if they have no names.
    time, weights, absorb, separation
        As for `PanelLogit`.
    offset : array_like, optional
        Added to the response's linear predictor.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value other than the response.

    See Also
    --------
    PanelLogitDropout : For subjects who leave for good.

    Notes
    -----
    .. math::

        P(y = 1) &= \operatorname{expit}(\lambda_i + x'\beta) \\
        P(y \text{ is missing}) &= \operatorname{expit}(z'\gamma_1 + \gamma_2 y)

    The parameters are beta, then gamma1 as ``missing_<column>``, then gamma2 as
    ``missing_<response>``. If z has an intercept, ``"mcmpl"`` and ``"mpl"`` hold gamma2 at its
    orthogonal estimate and allow for its uncertainty. Otherwise its estimate may be infinite.

    Examples
    --------
    >>> from panelmpl import datasets
    >>> model = PanelLogitMNAR.from_formula(
    ...     "severe ~ month + month:treatment", datasets.load_toenail(), groups="patient"
    ... )
    >>> print(model.fit(method="mcmpl", R=500).params["month"].round(2))
    -0.38
    """

    _needs = Needs("binary", ("missing_formula",))

    def _family(self) -> Family:
        return LogitSelection()


class PanelProbitMNAR(PanelModel):
    r"""Probit with an intercept per cluster, and responses missing not at random.

    Parameters
    ----------
    endog, exog, groups, missing_formula, weights, absorb, separation, offset, missing
        As for `PanelLogitMNAR`.

    Notes
    -----
    :math:`P(y = 1) = \Phi(\lambda_i + x'\beta)`. The missingness model is still a logit.
    """

    _needs = Needs("binary", ("missing_formula",))

    def _family(self) -> Family:
        return Selection(Probit)
