"""Sort a sample into clusters, drop what carries no information, and pose the problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers
from panelmpl._engine.clusters import Clusters
from panelmpl._engine.family import Family
from panelmpl._engine.panel import Panel
from panelmpl._engine.problem import Problem
from panelmpl._engine.scan import Summit
from panelmpl._errors import EstimationError, listing
from panelmpl._fitting.columns import missingness_columns, response_columns
from panelmpl._fitting.parameters import Parameters
from panelmpl._input.design import Column
from panelmpl._input.sample import Sample, Specification


@dataclass
class Description:
    """What a model knows without its rows.

    `dropped` maps each reason to counts of rows and clusters. `limits` holds 0 for each
    fitted cluster, and otherwise the limit of its intercept.
    """

    specification: Specification
    names: list[str]
    design: list[Column]
    missing_design: list[Column] | None
    left_out: list[str]
    labels: pd.Index
    limits: Array
    nobs: int
    n_observed: int
    dropped: dict[str, tuple[int, int]]
    share_incomplete: float

    @property
    def fitted(self) -> Integers:
        return np.flatnonzero(self.limits == 0)

    @property
    def n_response_params(self) -> int:
        """Count the parameters that come before those of the missingness model."""
        return len(self.names) - (
            0 if self.missing_design is None else len(self.missing_design) + 1
        )


@dataclass
class Layout:
    """A sample as the engine takes it; `rows` are its fitted rows, in the engine's order.

    The engine's parameters `x` are `to_params @ x` for the user. Its covariates are
    centred, so its intercepts exceed the user's by `centres.T @ beta`. The last fields
    remember work that is the same for every method.
    """

    description: Description
    problem: Problem
    rows: Integers
    to_params: Array
    centres: Array
    ml_fits: dict[int, Summit] = field(default_factory=dict)
    misfits: bool | None = None

    @property
    def input_order(self) -> Integers | slice:
        """Return what puts the fitted rows back in the order of the input."""
        return np.argsort(self.rows) if (np.diff(self.rows) < 0).any() else slice(None)

    def to_engine(self, params: Array) -> Array:
        return np.asarray(np.linalg.solve(self.to_params, params), dtype=float)


@dataclass(frozen=True)
class Blueprint:
    """What a model contributes to a layout.

    `outcomes` turns rows of a sample into the family's `y`. `reasons` explains a dropped
    cluster by the sign of its intercept, 0 standing for no intercept at all.
    """

    family: Family
    outcomes: Callable[[Sample, Integers], Array]
    reasons: Mapping[int, str]
    extra_names: tuple[str, ...] = ()
    models_missing: bool = False


def sort_into_clusters(sample: Sample, rows: Integers) -> tuple[Integers, Clusters, Integers]:
    """Return `rows` by cluster and time, their clusters, and the clusters' codes."""
    groups = sample.groups[rows]
    if sample.periods is not None:
        rows = rows[np.lexsort((sample.periods[rows], groups))]
    elif (np.diff(groups) < 0).any():
        rows = rows[np.argsort(groups, kind="stable")]
    sizes = np.bincount(groups)
    codes = np.flatnonzero(sizes)
    return rows, Clusters(sizes[codes]), codes


def lay_out(sample: Sample, blueprint: Blueprint) -> tuple[Layout, Array]:
    """Return the layout, and the response model's columns on the user's scale."""
    spec, family = sample.specification, blueprint.family
    rows, everyone, codes = sort_into_clusters(sample, np.flatnonzero(sample.modelled))
    y = blueprint.outcomes(sample, rows)
    limits = np.full(len(sample.labels), np.nan)
    limits[codes] = family.intercept_limits(y, everyone)
    dropped = _count_dropped(sample, limits, blueprint.reasons)
    clusters, kept = everyone.select(limits[codes] == 0)
    _require_information(sample, everyone, clusters, dropped)
    rows, y = rows[kept], y.take(kept, axis=1)

    seen, offset = ~np.isnan(sample.response[rows]), sample.offset[rows]
    response, centres = response_columns(sample, rows, clusters, seen)
    pilot = family.pilot(y, response.columns, offset, clusters)
    parameters, lost = Parameters(response, pilot, blueprint.extra_names), None
    if spec.period is not None:
        parameters.expose_lag()
    if blueprint.models_missing:
        lost = missingness_columns(sample, rows, response)
        parameters.add_missingness(lost, spec.response)

    incomplete = np.isnan(sample.response) if sample.status is None else sample.status == 0
    counted = sample.modelled if sample.status is not None else sample.groups >= 0
    description = Description(
        specification=spec,
        names=parameters.names,
        design=response.design,
        missing_design=None if lost is None else lost.design,
        left_out=response.left_out + ([] if lost is None else lost.left_out),
        labels=sample.labels,
        limits=limits,
        nobs=len(rows),
        n_observed=int(seen.sum()),
        dropped=dropped,
        share_incomplete=float(incomplete[counted].mean()),
    )
    panel = Panel(y, tuple(parameters.indices), offset, clusters, len(parameters.names))
    problem = Problem(panel, family, np.array(parameters.start), parameters.tails)
    return Layout(description, problem, rows, parameters.to_params, centres), response.raw


def _count_dropped(
    sample: Sample, limits: Array, reasons: Mapping[int, str]
) -> dict[str, tuple[int, int]]:
    dropped = {reason: (count, 0) for reason, count in sample.excluded.items()}
    sizes = np.bincount(sample.groups[sample.modelled], minlength=len(limits))
    kinds = {-1: limits < 0, 1: limits > 0, 0: np.isnan(limits) & (sizes > 0)}
    for sign, which in kinds.items():
        if which.any():
            dropped[reasons[sign]] = (int(sizes[which].sum()), int(which.sum()))
    if (sizes == 0).any():
        dropped["no row left in cluster"] = (0, int((sizes == 0).sum()))
    return dropped


def _require_information(
    sample: Sample,
    everyone: Clusters,
    informative: Clusters,
    dropped: Mapping[str, tuple[int, int]],
) -> None:
    if everyone.sizes.max() == 1:
        raise EstimationError(
            f"Every cluster of {sample.labels.name!r} has one row to fit, and its intercept fits "
            "that row exactly. Check that groups identifies clusters, not rows."
        )
    if informative.sizes.max(initial=0) <= 1:
        reasons = ", ".join(f"{reason}: {count}" for reason, (_, count) in dropped.items() if count)
        coded = listing(sample.specification.ones) or "the response"
        raise EstimationError(
            f"No cluster of {sample.labels.name!r} is informative ({reasons}). The model compares "
            f"rows within clusters, so check groups and the coding of {coded}."
        )
