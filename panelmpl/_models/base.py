"""What every model shares."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from panelmpl import _saving
from panelmpl._arrays import Array
from panelmpl._engine.progress import showing_progress
from panelmpl._errors import held_warnings, listing
from panelmpl._estimators.fit import Intercepts, count_effects
from panelmpl._estimators.separated_rows import without_separated_rows
from panelmpl._families.base import Family
from panelmpl._families.survival.followed import Followed
from panelmpl._families.survival.intervals import Intervals
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.prediction import Predictor
from panelmpl._input import readers
from panelmpl._input.arguments import reject_unknown, seed_from
from panelmpl._input.columns.frames import Columns, as_frame, has_index, snapshot
from panelmpl._input.sample import Needs, Sample, Specification
from panelmpl._layout.cohorts import with_cells
from panelmpl._layout.data import Data
from panelmpl._layout.description import Description
from panelmpl._layout.layout import Layout, lay_out
from panelmpl._layout.outliers import without_certain_rows
from panelmpl._layout.setup import Setup
from panelmpl._models.likelihood import ProfileModel
from panelmpl._models.options import FitCall
from panelmpl._results.results import PanelResults

_FIT_ARGUMENTS = (
    "method",
    "R",
    "rng",
    "subsample",
    "cov_type",
    "cov_kwds",
    "start_params",
    "maxiter",
    "disp",
    "progress",
)


class PanelModel(ProfileModel):
    """A likelihood with one intercept per cluster."""

    _needs: ClassVar[Needs]
    _fit_on_worker: Callable[[FitCall, Setup], Analysis] | None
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
        self._learn(endog)
        family = self._family_for(endog)
        sample = with_cells(without_certain_rows(endog, family), family)
        self._set_up(without_separated_rows(sample, family))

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
            A patsy formula. The cluster intercepts replace its intercept. Given ``time``,
            ``lag(x, k=1)`` is the value of `x` k periods earlier in the row's cluster, and
            ``event(first, ref=-1, window=None, pooled=False)`` has an effect for each period since
            `first`, averaged over the cohorts. ``att(first)`` is the mean over all treated rows.
        data : DataFrame
            A pandas, polars or Dask frame, or a dict of columns. It is not changed. With Dask the
            rows stay on the workers, and the other arguments must name columns.
        groups : str, list of str or array_like
            Each row's cluster: a column or index level by name, or the values. With several
            columns, each combination is a cluster. A survival model may have None, for no strata.
        subset : array_like, optional
            A boolean mask or index labels, applied before the formula is evaluated.
        offset : str or array_like, optional
            Added to the linear predictor. It may be an expression, such as ``"np.log(weeks)"``.
        missing : {"drop", "raise"}
            What to do with a row that lacks a value the model needs.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns; 0 is the caller's scope, and 1 the
            scope of its caller, which is 2 in statsmodels.
        **options
            The class's other arguments, such as ``time``, ``weights`` or ``absorb``. Those that
            give a value for each row may name a column.

        Returns
        -------
        model
        """
        known = ("groups", "subset", "offset", "missing", "eval_env", *cls._needs.options)
        reject_unknown(f"{cls.__name__}.from_formula", options, known)
        scope = {} if eval_env == -1 else EvalEnvironment.capture(eval_env, reference=1).namespace
        arguments = {"groups": groups, "offset": offset, "missing": missing, **options}
        if _is_dask(data) and hasattr(data, "columns"):
            return cls._on_dask(formula, data, subset, scope, arguments)
        frame = snapshot(as_frame(data))
        sample = readers.from_formula(
            formula,
            Columns(frame, by_position=not has_index(data)),
            subset,
            scope,
            cls._needs,
            **arguments,
        )
        model = cls(sample)
        model.data.frame, model._setup = frame, replace(model._setup, frame=frame)
        return model

    @classmethod
    def _on_dask(
        cls,
        formula: str,
        data: Any,
        subset: Any,
        scope: Mapping[str, Any],
        arguments: Mapping[str, Any],
    ) -> Self:
        # Dask is optional, so nothing imports it before a user does.
        from panelmpl._divided import fit_on_worker
        from panelmpl._divided.reading import read
        from panelmpl._divided.recipe import Recipe

        if subset is not None and not (_is_dask(subset) and subset.dtype.kind == "b"):
            raise TypeError(
                "With a Dask DataFrame, subset must be a mask made from it, as in data.year > 1982."
            )
        recipe = Recipe.of(formula, scope, cls._needs, arguments)
        rows, description, attributes = read(
            data if subset is None else data[subset], recipe, partial(_set_up, cls)
        )
        model = cls.__new__(cls)
        model.__setstate__(_saving.SavedModel(description, None, attributes))
        if isinstance(rows, Data):
            model._setup = replace(model._setup, rows=rows)  # noqa: SLF001
        else:
            model._fit_on_worker = partial(fit_on_worker, rows)  # noqa: SLF001
        return model

    def _learn(self, sample: Sample) -> None:
        """Put in the specification's settings whatever the family must know of the data."""

    def _family(self) -> Family:
        raise NotImplementedError

    def _family_with_lags(self) -> Family:
        return self._family()

    def _family_of(self, spec: Specification) -> Family:
        family = self._family_with_lags() if spec.n_lags else self._family(**spec.settings)
        return Intervals(cast(Followed, family)) if spec.has_intervals else family

    def _family_for(self, sample: Sample) -> Family:
        return self._family_of(sample.specification)

    def _setup_of(self, description: Description, layout: Layout | None) -> Setup:
        family = self._family_of(description.specification)
        return Setup(type(self).__name__, family, description, layout)

    def _set_up(self, sample: Sample, saved: Description | None = None) -> None:
        layout, columns = lay_out(sample, self._family_for(sample), saved, saved is not None)
        order, sample = layout.input_order, layout.sample
        rows = layout.rows[order]
        endog = pd.Series(sample.response[rows], sample.index[sample.rows[rows]])
        setup = self._setup_of(layout.description, layout)
        self._present(
            setup,
            endog,
            columns[[not own.is_hidden for own in layout.description.design]][:, order].T,
        )
        self.groups = sample.labels[sample.groups[rows]]

    def _present(self, setup: Setup, endog: Array | pd.Series, exog: Array) -> None:
        """Give the model the attributes that statsmodels' own have."""
        users, description = set(vars(self)), setup.description
        self._setup, self.groups, self._fit_on_worker = setup, None, None
        super().__init__(endog, exog if exog.size else None, hasconst=False)
        self.data.xnames = description.names[description.shown]
        self.data.ynames = description.specification.response
        self.formula, self.nparams = description.specification.formula, len(self.data.xnames)
        self._built = {*vars(self), "_built"} - users

    def __repr__(self) -> str:
        if "_setup" not in vars(self):
            return super().__repr__()
        description = self._setup.description
        spec, kept = description.specification, len(description.informative)
        what = spec.formula or f"{spec.response} on {listing(self.data.xnames)}"
        given = [f"{role.split()[0]}={own!r}" for role, own in spec.arguments.items() if own]
        return (
            f"<{type(self).__name__}: {', '.join([what, *given])}; {description.nobs:,} rows in "
            f"{kept:,} informative clusters of {len(description.labels):,}; see fit()>"
        )

    def __getstate__(self) -> _saving.ModelState:
        own = {name: value for name, value in vars(self).items() if name not in self._built}
        return _saving.ModelState(self._setup, own)

    def __setstate__(self, saved: _saving.SavedModel) -> None:
        self.__dict__.update(saved.attributes)
        if saved.sample is not None:
            with held_warnings():
                self._set_up(saved.sample, saved.description)
            return
        setup = self._setup_of(saved.description, None)
        self._present(setup, np.zeros(1), np.empty(0))
        self.endog = self.data.endog = self.data.orig_endog = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _saving.open_model, (_saving.encode_model(self),)

    def fit(
        self,
        method: str | None = None,
        R: int = 500,
        rng: Any = 0,
        *,
        subsample: float | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Any = None,
        maxiter: int = 100,
        disp: bool = False,
        progress: bool | None = None,
        **unknown: Any,
    ) -> PanelResults:
        """Estimate the parameters that the clusters share.

        Parameters
        ----------
        method : str, optional
            ``"mcmpl"``, the Monte Carlo modified profile likelihood, or ``"mpl"``, its exact limit.
            ``"conditional"`` for the static logits. ``"orthogonal"`` for binary and ordered
            responses, and for `PanelAR1`, where it is Lancaster's estimator. ``"debiased"``, the
            exact MPL less its simulated bias, for survival laws, the Tobit, the negative
            binomial, and complete binary, ordered and dynamic responses.
            ``"integrated"``, with normal intercepts. ``"profile"``, plain maximum likelihood.
            The Notes give the default. A model that needs no correction takes its own estimator
            under any of the first three names, and ``results.method`` says which.
        R : int
            The number of samples that ``"mcmpl"`` simulates, and that ``"orthogonal"`` does for
            a cluster with too many patterns to sum.
        rng : int, numpy.random.Generator or None
            The source of those samples. The default makes a report repeatable.
        subsample : float, optional
            With ``"orthogonal"``, the share of the clusters from which the costly part of the
            equations is taken. That is several times faster and adds no bias, but widens the
            errors a little.
        cov_type : {"nonrobust", "cluster"}, optional
            Errors from the Hessian, or the sandwich over clusters. The Notes give the default.
            ``"nonrobust"`` takes `weights` as frequencies.
        cov_kwds : dict, optional
            ``{"groups": ...}`` takes the sandwich over another grouping. One that splits the
            clusters needs a likelihood with fixed intercepts, no dropout, and lags only with
            ``absorb``. So does a list of two columns, which gives errors clustered on both.
            ``{"small_sample": False}`` gives the plain sandwich with normal intervals, even to an
            estimate that rests on few groups; see `PanelResults.df_inference`.
        start_params : array_like, optional
            Starting values for the maximum likelihood fit.
        maxiter : int
            The most Newton steps in one maximisation.
        disp : bool
            Whether to print each step.
        progress : bool, optional
            Whether a fit that runs for over three seconds shows a progress bar. By default it
            does in a terminal, if tqdm is installed.

        Returns
        -------
        PanelResults

        Raises
        ------
        EstimationError
            If the estimate does not exist, as when a covariate separates the response.

        Notes
        -----
        The defaults follow from the model, its arguments and the clusters' sizes. Let N count the
        clusters of two rows or more, and let T be their harmonic mean size, in rows, trials or
        subjects followed. They are *long* if N is at most T squared.

        ====================================== ========================================
        model                                  method
        ====================================== ========================================
        `PanelLogit`, `PanelMultinomialLogit`  ``"conditional"``
        with lags, missingness or dropout      ``"orthogonal"``
        other binary and ordered               ``"mpl"`` if long, else ``"orthogonal"``
        survival laws and spline, Tobit,       ``"mpl"`` if long, else ``"debiased"``
        negative binomial
        `PanelNormal`, `StratCox`              ``"within"``, ``"partial"``
        `PanelPoisson`                         ``"ppml"``; ``"corrected-ppml"`` with
                                               several absorbed sets
        with feedback                          ``"gmm"`` if linear or a count, else
                                               ``"jackknife"``
        your own                               ``"mcmpl"``
        ====================================== ========================================

        With `slopes`, or in a model of complete responses with more absorbed levels than 100 or the
        root of the rows, ``"mpl"`` if long and else ``"debiased"`` stand in for ``"conditional"``
        and ``"orthogonal"``. N then counts all those effects, and T the rows for each.
        `PanelPoisson` with `slopes` takes ``"mpl"``, as does a multinomial whose clusters are too
        long for the conditional recursion. So does ``"orthogonal"`` without dropout,
        under ``"nonrobust"`` or groups that split the clusters. From 20,000 clusters on,
        ``"orthogonal"`` takes the `subsample` that widens no error by over 8%.

        Whatever the method, errors are the sandwich over the clusters, with the CR2 correction;
        or over `subjects`, if those cross the clusters. The exception is under 20 clusters with
        none of `time`, `absorb`, `slopes` and weights by cluster, as in a trial in a few centres;
        or one cluster. Errors are then the sandwich over `subjects` if they are named, over rows
        in a linear or Poisson model or with `trials` or `weights`, and otherwise from the Hessian.
        """
        reject_unknown("fit", unknown, _FIT_ARGUMENTS)
        seed = seed_from(rng)
        call = FitCall(method, R, seed, subsample, cov_type, cov_kwds, start_params, maxiter)
        with showing_progress(disp, progress) as shown:
            if self._fit_on_worker is not None:
                return PanelResults(self, self._fit_on_worker(call, self._setup))
            return PanelResults(self, call(self._setup, shown.report))

    def predict(
        self, params: Any, exog: Any = None, which: str | None = None, **rows: Any
    ) -> pd.Series | pd.DataFrame:
        """Predict at `params`; the other arguments are those of `PanelResults.predict`."""
        point, layout = self._profile_at(params).point, self._setup.layout
        predictor = Predictor.at(
            self._setup, layout.to_params @ point.x, Intercepts.at(point, layout)
        )
        return predictor.predict(exog, which, **rows)

    def initialize(self) -> None:
        """Set the degrees of freedom; those of the residuals count the intercepts."""
        description = self._setup.description
        self.df_model = len(description.names) - description.n_hidden
        intercepts = description.count_intercepts(len(description.informative))
        effects = count_effects(self._setup.family, description, intercepts)
        self.df_resid = description.nobs - len(description.names) - effects


def _is_dask(value: Any) -> bool:
    return type(value).__module__.startswith("dask")


def _set_up(kind: type, sample: Sample) -> tuple[Setup, dict[str, Any]]:
    state = _saving.state_of(kind(sample))
    return state.setup, state.attributes
