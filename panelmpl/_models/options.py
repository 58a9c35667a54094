"""Check the arguments of `fit`, and turn them into a fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._checks.single_event import naming_the_cause
from panelmpl._engine.newton import Settings
from panelmpl._errors import listing
from panelmpl._estimators.base import Estimator, Task
from panelmpl._estimators.defaults import default_grouping, default_method
from panelmpl._estimators.fit import Options
from panelmpl._estimators.orthogonal import quick_subsample
from panelmpl._estimators.registry import choose, require, setup_for
from panelmpl._families.features import Feature
from panelmpl._families.missingness import FAR
from panelmpl._inference.analysis import Analysis
from panelmpl._input import arguments
from panelmpl._input.weights import fractional_frequencies
from panelmpl._layout.data import Data
from panelmpl._layout.groupings import Grouping
from panelmpl._layout.setup import Setup


@dataclass(frozen=True)
class FitCall:
    """The arguments as the user gave them, but for `rng`, which has become a `seed`."""

    method: Any
    R: Any
    seed: int
    subsample: Any
    cov_type: Any
    cov_kwds: Mapping[str, Any] | None
    start_params: Any
    maxiter: Any

    def __call__(self, setup: Setup, report: Callable[[str], None] = Settings.report) -> Analysis:
        estimator, options = setup.on_pilot(self._settled)
        setup = setup_for(estimator, setup).counting(options.is_robust)
        data, start = setup.data, starting_point(setup.data, self.start_params)
        with naming_the_cause(data):
            if (
                self.method is None
                and self.subsample is None
                and Feature.SUBSAMPLE in estimator.takes
            ):
                options.subsample = data.on_pilot(quick_subsample, options, start)
            solution = estimator.solve(
                Task(data, options, Settings(options.maxiter, report), start)
            )
        return Analysis.checked(setup, solution)

    def _settled(self, setup: Setup) -> tuple[Estimator, Options]:
        """Return the method, and the options with all their defaults but `subsample`."""
        options, grouping = self._options(setup), self._grouping(setup)
        is_weighted = setup.layout.weights is not None
        method = self.method
        if method is None:
            # With weights, "nonrobust" says that they are frequencies, which holds in every method.
            method = default_method(
                setup.counting(self.cov_type != "nonrobust"),
                wants_hessian=self.cov_type == "nonrobust" and not is_weighted,
                splits_clusters=grouping is not None and grouping.row_groups is not None,
            )
        estimator = choose(method, setup)
        if grouping is None and self.cov_type != "nonrobust":
            grouping = default_grouping(setup, estimator, is_asked=self.cov_type == "cluster")
        if grouping is not None:
            if grouping.row_groups is not None:
                require(Feature.SPLIT_CLUSTERS, estimator, setup, grouping.split)
            options.cov_type, options.groups_name = "cluster", grouping.name
            options.nests, options.row_groups = grouping.nests, grouping.row_groups
        options.method, options.subsample = estimator.key, read_subsample(self.subsample)
        if options.subsample:
            require(Feature.SUBSAMPLE, estimator, setup)
        if setup.layout.magnification > 1:
            require(Feature.PARTS, estimator, setup)
            if options.nests is not None or options.row_groups is not None:
                raise Feature.PARTS.refused_by(
                    "The subjects cross the clusters, and errors by subject"
                )
        return estimator, options

    def _options(self, setup: Setup) -> Options:
        """Return all but the method and the groups of the errors."""
        sample, cov_kwds = setup.layout.sample, self.cov_kwds or {}
        if self.cov_type is not None:
            arguments.choice("cov_type", self.cov_type, ["nonrobust", "cluster"])
        if self.cov_type == "nonrobust" and sample.specification.weighs_rows:
            raise ValueError(
                "Weights that vary within clusters need sandwich errors. Leave cov_type out; for "
                "errors by row, give each row a label of its own in cov_kwds['groups']."
            )
        if self.cov_type == "nonrobust" and not (
            sample.weights is None or sample.has_whole_weights
        ):
            raise fractional_frequencies()
        arguments.reject_unknown("cov_kwds", cov_kwds, ["groups", "small_sample"])
        return Options(
            method="",
            R=arguments.whole_number("R", self.R),
            seed=self.seed,
            maxiter=arguments.whole_number("maxiter", self.maxiter, least=0),
            small_sample=arguments.flag(
                "cov_kwds['small_sample']", cov_kwds.get("small_sample", True)
            ),
        )

    def _grouping(self, setup: Setup) -> Grouping | None:
        if not self.cov_kwds or "groups" not in self.cov_kwds:
            return None
        if setup.description.specification.are_divided:
            raise ValueError(
                "With a Dask DataFrame, sandwich errors are over the model's own clusters. Leave "
                "out cov_kwds['groups'], or fit some of the wider groups in pandas."
            )
        if self.cov_type == "nonrobust":
            raise ValueError("cov_kwds['groups'] is for sandwich errors. Leave cov_type out.")
        return Grouping.given(setup, self.cov_kwds["groups"])


def read_subsample(share: Any) -> float | None:
    if share is None:
        return None
    if isinstance(share, bool) or not isinstance(share, Real) or not 0 < float(share) <= 1:
        raise ValueError(f"subsample must be a share above 0 and up to 1, not {share!r}.")
    return float(share)


def _by_position(data: Data, given: Any, argument: str) -> Array:
    names = data.description.names[data.description.shown]
    if isinstance(given, Mapping | pd.Series) and all(isinstance(key, str) for key in given.keys()):  # noqa: SIM118
        if set(given.keys()) != set(names):
            raise ValueError(
                f"{argument} must be labelled {listing(names, 12)}, not "
                f"{listing(given.keys(), 12)}."
            )
        given = [given[name] for name in names]
    values = np.atleast_1d(np.asarray(given, dtype=float))
    if values.shape != (len(names),):
        raise ValueError(f"{argument} needs {len(names)} values, for {listing(names, 12)}.")
    return values


def parameter_vector(data: Data, given: Any, argument: str) -> Array:
    """Return finite parameters; gamma2 alone may be given as -inf."""
    values = _by_position(data, given, argument).copy()
    if data.description.estimates_gamma2 and values[-1] == -np.inf:
        values[-1] = -FAR
    if not np.isfinite(values).all():
        raise ValueError(
            f"{argument} must be finite. Put large numbers in place of infinite estimates."
        )
    return values


def starting_point(data: Data, given: Any) -> Array | None:
    """Return `start_params` on the engine's scale, with zero for any that is infinite."""
    if given is None:
        return None
    values = _by_position(data, given, "start_params")
    values = parameter_vector(data, np.where(np.isinf(values), 0.0, values), "start_params")
    return data.to_engine(data.description.padded(values))
