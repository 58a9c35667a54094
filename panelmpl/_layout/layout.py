"""Sort a sample into clusters, drop what carries no information, and pose the problem."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from panelmpl._arrays import Array, Integers
from panelmpl._engine.newton import Ascent, Settings, Subspace
from panelmpl._engine.objective import Objective
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Extent, Index, Panel
from panelmpl._engine.response import Response
from panelmpl._engine.search import Search
from panelmpl._errors import EstimationError, held_warnings
from panelmpl._families.base import Family
from panelmpl._families.features import Feature
from panelmpl._families.missingness import FAR, Rays, combination_giving
from panelmpl._input.formulas.design import build
from panelmpl._input.sample import Sample
from panelmpl._layout.columns import ColumnChooser
from panelmpl._layout.data import Data
from panelmpl._layout.description import INTERCEPTS, Description, category_labels
from panelmpl._layout.dummies import with_dummies
from panelmpl._layout.effects import FittedEffects
from panelmpl._layout.informative import Informative, find_informative, fixed_total
from panelmpl._layout.parameters import Parameters
from panelmpl._layout.rank import Basis
from panelmpl._layout.rows import (
    cluster_keys,
    observations,
    sort_into_clusters,
    with_observations,
    with_visits_without_leavers,
)
from panelmpl._layout.size import expected_bytes
from panelmpl._memory import require_memory

_LARGE_GAMMA2 = 5.0
_FEW_REPEATS = 5

Result = TypeVar("Result")


@dataclass
class Layout(Data):
    """A sample as the engine takes it; `panel` holds the `rows` of informative clusters.

    Its covariates are centred, so its `effects` exceed the user's by `centres.T @ beta`.
    `gamma2_offsets` has a known part of gamma2 for each cluster, and `weights` a weight.

    A part of larger data holds a `share` of their rows, and has their `basis` for the law of the
    levels. A pilot stands for data that are `magnification` times as large.
    """

    sample: Sample
    family: Family
    description: Description
    panel: Panel
    rows: Integers
    start: Array
    search: Search
    to_params: Array
    centres: Array
    effects: FittedEffects
    weights: Array | None
    as_repeats: bool = False
    gamma2_offsets: Array | None = None
    share: float = 1.0
    basis: Basis | None = None
    magnification: float = 1.0
    memo: dict[Hashable, Any] = field(default_factory=dict)

    def gather(self, work: Callable[..., Result], *args: Any) -> list[Result]:
        return [work(self, *args)]

    def derive(self, make: Callable[..., Any], *args: Any) -> Any:
        return make(self, *args)

    total = objective = derive  # type: ignore[assignment]

    def share_out(self, work: Callable[..., Result], numbers: range, *args: Any) -> list[Result]:
        return [work(self, *args, numbers)]

    @property
    def pilot(self) -> Layout:
        return self

    @property
    def extent(self) -> Extent:
        return self.panel

    @property
    def n_informative(self) -> tuple[int, int, int]:
        codes, clusters = self.description.informative, self.panel.clusters
        counts, loadings = self.count(codes, clusters.sizes), self.family.own_loadings(self.panel.y)
        if loadings is None:
            return *counts, counts[1]
        return *counts, self.count(codes, clusters.first(loadings).sum(axis=0))[0]

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None

    @property
    def input_order(self) -> Integers | slice:
        """Return what puts the panel's rows back in the order of the input."""
        return np.argsort(self.rows) if (np.diff(self.rows) < 0).any() else slice(None)

    @property
    def profile(self) -> Objective:
        return self.family.profile_likelihood(self.panel)

    @property
    def rays(self) -> Rays:
        return self.family.rays(self.panel)

    def maximum_likelihood(self) -> Ascent:
        """Fit with no user's settings, to decide which rows to keep."""
        space = Subspace.whole(len(self.start))
        return self.search.maximise(self.profile, self.start, space, Settings()).best

    def sorted(self, rows: Integers) -> tuple[Integers, Clusters, Integers]:
        return sort_into_clusters(self.sample, rows, self.weights)

    @property
    def weights_by_row(self) -> Array:
        """What each of the sample's rows counts for in an average."""
        groups, own = self.sample.groups, self.sample.row_weights
        weights = np.ones(len(groups)) if self.weights is None else self.weights[groups]
        return weights if own is None else weights * np.nan_to_num(own)

    @property
    def total_weight(self) -> float:
        is_present = np.bincount(self.sample.groups[self.sample.modelled]) > 0
        weights = 1.0 if self.weights is None else self.weights[: len(is_present)]
        return float(np.sum(is_present * weights))

    @property
    def ungrouped_clusters(self) -> Clusters:
        trials = self.sample.trials
        return self.panel.clusters.counting(None if trials is None else trials[self.rows])

    def repeats(self, codes: Integers) -> Array | None:
        return self.weights[codes] if self.weights is not None and self.as_repeats else None

    def count(self, codes: Integers, sizes: Integers) -> tuple[int, int]:
        """Return how many rows and clusters these stand for."""
        repeats = self.repeats(codes)
        return (
            (int(sizes.sum()), len(codes))
            if repeats is None
            else (int(repeats @ sizes), int(repeats.sum()))
        )

    def with_repeats(self) -> Layout:
        weights = self.sample.weights
        assert weights is not None
        clusters = Clusters(self.panel.clusters.sizes, weights[self.description.informative])
        absorbed = (
            None if self.panel.absorbed is None else replace(self.panel.absorbed, as_repeats=True)
        )
        panel = replace(self.panel, clusters=clusters, absorbed=absorbed)
        return replace(self, panel=panel, weights=weights, as_repeats=True, memo={})

    def coded_clusters(
        self, max_rows: int | None = None, fewest_clusters: int = 1000
    ) -> tuple[Integers, Clusters, Integers]:
        """Sort all clusters, or about `max_rows` rows of them, constant ones included.

        A cluster with a level that was left out is not among them.
        """
        sample = self.sample
        rows = np.flatnonzero(sample.modelled)
        if max_rows is not None and len(rows) > max_rows and len(sample.labels) > fewest_clusters:
            kept = Clusters(np.bincount(sample.groups[rows])).thinned(max_rows)
            rows = rows[kept[sample.groups[rows]]]
        return self.sorted(self._coded(rows))

    def _coded(self, rows: Integers) -> Integers:
        groups = self.sample.groups
        columns = build(self.description.all_columns, self.sample.values, rows)
        uncoded = groups[rows[np.isnan(columns).any(axis=0)]]
        return rows[~np.isin(groups[rows], uncoded)] if len(uncoded) else rows

    def gamma2_offsets_of(self, rows: Integers) -> Array | None:
        return (
            None if self.gamma2_offsets is None else self.gamma2_offsets[self.sample.groups[rows]]
        )

    def with_gamma2(self, offsets: Array) -> Layout:
        """Return the layout with each cluster's gamma2 moved by a known amount."""
        *others, gamma2 = self.panel.indices
        own, start = offsets[self.sample.groups[self.rows]], self.start.copy()
        if own.max() > _LARGE_GAMMA2:
            # The intercepts of those clusters must fall as far, or no 1 could be observed.
            fall = np.where(own > _LARGE_GAMMA2, -own, 0.0) * self.family.at_risk(self.panel.y)
            hazard = others[self.family.missingness_index]
            intercepts = combination_giving(fall, hazard.columns)
            if intercepts is None and own.max() >= FAR:
                raise EstimationError("The missingness model lacks the intercepts.")
            start[hazard.parameters] += 0.0 if intercepts is None else intercepts
        panel = replace(self.panel, indices=(*others, replace(gamma2, offset=own)))
        search = self.family.search(panel, start)
        return replace(
            self, panel=panel, start=start, search=search, gamma2_offsets=offsets, memo={}
        )

    def with_censoring_groups(self, groups: Integers) -> Layout:
        """Return the layout in which each of the rows' `groups` has a law of censoring."""
        sample = replace(self.sample, censoring_groups=groups)
        with held_warnings():
            layout = lay_out(sample, self.family, self.description, is_final=True)[0]
        return layout.with_repeats() if self.as_repeats else layout

    def with_dummies(self, saved: Description | None = None) -> Layout:
        """Return the layout in which the absorbed levels are parameters."""
        if self.panel.absorbed is None:
            return self
        if "dummies" not in self.memo or saved is not None:
            with held_warnings():
                sample, further = with_dummies(self.sample, self.family, self.description.further)
                layout = lay_out(sample, self.family, saved or self.description, bool(saved))[0]
            own = layout.description.further if sample.slopes is not None else None
            layout.description.further = replace(further, count=(own or further).count)
            self.memo["dummies"] = layout.with_repeats() if self.as_repeats else layout
        twin: Layout = self.memo["dummies"]
        return twin

    def thinned(self, max_rows: int) -> Layout:
        """Lay out about `max_rows` rows' worth of the clusters, to be fitted and no more."""
        if self.sample.modelled.sum() <= max_rows:
            return self
        return self._of_rows(self.coded_clusters(max_rows, fewest_clusters=0)[0])

    def first_by_key(self, max_rows: int) -> Layout:
        """Like `thinned`, but any data that hold these clusters give the same rows in one order."""
        sample = self.sample
        order = np.argsort(cluster_keys(sample.labels))
        sizes = np.bincount(sample.groups[sample.modelled], minlength=len(order))[order]
        chosen = np.zeros(len(order), dtype=bool)
        chosen[order] = sizes.cumsum() - sizes < max_rows
        rows = self._coded(np.flatnonzero(sample.modelled & chosen[sample.groups]))
        return self._of_rows(self.sorted(self._by_values(rows))[0])

    def _by_values(self, rows: Integers) -> Integers:
        return rows[np.lexsort((self.fingerprints(rows), self.sample.response[rows]))]

    def fingerprints(self, rows: Integers) -> Array:
        """Return a number for each row, which differs if its covariates do."""
        lines = [
            self.sample.offset[rows],
            *build(self.description.all_columns, self.sample.values, rows),
        ]
        return np.asarray(sum(np.sin(k) * line for k, line in enumerate(lines, start=1)))

    def _of_rows(self, rows: Integers) -> Layout:
        sample = with_observations(self.sample, rows, observations(self.sample, rows))
        return lay_out(sample, self.family, self.description)[0]

    def with_simulated(self, rows: Integers, y: Response) -> Layout:
        """Lay the sample out afresh, as the sorted `rows` with a simulated `y`."""
        new = self.family.decode(y, observations(self.sample, rows))
        return lay_out(with_observations(self.sample, rows, new), self.family, self.description)[0]


