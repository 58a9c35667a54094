"""Sort a sample into clusters, drop what carries no information, and pose the problem."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from panelmpl._arrays import Array, Integers
from panelmpl._engine.clusters import Clusters
from panelmpl._engine.family import Family
from panelmpl._engine.panel import Index, Panel
from panelmpl._engine.problem import Problem
from panelmpl._engine.scan import Summit, Tails
from panelmpl._errors import EstimationError, listing
from panelmpl._fitting.columns import Scaled, missingness_columns, response_columns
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

    seen = ~np.isnan(sample.response[rows])
    response = response_columns(sample, rows, clusters, seen)
    if spec.period is not None and spec.lag in response.left_out:
        raise EstimationError(
            f"{spec.lag!r} does not vary within clusters beyond the covariates, so its effect "
            "cannot be estimated. The model needs longer spells or fewer covariates."
        )
    k, offset = len(response.design), sample.offset[rows]
    pilot = family.pilot(y, response.columns, offset, clusters)
    np.multiply(response.columns, pilot.unit, out=response.columns)
    indices = [Index(response.columns, slice(0, k), pilot.unit)]
    scales = [response.to_params * pilot.unit]
    start = [*pilot.slopes / pilot.unit]
    names = [column.name for column in response.design] + list(blueprint.extra_names)
    for value, unit in zip(pilot.extras, pilot.extra_units, strict=True):
        indices.append(Index(np.array([[unit]]), slice(len(start), len(start) + 1), unit))
        scales.append(np.array([[unit]]))
        start.append(value / unit)
    if spec.period is not None:
        # The scaling is triangular, so the last coefficient depends on its own parameter alone.
        indices.append(Index(scales[0][-1:, -1:], slice(k - 1, k), scales[0][-1, -1]))

    tails, lost = None, None
    if blueprint.models_missing:
        lost = missingness_columns(sample, rows, response)
        end = k + len(lost.design)
        indices += [Index(lost.columns, slice(k, end)), Index(np.ones((1, 1)), slice(end, end + 1))]
        scales += [lost.to_params, np.ones((1, 1))]
        start += [0.0] * (len(lost.design) + 1)
        names += [f"missing_{name}" for name in [*(c.name for c in lost.design), spec.response]]
        tails = _tails(k, lost)
    _check_names(names, has_parameters=bool(k or blueprint.extra_names))

    incomplete = np.isnan(sample.response) if sample.status is None else sample.status == 0
    counted = sample.modelled if sample.status is not None else sample.groups >= 0
    description = Description(
        specification=spec,
        names=names,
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
    panel = Panel(y, tuple(indices), offset, clusters, len(names))
    centres = clusters.sum(response.raw if seen.all() else response.raw * seen) / clusters.sum(
        1.0 * seen
    )
    to_params = block_diag(*(scale for scale in scales if scale.size))
    problem = Problem(panel, family, np.array(start), tails)
    return Layout(description, problem, rows, to_params, centres), response.raw


def _tails(k: int, lost: Scaled) -> Tails:
    """At -inf no one goes missing. At +inf no zero does, if an intercept can follow."""
    last = k + len(lost.design)
    down = -np.eye(last + 1)[last]
    constant = lost.columns.mean(axis=1)
    has_constant = abs(constant @ constant - 1) < 1e-9
    return Tails(down, np.concatenate([np.zeros(k), -constant, [1.0]]) if has_constant else None)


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


def _check_names(names: list[str], has_parameters: bool) -> None:
    if not has_parameters:
        raise EstimationError(
            "There is nothing to estimate: the formula has no covariate that varies within the "
            "informative clusters. Add one."
        )
    clashes = [name for name, count in Counter(names).items() if count > 1]
    if clashes:
        raise ValueError(
            f"The covariate {listing(clashes)} has the name of one of the model's own parameters. "
            f"Rename the column, or write Q({clashes[0]!r})."
        )
