"""Binary and ordered responses in a trial that subjects leave for good."""

from dataclasses import replace

from panelmpl._families.base import Family
from panelmpl._families.binary.dropout import Dropout
from panelmpl._families.links import Logit, Probit
from panelmpl._families.ordered_dropout import OrderedDropout
from panelmpl._input.sample import Needs
from panelmpl._models.base import PanelModel

_NEEDS = Needs("binary", ("missing_formula", "informative"))
_ORDERED = replace(_NEEDS, response="ordered")


class PanelLogitDropout(PanelModel):
    r"""Logit with an intercept per subject, and dropout that depends on the responses.

    Parameters
    ----------
    endog : array_like
        The response, as 0/1, True/False or yes/no. A missed visit may have a row or not.
    exog : array_like
        The covariates. Each must be known at the visits after a subject left, or be set by the
        subject or by the visit, so that it can be filled in.
    groups : array_like
        Each row's subject.
    time : array_like
        Each row's scheduled visit, as numbers, dates or an ordered categorical. Only their
        order matters.
    missing_formula : str
        The covariates z of the dropout model, as a patsy right-hand side. Beside them each visit
        has an intercept, unless it says ``0 +``.
    informative : bool
        Whether to estimate gamma2. By default it is zero, which is dropout at random.
    weights, absorb, separation
        As for `PanelLogit`.
    offset : array_like, optional
        Added to the response's linear predictor.
    missing : {"drop", "raise"}
        What to do with a visit that has a response but lacks another value.

    Notes
    -----
    At each visit after the first attended, a subject who is still in the study may leave:

    .. math::

        P(y = 1) &= \operatorname{expit}(\lambda_i + x'\beta) \\
        P(\text{leave}) &= \operatorname{expit}(
            z'\gamma_1 + \gamma_\text{lag} y_\text{last observed} + \gamma_2 y)

    The parameters are beta, then gamma1 as ``dropout_<column>``, gamma_lag as
    ``dropout_lag_<response>`` and, if informative, gamma2 as ``dropout_<response>``. A missed visit
    before a return is taken as ignorable. ``dropout_Intercept`` is that of the first visit at which
    anyone leaves, and ``dropout_C(<time>)[T.<visit>]`` sets a later one against it. Where nobody
    leaves, the hazard is zero and has no parameter.

    Examples
    --------
    >>> from panelmpl import datasets
    >>> trial = datasets.load_beat_the_blues()
    >>> model = PanelLogitDropout.from_formula(
    ...     "I(bdi >= 14) ~ month + month:treated", trial, groups="patient", time="month"
    ... )
    >>> model.fit().params.round(2).to_dict()  # doctest: +ELLIPSIS
    {'month': -0.55, 'month:treated': 0.04, 'dropout_Intercept': -4.12, ...}
    """

    _needs = _NEEDS

    def _family(self) -> Family:
        return Dropout(Logit)


class PanelProbitDropout(PanelModel):
    r"""Probit with an intercept per subject, and dropout that depends on the responses.

    Parameters
    ----------
    endog, exog, groups, time, missing_formula, informative
        As for `PanelLogitDropout`.
    weights, absorb, separation, offset, missing
        As for `PanelLogitDropout`.

    Notes
    -----
    :math:`P(y = 1) = \Phi(\lambda_i + x'\beta)`. The dropout model is still a logit.
    """

    _needs = _NEEDS

    def _family(self) -> Family:
        return Dropout(Probit)


class PanelOrderedLogitDropout(PanelModel):
    r"""Ordered logit with an intercept per subject, and dropout that depends on the responses.

    Parameters
    ----------
    endog : array_like
        The response: whole numbers or an ordered categorical, with at most ten categories. A
        missed visit may have a row or not.
    exog, groups, time, missing_formula, informative, weights, absorb, separation, offset, missing
        As for `PanelLogitDropout`.

    Notes
    -----
    The response follows `PanelOrderedLogit`. Leaving follows `PanelLogitDropout`, with the
    categories evenly spaced from 0 for the lowest to 1 for the highest. So
    ``dropout_lag_<response>``, and gamma2 in ``sensitivity()``, are log odds ratios between those
    two. The cuts come before the dropout model's parameters.

    Examples
    --------
    >>> from panelmpl import datasets
    >>> trial = datasets.load_beat_the_blues().dropna(subset="bdi")
    >>> trial["severity"] = sum(trial["bdi"] >= cut for cut in (14, 20, 29))
    >>> model = PanelOrderedLogitDropout.from_formula(
    ...     "severity ~ month + month:treated", trial, groups="patient", time="month"
    ... )
    >>> model.fit().params.index.tolist()[2:6]
    ['cut2', 'cut3', 'dropout_Intercept', 'dropout_C(month)[T.3]']
    """

    _needs = _ORDERED

    def _family(self) -> Family:
        return OrderedDropout(Logit)


class PanelOrderedProbitDropout(PanelModel):
    """Ordered probit with an intercept per subject, and dropout that depends on the responses.

    Parameters
    ----------
    endog, exog, groups, time, missing_formula, informative
        As for `PanelOrderedLogitDropout`.
    weights, absorb, separation, offset, missing
        As for `PanelOrderedLogitDropout`. The dropout model is still a logit.
    """

    _needs = _ORDERED

    def _family(self) -> Family:
        return OrderedDropout(Probit)