def lay_out(
    sample: Sample, family: Family, earlier: Description | None = None, is_final: bool = False
) -> tuple[Layout, Array]:
    """Return the layout, and the response model's columns on the user's scale.

    The last arguments are those of `ColumnChooser`.
    """
    spec, further = sample.specification, None if earlier is None else earlier.further
    if not (takes_effects := Feature.JOINT_EFFECTS in family.takes) and spec.slopes:
        raise Feature.JOINT_EFFECTS.refused_by("This model")
    needs_dummies = spec.feedback or not takes_effects
    if sample.absorbed and needs_dummies and not sample.has_dummies:
        sample, further = with_dummies(sample, family)
    sample = with_visits_without_leavers(sample) if earlier is None else sample
    spec, weights = sample.specification, _sampling_weights(sample)
    found = find_informative(sample, family, weights)
    family, rows, clusters, y = found.family, found.rows, found.clusters, found.y
    family.check(found.all_y, y, spec.response)

    seen, offset = ~np.isnan(sample.response[rows]), sample.offset[rows]
    chooser = ColumnChooser(sample, rows, earlier, is_final)
    response, centres = chooser.response(found.effects, seen)
    effects, known = found.effects.effects, offset
    if family.is_linear and not effects.are_intercepts:
        known = offset + effects.on_rows(
            found.effects.fitted((sample.response[rows] - offset)[None])[0]
        )
    start = family.starting_values(y, response.columns, known, clusters)
    parameters = Parameters(family, chooser, response, start, family.at_risk(y))
    description = Description(
        specification=spec,
        names=parameters.names,
        indices=parameters.designs,
        n_response_params=parameters.n_response_params,
        estimates_gamma2=parameters.estimates_gamma2,
        has_missingness_intercept=parameters.has_missingness_intercept,
        left_out=parameters.left_out if earlier is None else earlier.left_out,
        further=found.further or further,
        categories=category_labels(spec, family.categories),
        total=fixed_total(sample, family) if earlier is None else earlier.total,
        **facts_of(sample, found),
    )
    panel = panel_of(found, tuple(parameters.indices), offset, len(parameters.names))
    if earlier is None:
        require_memory(
            expected_bytes(panel, family, len(sample.rows)),
            f"A fit of {len(sample.rows):,} rows and {panel.n_params:,} parameters",
            "Use fewer columns, categories or lags, or a sample of the clusters.",
        )
    x = np.array(parameters.start)
    search = family.search(panel, x)
    layout = Layout(
        sample,
        family,
        description,
        panel,
        rows,
        x,
        search,
        parameters.to_params,
        centres,
        found.effects,
        weights,
    )
    return layout, response.raw


