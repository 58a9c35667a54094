"""Check the arguments of `fit`, and turn them into a fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._checks.single_event import naming_the_cause
from panelmpl._engine.optimiser.newton import Settings
from panelmpl._errors import listing
from panelmpl._estimators.base import Estimator, Task
from panelmpl._estimators.fit import Options
from panelmpl._estimators.registry import choose, groups_for_errors, setup_for
from panelmpl._families.abilities import UnbiasedProfile
from panelmpl._families.missingness import FAR
from panelmpl._inference.checked import Checked
from panelmpl._inference.default import DefaultFit
from panelmpl._input import arguments
from panelmpl._input.weights import fractional_frequencies
from panelmpl._layout.layout import Layout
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

    def __call__(self, setup: Setup, report: Callable[[str], None] = Settings.report) -> Checked:
        estimator = choose(self.method, setup)
        if setup.description.specification.are_divided and "groups" in (self.cov_kwds or {}):
            raise ValueError(
                "With a Dask DataFrame, sandwich errors are over the model's own clusters. Leave "
                "out cov_kwds['groups'], or fit some of the wider groups in pandas."
            )
        options = read_options(
            setup, estimator, self.R, self.seed, self.cov_type, self.cov_kwds, self.maxiter
        )
        options.subsample = read_subsample(self.subsample, estimator if self.method else None)
        setup = setup_for(estimator, setup).counting(options.is_robust)
        start = starting_point(setup.layout, self.start_params)
        task = Task(setup.layout, options, Settings(options.maxiter, report), start)
        with naming_the_cause(setup.layout):
            if self.method is not None:
                return Checked.by(estimator, setup, task)
            given = as_given(self.cov_type, self.cov_kwds, self.start_params, options.maxiter)
            return DefaultFit(setup, task, given).run()


def read_options(
    setup: Setup,
    estimator: Estimator,
    R: Any,
    seed: int,
    cov_type: Any,
    cov_kwds: Mapping[str, Any] | None,
    maxiter: Any,
) -> Options:
    sample, family, spec = setup.layout.sample, setup.family, setup.description.specification
    if cov_type is None:
        response = sample.response[sample.modelled]
        is_quasi = isinstance(family, UnbiasedProfile) and family.is_quasi_likelihood(response)
        cov_type = "cluster" if is_quasi or "weights" in spec.arguments else "nonrobust"
    elif cov_type == "nonrobust" and spec.weighs_rows:
        raise ValueError(
            "Weights that vary within clusters need sandwich errors. Leave cov_type out; for "
            "errors by row, give each row a label of its own in cov_kwds['groups']."
        )
    elif cov_type == "nonrobust" and not (sample.weights is None or sample.has_whole_weights):
        raise fractional_frequencies()
    options = Options(
        method=estimator.name,
        R=arguments.whole_number("R", R),
        seed=seed,
        cov_type=arguments.choice("cov_type", cov_type, ["nonrobust", "cluster"]),
        maxiter=arguments.whole_number("maxiter", maxiter, least=0),
    )
    if cov_kwds:
        arguments.reject_unknown("cov_kwds", cov_kwds, ["groups", "small_sample"])
        options.small_sample = arguments.flag(
            "cov_kwds['small_sample']", cov_kwds.get("small_sample", True)
        )
    if cov_kwds and "groups" in cov_kwds:
        if cov_type != "cluster":
            raise ValueError("cov_kwds has no effect on its own. Pass cov_type='cluster' with it.")
        options.nests, options.row_groups = groups_for_errors(
            setup, estimator, given := cov_kwds["groups"]
        )
        names = given if isinstance(given, list | tuple) and len(given) <= 2 else [given]
        names = [own if isinstance(own, str) else getattr(own, "name", None) for own in names]
        options.groups_name = " and ".join(map(str, names)) if all(names) else ""
    return options


def read_subsample(share: Any, named: Estimator | None) -> float | None:
    if share is None:
        return None
    if isinstance(share, bool) or not isinstance(share, Real) or not 0 < float(share) <= 1:
        raise ValueError(f"subsample must be a share above 0 and up to 1, not {share!r}.")
    if named is None or not named.can_subsample:
        raise ValueError(
            "subsample is for the orthogonal estimator of a binary or ordered response. Name that "
            "method, or leave subsample out."
        )
    return float(share)


class _Elided:
    """Stands in a printed call for values that the user passed."""

    def __repr__(self) -> str:
        return "..."


def as_given(
    cov_type: Any, cov_kwds: Mapping[str, Any] | None, start: Any, maxiter: int
) -> dict[str, Any]:
    """Return the arguments that differ from their defaults, in a form to print."""

    def shown(value: Any) -> Any:
        is_names = (
            isinstance(value, list | tuple)
            and len(value) == 2
            and all(isinstance(v, str) for v in value)
        )
        return value if is_names or isinstance(value, str | bool) else _Elided()

    given = {
        "cov_type": cov_type,
        "cov_kwds": {key: shown(value) for key, value in (cov_kwds or {}).items()} or None,
        "start_params": None if start is None else _Elided(),
        "maxiter": None if maxiter == Settings().maxiter else maxiter,
    }
    return {name: value for name, value in given.items() if value is not None}


def _by_position(layout: Layout, given: Any, argument: str) -> Array:
    names = layout.description.names[layout.description.shown]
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


def parameter_vector(layout: Layout, given: Any, argument: str) -> Array:
    """Return finite parameters; gamma2 alone may be given as -inf."""
    values = _by_position(layout, given, argument).copy()
    if layout.description.estimates_gamma2 and values[-1] == -np.inf:
        values[-1] = -FAR
    if not np.isfinite(values).all():
        raise ValueError(
            f"{argument} must be finite. Put large numbers in place of infinite estimates."
        )
    return values


def starting_point(layout: Layout, given: Any) -> Array | None:
    """Return `start_params` on the engine's scale, with zero for any that is infinite."""
    if given is None:
        return None
    values = _by_position(layout, given, "start_params")
    values = parameter_vector(layout, np.where(np.isinf(values), 0.0, values), "start_params")
    return layout.to_engine(layout.description.padded(values))
