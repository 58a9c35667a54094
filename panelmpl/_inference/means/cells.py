"""The cells of a table of means, and those of them about which the data say nothing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl._arrays import Array, Mask
from panelmpl._errors import listing, warn
from panelmpl._estimators.fit import Fit
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.effects.averages import Average
from panelmpl._inference.effects.choice import way_to_average
from panelmpl._inference.effects.covariates import Covariates
from panelmpl._inference.effects.estimates import Averages, require_subgroups
from panelmpl._inference.effects.holding import by_name, held_at_values, require_settable
from panelmpl._inference.effects.measures import Measure
from panelmpl._inference.effects.sampling import Subgroups
from panelmpl._inference.effects.scenario import Scenario
from panelmpl._inference.means.averaging import Averaging
from panelmpl._inference.means.curves import SurvivalCurves, read_times
from panelmpl._inference.means.rows import Population
from panelmpl._inference.means.table import MeanTable, Scale, label_of
from panelmpl._input.arguments import choice
from panelmpl._input.columns import coding
from panelmpl._input.new_rows.rows import Rows
from panelmpl._input.sample import are_moved
from panelmpl._layout.groupings import column_of_factor
from panelmpl._layout.layout import Layout

_MOST_CELLS, _MOST_NUMBERS, _TIMES = 5000, 200_000_000, 41


@dataclass(frozen=True)
class MeanOptions:
    atexog: Any
    by: Any
    which: Any
    times: Any

    @property
    def columns(self) -> list[Any]:
        """A short list holds columns, and a long one is a column itself."""
        if isinstance(self.by, pd.DataFrame):
            return [column for _, column in self.by.items()]
        are_several = isinstance(self.by, list | tuple) and all(
            isinstance(own, str) or np.ndim(own) for own in self.by
        )
        if are_several and len(self.by) <= _MOST_COLUMNS:
            return list(self.by)
        return [] if self.by is None else [self.by]


_MOST_COLUMNS = 5


@dataclass(frozen=True)
class _Plan:
    """What holds for any of the clusters. `held` has the values of each covariate that is set."""

    average: Callable[[Layout, Fit], Average]
    which: str
    times: Array | None
    held: list[pd.Index]
    notes: list[str]

    @classmethod
    def of(cls, analysis: Analysis, request: MeanOptions) -> "_Plan":
        layout, family = analysis.setup.layout, analysis.setup.family
        which, times = _quantity(analysis, request), None
        if which == "rmst" or family.quantities[which].needs_times:
            times = np.unique(read_times(layout.sample, request.times, _TIMES))
            times = times[1:] if request.times is None and which == "hazard" else times
            if which == "hazard" and times[0] == 0:
                raise ValueError("The hazard needs positive times. Start just above zero.")
        elif request.times is not None:
            raise ValueError(
                f"times has no effect on which={which!r}. It is for survival, 'rmst' and 'hazard'. "
                "For means at each visit, pass its column as by."
            )
        if any(
            isinstance(own, str) and own == layout.sample.specification.response
            for own in request.columns
        ):
            raise ValueError(
                "Subgroups must not be chosen by the response. Pass a covariate as by."
            )
        covariates, held, notes = Covariates(layout, True), [], []
        for name, given in by_name(
            layout, covariates, {} if request.atexog is None else request.atexog
        ).items():
            values = _in_order(layout, name, given)
            scenarios = [
                held_at_values(layout, covariates, {name: own}, layout.sample) for own in values
            ]
            if require_settable(layout, covariates, name, scenarios):
                notes.append(
                    f"{name} is constant within clusters. Each keeps its intercept, so the groups "
                    "are taken as alike at baseline, as they are if randomised."
                )
            held.append(values)
        if held:
            notes.insert(
                0, f"Set in every row: {listing(own.name for own in held)}.".replace("'", "")
            )
        return cls(way_to_average(analysis), which, times, held, notes)


def _quantity(analysis: Analysis, request: MeanOptions) -> str:
    family = analysis.setup.family
    known = [name for name, own in family.quantities.items() if not own.needs_all_columns]
    if family.is_nominal:
        known = ["prob"]
    if family.is_censored:
        known = ["survival", "rmst", *(() if family.has_free_baseline else known)]
    return (
        known[0] if request.which is None else choice("which", request.which, dict.fromkeys(known))
    )


def _in_order(layout: Layout, name: str, given: Any) -> pd.Index:
    """Labels take the order of their factor, and numbers their own."""
    values = pd.Index(
        list(given) if pd.api.types.is_list_like(given) else [given], name=name
    ).unique()
    if not len(values):
        raise ValueError(f"atexog needs at least one value for {name!r}.")
    if isinstance((column := _column(layout.sample, name)).dtype, pd.CategoricalDtype):
        return values[np.argsort(column.cat.categories.get_indexer(values), kind="stable")]
    return values if values.inferred_type.startswith("mixed") else values.sort_values()


def _column(sample: Any, name: str) -> pd.Series:
    if name in sample.variables:
        return pd.Series(sample.variables[name])
    factors = sample.specification.factors
    codes = (code for code, own in factors.items() if name in (code, *own.expression.columns))
    return column_of_factor(sample, name if name in factors else next(codes))


class _Part(NamedTuple):
    """Rows like a cell's are `followed` so long, and its rows' curves `reach` so far.

    A model without times has zero for both. Either is -inf if there is no such time.
    """

    averages: Averages
    followed: Array
    reach: Array


class _Cells:
    def __init__(self, analysis: Analysis, request: MeanOptions, plan: _Plan) -> None:
        self._analysis, self._plan, self._layout = analysis, plan, analysis.setup.layout
        self._population = population = Population(analysis, request.columns)
        self._sample, self._table = population.sample, Rows.of(population.sample)
        self._average = plan.average(self._layout, analysis.fit).on(self._table, population.chosen)
        rows, self._labels = self._average.rows, []
        codes = np.zeros(len(population.weights), np.intp)
        for own, labels in zip(population.codes, population.labels, strict=True):
            is_used = np.bincount(own[population.chosen], minlength=len(labels)) > 0
            places = np.append(np.where(is_used, is_used.cumsum() - 1, -1), -1)[own]
            codes = np.where((codes < 0) | (places < 0), -1, codes * is_used.sum() + places)
            self._labels.append(labels[is_used])
        count = prod(map(len, self._labels))
        self._index = self._cells()
        if count * len(rows) > _MOST_NUMBERS or len(self._index) > _MOST_CELLS:
            raise _too_many(len(self._index))
        self._subgroups = Subgroups(self._sample.groups, codes, count, population.weights)

    def _cells(self) -> pd.Index:
        description, plan = self._analysis.description, self._plan
        levels = [*plan.held, *self._labels]
        if plan.times is not None:
            levels.append(pd.Index(plan.times, name=description.specification.label))
        elif self._analysis.setup.family.quantities[plan.which].by_category:
            levels.append(description.category_index)
        if len(set(names := [own.name for own in levels])) < len(names):
            raise ValueError(f"The cells are by {listing(names)}. Give each once, as atexog or by.")
        if prod(map(len, levels)) > _MOST_CELLS:
            raise _too_many(prod(map(len, levels)))
        if len(levels) < 2:
            return levels[0] if levels else pd.Index(["all"])
        return pd.MultiIndex.from_product(levels)

    def part(self) -> _Part:
        layout, plan, average = self._layout, self._plan, self._average
        averaging = Averaging(self._analysis, average, self._table, self._subgroups, True)
        covariates, means, followed, reach = Covariates(layout, True), [], [], []
        for values in product(*plan.held):
            held = {own.name: value for own, value in zip(plan.held, values, strict=True)}
            scenario = held_at_values(layout, covariates, held, self._sample)
            columns = scenario.design(layout.description.design, average.rows)
            average.hold_others_at(columns)
            times = [np.nan] if plan.times is None else plan.times
            measures = (Measure.of(layout, average.fit, plan.which, time) for time in times)
            means.append([mean for own in measures for mean in averaging.means(own, columns)])
            followed.append(self._followed(held))
            reach.append(self._reach(scenario))
        if layout.family.is_censored and layout.share == 1:
            SurvivalCurves(self._analysis, None).check_for_new_rows(average)
        found = averaging.joined(means, self._index, [*self._notes(averaging), *plan.notes])
        return _Part(found, *(np.ravel(own).repeat(len(means[0])) for own in (followed, reach)))

    def _followed(self, held: dict[str, Any]) -> Array:
        """Like rows have a response, each label that is set, and numbers on both sides of any."""
        sample, (_, codes, count, _) = self._sample, self._subgroups
        is_like, sides = sample.modelled & ~np.isnan(sample.response) & (codes >= 0), []
        for name, value in held.items():
            column = _column(sample, name)
            if self._is_label(name, column, value):
                is_like &= (column == value).fillna(False).to_numpy(bool)
            else:
                sides += [
                    (own).fillna(False).to_numpy(bool) for own in (column <= value, column >= value)
                ]
        ends = sample.response if self._plan.times is not None else np.zeros(len(codes))
        followed = np.full(count, -np.inf)
        np.maximum.at(followed, codes[is_like], ends[is_like])
        for side in sides:
            followed[np.bincount(codes[is_like & side], minlength=count) == 0] = -np.inf
        return followed

    def _is_label(self, name: str, column: pd.Series, value: Any) -> bool:
        factors = self._sample.specification.factors.values()
        if any(own.levels is not None and own.expression.code == f"C({name})" for own in factors):
            return True
        if isinstance(column.dtype, pd.CategoricalDtype) or not coding.is_numeric(column):
            return column.dtype.kind not in "mM"
        return bool((column == value).any()) and column.nunique() <= 2

    def _reach(self, scenario: Scenario) -> Array:
        """A mean is unknown if it has rows like those that were left out as certain."""
        average, sample, (_, codes, count, _) = self._average, self._sample, self._subgroups
        rows, ends = average.rows, np.zeros(len(average.rows)) + average.reach
        for own in sample.specification.separations:
            moves = own.directions @ scenario.design(own.columns, rows)
            ends[are_moved(moves + average.places(self._table, rows).sum(own.effects))] = -np.inf
        reach = np.full(count, np.inf)
        np.minimum.at(reach, codes[rows], ends)
        return reach

    def _notes(self, averaging: Averaging) -> Iterator[str]:
        sample, family = self._sample, self._layout.family
        yield from self._population.notes
        is_lost = sample.modelled.copy() * (not family.is_censored)
        is_lost[self._population.chosen] |= family.is_censored
        is_lost[self._average.rows] = False
        if count := int(is_lost.sum()):
            message = (
                f"The means leave out {count} rows whose cluster or level has no estimate. Merge "
                "any levels that the fit left out."
            )
            warn(message, ValueWarning)
            yield message
        if sample.entry is not None:
            yield "Each subject counts once, from time zero, with the covariates of its first row."
        if family.has_lags:
            yield "Each row keeps its lags, so a covariate that is set acts within one period."
        units = "clusters" if averaging.are_sampled else "rows, but not the clusters,"
        yield f"The errors take the {units} as sampled."


def _too_many(count: int) -> ValueError:
    return ValueError(
        f"The table would have {count:,} cells, which is too many. Pass fewer values or times, or "
        "merge those of by, as with pandas.cut."
    )


def mean_table(request: MeanOptions, analysis: Analysis) -> MeanTable:
    if request.columns:
        require_subgroups(analysis)
    plan = analysis.on_pilot(lambda own: _Plan.of(own, request))
    averages, followed, reach = zip(
        *analysis.on_parts(lambda own: _Cells(own, request, plan).part()), strict=True
    )
    found = Averages.joined(averages)
    index, followed, reach = found.values.index, np.max(followed, axis=0), np.min(reach, axis=0)
    times = 0.0 if plan.times is None else index.get_level_values(-1).to_numpy()
    gaps = {
        "no such row has a response": (followed == -np.inf) | ~(found.weight > 0),
        "it is beyond the follow-up of all such rows": times > followed,
        "it needs rows that the fit left out as certain": reach == -np.inf,
        "a stratum is not followed for so long, and Cox's model cannot carry it on": times > reach,
        "a dropped cluster makes it infinite": ~np.isfinite(found.values.to_numpy()),
        "one cluster says nothing of how clusters vary": np.isnan(found.df),
    }
    is_gap, notes = _marked(gaps, index, is_asked=request.times is not None or plan.times is None)
    found = replace(found, values=found.values.mask(is_gap), notes=[*found.notes, *notes])
    return MeanTable.of(found, analysis, plan.which, _scale(analysis, plan.which))


def _marked(gaps: dict[str, Mask], index: pd.Index, is_asked: bool) -> tuple[Mask, list[str]]:
    """Each gap has the first of its causes. Those at the end of the default times are no fault."""
    is_gap, notes = np.zeros(len(index), dtype=bool), []
    for cause, cells in gaps.items():
        if (cells := cells & ~is_gap).any():
            labels = [label_of(index, key) for key in index[cells]]
            more = f", and {len(labels) - 3} more" * (len(labels) > 3)
            notes.append(f"No mean for {'; '.join(labels[:3])}{more}: {cause}.")
        is_gap |= cells
    if is_gap.all():
        raise ValueError(f"{' '.join(notes)} Ask for means where the data are.")
    for note in notes if is_asked else ():
        warn(f"{note} It is NaN.", ValueWarning)
    return is_gap, notes


def _scale(analysis: Analysis, which: str) -> Scale:
    family = analysis.setup.family
    if which == "survival":
        return Scale.LOG_LOG
    if which in ("linear", "rmst"):
        return Scale.PLAIN
    if family.is_discrete or family.is_nominal:
        return Scale.LOGIT
    return Scale.LOG if family.is_censored or "rate" in family.ratios else Scale.PLAIN
