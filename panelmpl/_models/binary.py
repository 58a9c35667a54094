"""Binary responses that are complete, or missing completely at random."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._families.binary import Binary
from panelmpl._families.links import Link, Logit, Probit
from panelmpl._fitting.layout import Blueprint
from panelmpl._input.sample import Needs, Sample
from panelmpl._models.base import PanelModel, patched
from panelmpl._results.prediction import LINEAR, Quantity

REASONS = {-1: "response always 0", 1: "response always 1", 0: "response never observed"}


def binary_quantities(link: type[Link]) -> dict[str, Quantity]:
    return {"mean": Quantity(LINEAR.link, link.cdf), "linear": LINEAR}


class BinaryModel(PanelModel):
    _needs = Needs("binary")
    _link: ClassVar[type[Link]]

    def _blueprint(self, sample: Sample) -> Blueprint:
        return Blueprint(
            Binary(self._link), lambda s, rows: 2 * s.response[None, rows] - 1, REASONS
        )

    def _store_outcomes(self, sample: Sample, rows: Integers, y: Array) -> Sample:
        return replace(sample, response=patched(sample.response, rows, y[0] > 0))

    def _residuals(self, eta: Array, extras: Array) -> dict[str, Array]:
        sign = 2 * self._sample.response - 1
        seen, other = self._link.cdf(sign * eta), self._link.cdf(-sign * eta)
        return {
            "resid_response": sign * other,
            "resid_pearson": sign * np.sqrt(other / seen),
            "resid_dev": sign * np.sqrt(-2 * np.log(seen)),
        }


class PanelLogit(BinaryModel):
    """Logit with an intercept per cluster: P(y = 1) = expit(intercept + x'beta).

    Rows with a missing response are dropped, which is right when they are missing
    completely at random. Clusters whose response never varies are dropped too.

    Parameters
    ----------
    endog : array_like
        The response, as 0/1, True/False or yes/no.
    exog : array_like
        The covariates. A constant column is ignored.
    groups : array_like
        Each row's cluster.
    offset : array_like, optional
        Added to the linear predictor.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value.

    See Also
    --------
    PanelLogitMNAR : For responses whose absence may depend on their value.

    Examples
    --------
    >>> from panelmpl import datasets
    >>> model = PanelLogit.from_formula("union ~ lwage", datasets.load_union(), groups="person")
    >>> model.fit(method="conditional").n_groups
    246
    """

    _link = Logit
    _methods = ("mcmpl", "mpl", "profile", "conditional")
    _quantities = binary_quantities(Logit)
    _ratios = ("odds",)
    _bias_factor = 1.0
    _bias_remedy = "method='conditional'"


class PanelProbit(BinaryModel):
    """Probit with an intercept per cluster: P(y = 1) = Phi(intercept + x'beta).

    Parameters
    ----------
    endog, exog, groups, offset, missing
        As for `PanelLogit`, which also treats missing responses in the same way.

    See Also
    --------
    PanelProbitMNAR : For responses whose absence may depend on their value.
    """

    _link = Probit
    _quantities = binary_quantities(Probit)
    _bias_factor = 0.35
