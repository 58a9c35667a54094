"""Binary responses missing not at random."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from panelmpl._arrays import Array, Integers
from panelmpl._engine.newton import Settings
from panelmpl._engine.subspace import Subspace
from panelmpl._errors import EstimationError
from panelmpl._families.links import Link, Logit, Probit
from panelmpl._families.selection import Selection
from panelmpl._fitting import diagnostics
from panelmpl._fitting.fit import Fit, Options
from panelmpl._fitting.layout import Blueprint
from panelmpl._fitting.likelihood import Surface, fit_likelihood
from panelmpl._fitting.moments import fit_moments, missingness_misfits
from panelmpl._input.sample import Needs, Sample
from panelmpl._models.base import patched
from panelmpl._models.binary import REASONS, BinaryModel, binary_quantities
from panelmpl._results.prediction import Quantity


def _quantities(link: type[Link]) -> dict[str, Quantity]:
    def log_odds_of_missing(indices: Sequence[Array], log_time: Array) -> Array:
        eta, a, gamma2 = indices
        zero, one = link.cdf(-eta), link.cdf(eta)
        lost, kept = (zero * expit(sign * a) + one * expit(sign * (a + gamma2)) for sign in (1, -1))
        return np.asarray(np.log(lost) - np.log(kept))

    return binary_quantities(link) | {"missing": Quantity(log_odds_of_missing, expit)}


def _outcomes(sample: Sample, rows: Integers) -> Array:
    response = sample.response[rows]
    return np.array([response == 0, response == 1, np.isnan(response)], dtype=float)


class SelectionModel(BinaryModel):
    _needs = Needs("binary", ("missing_formula",))

    def _blueprint(self, sample: Sample) -> Blueprint:
        if not np.isnan(sample.response[sample.modelled]).any():
            raise EstimationError(
                f"The response {sample.specification.response!r} is never missing in a usable "
                "row, so there is no missingness to model. If missed visits have no rows, add "
                "them with panelmpl.complete_panel(data, groups, time). If the data are "
                "complete, use PanelLogit or PanelProbit."
            )
        return Blueprint(Selection(self._link), _outcomes, REASONS, models_missing=True)

    def _adopt(self, sample: Sample) -> None:
        super()._adopt(sample)
        if self._description.n_observed == self._description.nobs:
            raise EstimationError(
                f"The response {sample.specification.response!r} is missing only in clusters that "
                "carry no information, so its missingness cannot be modelled. Use PanelLogit or "
                "PanelProbit."
            )

    def _store_outcomes(self, sample: Sample, rows: Integers, y: Array) -> Sample:
        return replace(
            sample, response=patched(sample.response, rows, np.where(y[2] > 0, np.nan, y[1]))
        )

    def _estimate(
        self, options: Options, settings: Settings, start: Array | None
    ) -> tuple[Fit, Surface | None]:
        if options.method == "conditional":
            return fit_moments(self._sample, self._layout, options, settings), None
        return super()._estimate(options, settings, start)

    def _estimate_holding(self, options: Options, gamma2: float) -> Fit:
        layout = self._layout
        if options.method == "conditional":
            return fit_moments(self._sample, layout, options, options.settings, gamma2)
        assert layout.problem.tails is not None
        space = layout.problem.tails.hold(Subspace.whole(self.nparams), gamma2)
        return fit_likelihood(layout, options, options.settings, space=space)[0]

    def _check(self, fit: Fit, surface: Surface | None) -> None:
        super()._check(fit, surface)
        layout = self._layout
        if layout.misfits is None:
            layout.misfits = missingness_misfits(self._sample, layout)
        if layout.misfits:
            diagnostics.report_misfit(fit, self._description)


class PanelLogitMNAR(SelectionModel):
    """Logit with an intercept per cluster, and responses missing not at random.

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
        intercept unless it says ``0 +``. The default is the model of Di Caterina, Cortese
        and Sartori: the response's covariates and no intercept, which seldom fits. With
        arrays it refers to the columns of `exog`, named x1, x2, ... if they have no names.
    offset : array_like, optional
        Added to the response's linear predictor.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value other than the response.

    Notes
    -----
    P(y = 1) = expit(intercept + x'beta), and P(y is missing) = expit(z'gamma1 + gamma2 y).
    The parameters are beta, then gamma1 as ``missing_<column>``, then gamma2 as
    ``missing_<response>``. The estimate of gamma2 may be infinite.

    Examples
    --------
    >>> from panelmpl import datasets
    >>> terms = "month + month:treatment"
    >>> model = PanelLogitMNAR.from_formula(
    ...     f"severe ~ {terms}", datasets.load_toenail(), groups="patient", missing_formula=terms
    ... )
    >>> print(model.fit(method="conditional").params["month"].round(3))
    -0.392
    """

    _link = Logit
    _methods = ("mcmpl", "mpl", "profile", "conditional")
    _quantities = _quantities(Logit)
    _ratios = ("odds",)
    _bias_factor = 1.4
    _bias_remedy = "method='conditional'"


class PanelProbitMNAR(SelectionModel):
    """Probit with an intercept per cluster, and responses missing not at random.

    Parameters
    ----------
    endog, exog, groups, missing_formula, offset, missing
        As for `PanelLogitMNAR`.

    Notes
    -----
    P(y = 1) = Phi(intercept + x'beta). The missingness model is still a logit.
    """

    _link = Probit
    _quantities = _quantities(Probit)
    _bias_factor = 0.4
