"""Binary responses that are complete, or missing completely at random."""

from panelmpl._families.base import Family
from panelmpl._families.binary.complete import Binary, Grouped, GroupedLogit, StaticLogit
from panelmpl._families.binary.dynamic import DynamicBinary
from panelmpl._families.links import Logit, Probit
from panelmpl._input.sample import Needs, Sample
from panelmpl._models.base import PanelModel
from panelmpl._models.dynamic import MOST_BINARY_LAGS

_NEEDS = Needs("binary", ("trials",), MOST_BINARY_LAGS)


class PanelLogit(PanelModel):
    r"""Logit with an intercept per cluster.

    .. math:: P(y = 1) = \operatorname{expit}(\lambda_i + x'\beta)

    Rows with a missing response are dropped, which is right when they are missing
    completely at random. Clusters whose response never varies are dropped too, except by the
    methods ``"orthogonal"`` and ``"integrated"``.

    Parameters
    ----------
    endog : array_like
        The response, as 0/1, True/False or yes/no; or with `trials`, a count.
    exog : array_like
        The covariates. A constant column is ignored.
    groups : array_like
        Each row's cluster.
    trials : int or array_like, optional
        For grouped data, each row's number of trials. The response then counts the successes, and
        the fit is that of the data with a row for each trial.
    time : array_like, optional
        Each row's period, for ``lag(x, k)`` in a formula and for the checks of feedback and
        of own trends. It adds no effects of time.
    feedback : bool, optional
        Whether covariates may react to earlier responses. It needs `time`. Counts and linear
        models are then fitted by moment equations, and the others by a jackknife that needs
        about ten rows in a cluster. By default only the formula's own lags of the response are
        allowed for: ``lag(y)`` as in `DynamicPanelLogit`, and any other function of it as
        feedback. False takes even those as exogenous, which is biased.
    weights : array_like, dict or Series, optional
        A sampling weight for each cluster: by row, or by the clusters' labels. Zero drops the
        cluster. Errors are then the sandwich, unless `fit` is told to take them as frequencies.
    absorb : str, array_like or list of them, optional
        Each row's level in further sets of effects, such as ``"year"``, or
        ``["exporter:year", "importer:year"]`` for two sets of combinations. ``"profile"``,
        ``"mpl"``, ``"mcmpl"`` and ``"debiased"`` fit any number of levels, and all but the first
        correct for them. Other methods, and the survival and missing-data models, take up to 500
        as ordinary parameters that the results hide.
    slopes : str, array_like or list of them, optional
        Numeric columns on which each cluster has a slope of its own, such as the year. They are
        fitted by ``"profile"``, and corrected for by ``"mpl"``, ``"mcmpl"`` and ``"debiased"``.
    separation : {"raise", "drop"}
        What to do if a term predicts some rows perfectly, so that its estimate is infinite.
        ``"drop"`` leaves out those rows and the term, and the summary names them.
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
    >>> model.fit().n_groups
    246
    """

    _needs = _NEEDS

    def _family(self) -> Family:
        return StaticLogit()

    def _family_with_lags(self) -> Family:
        return DynamicBinary(Logit)

    def _family_for(self, sample: Sample) -> Family:
        return super()._family_for(sample) if sample.trials is None else GroupedLogit()


class PanelProbit(PanelModel):
    r"""Probit with an intercept per cluster.

    .. math:: P(y = 1) = \Phi(\lambda_i + x'\beta)

    Parameters
    ----------
    endog, exog, groups, trials, time, feedback
        As for `PanelLogit`.
    weights, absorb, slopes, separation, offset, missing
        As for `PanelLogit`, which also treats missing responses in the same way.

    See Also
    --------
    PanelProbitMNAR : For responses whose absence may depend on their value.
    """

    _needs = _NEEDS

    def _family(self) -> Family:
        return Binary(Probit)

    def _family_with_lags(self) -> Family:
        return DynamicBinary(Probit)

    def _family_for(self, sample: Sample) -> Family:
        return super()._family_for(sample) if sample.trials is None else Grouped(Probit)
