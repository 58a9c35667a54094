"""What every model shares."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from panelmpl import _saving
from panelmpl._arrays import Array, Integers
from panelmpl._engine.newton import Settings
from panelmpl._errors import held_warnings
from panelmpl._fitting import diagnostics
from panelmpl._fitting.fit import Fit, Intercepts, Options
from panelmpl._fitting.layout import Blueprint, Description, Layout, lay_out
from panelmpl._fitting.likelihood import Surface, fit_likelihood
from panelmpl._fitting.options import read_options, starting_point
from panelmpl._input import readers
from panelmpl._input.arguments import reject_unknown
from panelmpl._input.frames import as_frame
from panelmpl._input.sample import Needs, Sample
from panelmpl._models.likelihood import ProfileModel
from panelmpl._results.prediction import LINEAR, Predictor, Quantity
from panelmpl._results.results import PanelResults

_FIT_ARGUMENTS = ("method", "R", "rng", "cov_type", "cov_kwds", "start_params", "maxiter", "disp")


class PanelModel(ProfileModel):
    """A likelihood with one intercept per cluster."""

    _needs: ClassVar[Needs]
    _methods: ClassVar[tuple[str, ...]] = ("mcmpl", "mpl", "profile")
    # What it can predict, the default first.
    _quantities: ClassVar[Mapping[str, Quantity]] = {"linear": LINEAR}
    _ratios: ClassVar[tuple[str, ...]] = ()
    _bias_factor: ClassVar[float] = 1.0
    _bias_remedy: ClassVar[str] = "bootstrap()"

    _held: tuple[Sample, Layout] | None
    groups: pd.Index | None

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        groups: Any = None,
        *,
        offset: Any = None,
        missing: str = "drop",
        **options: Any,
    ) -> None:
        reject_unknown(
            type(self).__name__, options, ("groups", "offset", "missing", *self._needs.options)
        )
        if not isinstance(endog, Sample):
            endog = readers.from_arrays(
                endog, exog, self._needs, groups=groups, offset=offset, missing=missing, **options
            )
        self._adopt(endog)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        groups: Any = None,
        *,
        subset: Any = None,
        offset: Any = None,
        missing: str = "drop",
        eval_env: int | EvalEnvironment = 0,
        **options: Any,
    ) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            A patsy formula. The cluster intercepts replace its intercept.
        data : DataFrame
            A pandas or polars frame, or a dict of columns. It is not changed.
        groups : str or array_like
            Each row's cluster: a column or index level by name, or the values.
        subset : array_like, optional
            A boolean mask or index labels, applied before the formula is evaluated.
        offset : str or array_like, optional
            Added to the linear predictor.
        missing : {"drop", "raise"}
            What to do with a row that lacks a value the model needs.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns; 0 is the caller's scope.
        **options
            The model's own argument: ``missing_formula``, ``status`` or ``time``.

        Returns
        -------
        model
        """
        known = ("groups", "subset", "offset", "missing", "eval_env", *cls._needs.options)
        reject_unknown(f"{cls.__name__}.from_formula", options, known)
        scope = {} if eval_env == -1 else EvalEnvironment.capture(eval_env, reference=1).namespace
        frame = as_frame(data)
        sample = readers.from_formula(
            formula,
            frame,
            subset,
            scope,
            cls._needs,
            groups=groups,
            offset=offset,
            missing=missing,
            **options,
        )
        model = cls(sample)
        model.data.frame = frame.copy(deep=False)
        return model

    def _adopt(self, sample: Sample) -> None:
        layout, columns = lay_out(sample, self._blueprint(sample))
        order = layout.input_order
        rows = layout.rows[order]
        endog = pd.Series(sample.response[rows], sample.index[sample.rows[rows]])
        self._describe(layout.description, endog, columns[:, order].T)
        self._held = sample, layout
        self.groups = sample.labels[sample.groups[rows]]

    def _describe(self, description: Description, endog: Array | pd.Series, exog: Array) -> None:
        users = set(vars(self))
        self._description = description
        self._held = self.groups = None
        super().__init__(endog, exog if exog.size else None, hasconst=False)
        self.data.xnames, self.data.ynames = (
            list(description.names),
            description.specification.response,
        )
        self.formula, self.nparams = description.specification.formula, len(description.names)
        self._built = {*vars(self), "_built"} - users

    def _restore(self, description: Description, sample: Sample | None) -> None:
        if sample is not None:
            with held_warnings():
                self._adopt(sample)
            return
        self._describe(description, np.zeros(1), np.empty(0))
        self.endog = self.data.endog = self.data.orig_endog = None

    def _twin(self, sample: Sample | None) -> Self:
        """Return a model like this one on other data, or on none."""
        twin = type(self).__new__(type(self))
        twin.__dict__.update(_saving.own_attributes(self))
        twin._restore(self._description, sample)
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return _saving.open_model, (_saving.model_state(self),)

    def _data(self) -> tuple[Sample, Layout]:
        if self._held is None:
            raise ValueError("This needs the data, which remove_data() discarded. Refit the model.")
        return self._held

    @property
    def _sample(self) -> Sample:
        return self._data()[0]

    @property
    def _layout(self) -> Layout:
        return self._data()[1]

    def _blueprint(self, sample: Sample) -> Blueprint:
        raise NotImplementedError

    def _store_outcomes(self, sample: Sample, rows: Integers, y: Array) -> Sample:
        """Return the sample with the family's simulated `y` in place of the observed."""
        return replace(sample, response=patched(sample.response, rows, y[0]))

    def _residuals(self, eta: Array, extras: Array) -> dict[str, Array]:
        """Return residuals by name, for every row of the sample."""
        return {}

    def fit(
        self,
        method: str = "mcmpl",
        R: int = 500,
        rng: Any = 0,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Any = None,
        maxiter: int = 100,
        disp: bool = False,
        **unknown: Any,
    ) -> PanelResults:
        """Estimate the parameters that the clusters share.

        Parameters
        ----------
        method : {"mcmpl", "mpl", "profile", "conditional"}
            The Monte Carlo modified profile likelihood, its exact limit, plain maximum
            likelihood, or, for the static logits, the conditional estimator.
        R : int
            The number of samples that ``"mcmpl"`` simulates.
        rng : int, numpy.random.Generator or None
            The source of those samples. The default makes a report repeatable.
        cov_type : {"nonrobust", "cluster"}
            Errors from the Hessian, or the sandwich over clusters.
        cov_kwds : dict, optional
            ``{"groups": ...}`` takes the sandwich over a coarser grouping.
        start_params : array_like, optional
            Starting values for the maximum likelihood fit.
        maxiter : int
            The most Newton steps in one maximisation.
        disp : bool
            Whether to print progress.

        Returns
        -------
        PanelResults

        Raises
        ------
        EstimationError
            If the estimate does not exist, as when a covariate separates the response.
        """
        reject_unknown("fit", unknown, _FIT_ARGUMENTS)
        options = read_options(self, method, R, rng, cov_type, cov_kwds, maxiter)
        settings = Settings(options.maxiter, _show_progress) if disp else options.settings
        fit, surface = self._estimate(options, settings, starting_point(self._layout, start_params))
        self._check(fit, surface)
        return PanelResults(self, fit, surface)

    def _estimate(
        self, options: Options, settings: Settings, start: Array | None
    ) -> tuple[Fit, Surface | None]:
        return fit_likelihood(self._layout, options, settings, start)

    def _estimate_holding(self, options: Options, gamma2: float) -> Fit:
        raise NotImplementedError(
            "sensitivity() needs a missingness model. Fit PanelLogitMNAR or PanelProbitMNAR."
        )

    def _check(self, fit: Fit, surface: Surface | None) -> None:
        diagnostics.report_problems(fit, self._layout, surface)

    def predict(
        self, params: Any, exog: Any = None, which: str | None = None, **rows: Any
    ) -> pd.Series:
        """Predict at `params`; the other arguments are those of `PanelResults.predict`."""
        point, layout = self._profile_at(params), self._layout
        predictor = Predictor(self, layout.to_params @ point.x, Intercepts.at(point, layout))
        return predictor.predict(exog, which, **rows)

    def initialize(self) -> None:
        """Set the degrees of freedom; those of the residuals count the intercepts."""
        self.df_model = len(self._description.names)
        self.df_resid = self._description.nobs - self.df_model - len(self._description.fitted)


def patched(values: Array, rows: Integers, new: Array) -> Array:
    copy = values.copy()
    copy[..., rows] = new
    return copy


def _show_progress(message: str) -> None:
    print(f"panelmpl: {message}", flush=True)