def panel_of(found: Informative, indices: tuple[Index, ...], offset: Array, count: int) -> Panel:
    """`count` is that of the parameters."""
    effects, loadings = found.effects.effects, found.family.own_loadings(found.y)
    panel = Panel(found.y, indices, offset, found.clusters, count, effects.absorbed, effects.slopes)
    if loadings is None:
        return panel
    return replace(panel, slopes=loadings, enters=tuple(range(len(loadings))))


def facts_of(sample: Sample, found: Informative) -> dict[str, Any]:
    """Return the fields of a description that count its rows and clusters."""
    rows, trials = found.rows, sample.trials
    placed = slice(None) if sample.groups.min() >= 0 else np.flatnonzero(sample.groups >= 0)
    return {
        "labels": sample.labels,
        "limits": found.limits,
        "nobs": len(rows),
        "n_observed": int(
            (~np.isnan(sample.response[rows]) if trials is None else trials[rows]).sum()
        ),
        "dropped": found.dropped,
        "tallies": found.family.tallies(found.all_y) | _count_intercepts(found),
        "share_incomplete": found.family.share_incomplete(observations(sample, placed)),
    }


def _count_intercepts(found: Informative) -> dict[str, int]:
    loadings = found.family.own_loadings(found.y)
    return {} if loadings is None else {INTERCEPTS: int(found.clusters.first(loadings).sum())}


def _sampling_weights(sample: Sample) -> Array | None:
    """Their scale matters only to a prior and a ridge. It is kept if they may be repeats."""
    if sample.weights is None:
        return None
    mean = sample.weights[np.unique(sample.groups[sample.modelled])].mean()
    return sample.weights / weight_unit(mean, sample.has_whole_weights)


def weight_unit(mean: float, are_whole: bool) -> float:
    return 1.0 if are_whole and mean <= _FEW_REPEATS else mean
