"""Partial effects on the mean response, averaged over all rows or within subgroups."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers
from panelmpl._errors import listing
from panelmpl._estimators.fit import Fit
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.effects.asymmetry import stretches
from panelmpl._inference.effects.averages import Average, Total
from panelmpl._inference.effects.choice import way_to_average
from panelmpl._inference.effects.covariates import Covariates
from panelmpl._inference.effects.estimates import Averages, require_subgroups
from panelmpl._inference.effects.holding import held_at_typical, held_at_values
from panelmpl._inference.effects.measures import Measure
from panelmpl._inference.effects.sampling import Sampling, Subgroups
from panelmpl._inference.effects.scenario import Covariate, Scenario
from panelmpl._inference.effects.treated import OnTreated
from panelmpl._inference.reference import combined_df
from panelmpl._input.new_rows.rows import Rows
from panelmpl._layout.groupings import group_of_each_row
from panelmpl._layout.layout import Layout

_MOST_SUBGROUPS, _ROUNDING, _MOST_AT_ONCE = 100, 1e-7, 20_000_000
_TYPICAL = {"mean": "at their means", "median": "at their medians", "zero": "at zero"}
_ASYMMETRIC = (
    "The slopes are so uncertain that some effects bend with them. Those intervals follow that."
)


@dataclass(frozen=True)
class EffectOptions:
    at: str
    atexog: Any
    dummy: bool
    by: Any


@dataclass(frozen=True)
class Plan:
    """Which effects are reported, and how they are averaged. It holds for any of the clusters."""

    average: Callable[[Layout, Fit], Average]
    covariates: list[Covariate]

    @classmethod
    def of(cls, analysis: Analysis, request: EffectOptions) -> Self:
        if not Measure.mean(analysis.setup.layout, analysis.fit).terms(np.zeros(1)):
            raise NotImplementedError(
                f"{analysis.setup.name} has no get_margeff. Use get_means() and its contrast(), or "
                "compare predict() on changed rows."
            )
        return cls(way_to_average(analysis), list(Covariates(analysis.setup.layout, request.dummy)))


def partial_effects(request: EffectOptions, analysis: Analysis) -> Averages:
    """Average within each part of the data, and then over the parts."""
    if request.by is not None:
        require_subgroups(analysis)
    plan = analysis.on_pilot(lambda own: Plan.of(own, request))
    return Averages.joined(
        analysis.on_parts(lambda own: AveragedEffects(own, request, plan).with_asymmetry())
    )


def with_errors(found: Averages, fit: Fit) -> tuple[pd.Series, Array, Array, list[str], Array]:
    """Return the effects, their covariance and degrees of freedom, and notes on the method.

    The last item has the errors that set the lower and the upper ends of the intervals.
    """
    covariance, df = found.errors(fit)
    notes = found.all_notes + [_ASYMMETRIC] * bool(np.any(found.stretches != 1))
    shared = covariance.diagonal() - found.sampling.diagonal()
    added = (np.ones((2, 1)) * found.stretches**2 - 1) * shared
    return found.values, covariance, df, notes, np.sqrt(covariance.diagonal() + added)


class AveragedEffects:
    def __init__(
        self, analysis: Analysis, request: EffectOptions, plan: Plan | None = None
    ) -> None:
        layout, self._analysis, self._request = analysis.setup.layout, analysis, request
        self._plan = plan = plan or Plan.of(analysis, request)
        self._average, self._covariates = plan.average(layout, analysis.fit), plan.covariates
        self._weights = layout.weights_by_row
        self._treated = {c: own for c in plan.covariates if (own := OnTreated.of(layout, c))}
        self._subgroups, self._labels = self._find_subgroups()
        self._table = Subgroups(
            layout.sample.groups, self._subgroups, len(self._labels), self._weights
        )
        self._scenario = Scenario.observed(layout.sample)
        self._unknown: dict[str, None] = {}
        self._among: dict[str, Any] = {}
        if request.atexog is not None:
            self._scenario = held_at_values(
                layout, Covariates(layout, request.dummy), request.atexog
            )
        if request.at in _TYPICAL:
            self._scenario = held_at_typical(
                self._scenario, self._covariates, request.at, self._subgroups, self._weights
            )

    def with_asymmetry(self) -> Averages:
        analysis, found = self._analysis, self.averages()

        def at(fit: Fit) -> Array:
            moved = AveragedEffects(Analysis(analysis.setup, fit), self._request, self._plan)
            return np.asarray(moved.averages().values)

        arms = stretches(analysis, found.values.to_numpy(), found.gradients, at)
        return self._with_noise_of_cells(replace(found, stretches=arms))

    def _with_noise_of_cells(self, found: Averages) -> Averages:
        if not self._treated:
            return found
        n_names = len(self._among)
        n_categories = len(found.values) // n_names // len(self._labels)
        shape = len(self._labels), n_categories, n_names
        subgroups, categories, names = np.indices(shape).reshape(3, -1)
        among, covariance, df = list(self._among.values()), found.sampling, found.df
        most_df = np.full(len(df), np.inf)
        for covariate, treated in self._treated.items():
            if covariate.name not in self._analysis.setup.layout.sample.cell_sets:
                continue
            is_own = np.array([label.split("[T.")[0] == covariate.name for label in self._among])
            own = np.flatnonzero(is_own[names] & np.isfinite(found.weight))
            weights = (
                self._weights * among[names[k]] * (self._subgroups == subgroups[k]) for k in own
            )
            found.gradients[own], noise, most_df[own] = treated.with_noise_of_cells(
                self._analysis, weights, categories[own], found.gradients[own]
            )
            df[own] = combined_df((covariance[own, own], df[own]), (noise.diagonal(), most_df[own]))
            covariance[np.ix_(own, own)] += noise
        return replace(found, most_df=most_df)

    def averages(self) -> Averages:
        average, names, parts = self._average, [], []
        are_sampled = self._analysis.samples_clusters or average.has_law
        sampling = Sampling(self._analysis, average, self._table, are_sampled)
        members, inflation = self._table.members(average.rows), sampling.inflation()[:, None]
        for name, among, change in self._changes(members):
            effect, influence, weight = sampling.mean(change, among)
            if not are_sampled:
                own = members if among is None else members * among[average.rows]
                influence = sampling.through_effects(change, own, average) / weight
            names.append(name)
            self._among[name] = among
            parts.append([effect, influence * inflation, change.gradient / weight, weight])
        index = self._index(names, self._labels if self._request.by is not None else None)
        effects, influence, gradients, weights = map(self._arranged, zip(*parts, strict=True))
        return Averages(
            pd.Series(effects.ravel(), index),
            gradients,
            influence @ influence.T,
            sampling.degrees_of_freedom().repeat(len(effects) // len(members)),
            weights.ravel(),
            len(average.counted),
            list(self._notes()),
        )

    def _arranged(self, parts: Sequence[Array]) -> Array:
        """Parts run by covariate, then category. Lines run by subgroup, category, covariate."""
        n_categories = len(self._analysis.description.categories) or 1
        stacked = np.reshape(parts, (-1, n_categories, *parts[0].shape)).transpose(2, 1, 0, 3)
        return stacked.reshape(-1, stacked.shape[-1])

    def _index(self, names: list[str], subgroups: pd.Index | None) -> pd.Index:
        description, levels = self._analysis.description, [pd.Index(list(dict.fromkeys(names)))]
        if description.categories:
            levels.insert(0, description.category_index)
        if subgroups is not None:
            levels.insert(0, subgroups)
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)

    def by_row(self) -> pd.DataFrame:
        """The rows share what the law adds to their subgroup, in proportion to their effects."""
        sample, rows, names, lines = self._analysis.setup.layout.sample, self._average.rows, [], []
        members = self._table.members(rows)
        for name, among, change in self._changes(members):
            sizes = np.abs(change.by_row) * (1.0 if among is None else among[rows]) + 1e-300
            added = np.sum(change.through_law, axis=-1) / (members @ sizes + 1e-300)
            values = np.where(self._subgroups < 0, np.nan, 0.0)
            values[rows] = change.by_row + sizes * added[self._subgroups[rows]]
            values = values if among is None else np.where(among, values, np.nan)
            names.append(name)
            lines.append(Rows.of(sample).in_input_order(values).to_numpy()[None])
        return pd.DataFrame(self._arranged(lines).T, sample.index, self._index(names, None))

    def _changes(self, members: Array) -> Iterator[tuple[str, Array | None, Total]]:
        """Yield each effect's name, its rows if not all, and its totals."""
        design, average = self._analysis.description.design, self._average
        columns = self._scenario.design(design, average.rows)
        average.hold_others_at(columns)
        derivatives = self._derivatives(columns, members)
        for covariate in self._covariates:
            if (treated := self._treated.get(covariate)) is not None:
                yield from treated.changes(average, self._scenario, members)
            elif covariate.levels:
                yield from self._jumps(covariate, columns, members)
            else:
                yield from ((covariate.name, None, total) for total in next(derivatives))

    def _changed(self, covariate: Covariate, scenario: Scenario) -> tuple[list[int], Array]:
        """Return the places of the columns that hold a covariate, and their values."""
        design = self._analysis.description.design
        own = [k for k, column in enumerate(design) if column.pieces.keys() & covariate.codes]
        return own, scenario.design([design[k] for k in own], self._average.rows)

    def _jumps(
        self, covariate: Covariate, columns: Array, members: Array
    ) -> Iterator[tuple[str, None, Total]]:
        mean = Measure.mean(self._average.layout, self._analysis.fit)

        def totals(scenario: Scenario) -> list[Total]:
            (own, values), changed = self._changed(covariate, scenario), columns.copy()
            changed[own] = values
            return self._average.totals(mean, changed, members)

        reference, *others = covariate.levels
        first = self._scenario.with_value(covariate, reference)
        before = totals(first)
        for level in others:
            name, scenario = covariate.levels[level], self._scenario.with_value(covariate, level)
            if self._reaches_separated_rows(first, scenario):
                self._unknown[name] = None
                continue
            for old, new in zip(before, totals(scenario), strict=True):
                yield name, None, new - old

    def _derivatives(self, columns: Array, members: Array) -> Iterator[list[Total]]:
        """Yield the totals of each covariate that moves smoothly.

        Each is the mean's slope in the linear predictor, weighted by the predictor's own slope in
        that covariate. So one pass over the rows serves many.
        """
        smooth = [own for own in self._covariates if not (own.levels or own in self._treated)]
        fit, count = self._analysis.fit, max(_MOST_AT_ONCE // members.size, 1)
        mean = Measure.mean(self._average.layout, fit)
        for first in range(0, len(smooth), count):
            moves = [self._moves(covariate) for covariate in smooth[first : first + count]]
            predictors = enumerate(self._analysis.description.predictors)
            parts = [
                self._along(mean.slope(a), own, moves, columns, members) for a, own in predictors
            ]
            for totals in zip(*parts, strict=True):
                yield [reduce(operator.add, own) for own in zip(*totals, strict=True)]

    def _along(
        self,
        slope: Measure,
        places: Integers,
        moves: list[tuple[list[int], Array]],
        columns: Array,
        members: Array,
    ) -> Iterator[list[Total]]:
        """Yield what each covariate does through one predictor, whose slopes have `places`."""
        paces = [self._analysis.fit.params[places[own]] @ lines for own, lines in moves]
        totals = self._average.totals(slope, columns, np.concatenate([members * p for p in paces]))
        for k, ((own, lines), pace) in enumerate(zip(moves, paces, strict=True)):
            part, found = slice(k * len(members), (k + 1) * len(members)), []
            for total in totals if own else ():
                gradient, law = total.gradient[part].copy(), total.through_law
                gradient[:, places[own]] += members * (total.by_row + total.shifted) @ lines.T
                law = law[part] if isinstance(law, np.ndarray) else law
                found.append(Total(total.by_row * pace, gradient, law, total.by_effects * pace))
            yield found

    def _moves(self, covariate: Covariate) -> tuple[list[int], Array]:
        """Return the columns that follow a covariate, with their slopes; none if it is unknown."""
        ends = self._scenario.around(covariate)
        if self._reaches_separated_rows(*ends):
            self._unknown[covariate.name] = None
            return [], np.empty((0, len(self._average.rows)))
        (own, before), (_, after) = (self._changed(covariate, end) for end in ends)
        return own, (after - before) / (2 * covariate.step)

    def _reaches_separated_rows(self, *ends: Scenario) -> bool:
        """Say whether either end sets some rows like those that were left out as certain."""
        sample, rows = self._analysis.setup.layout.sample, self._average.rows
        for own in sample.specification.separations:
            fitted = own.through_columns(sample.values, rows)
            for end in ends:
                moves = own.directions @ end.design(own.columns, rows) - fitted
                # A step of a derivative is tiny, so any move at all counts.
                if (np.abs(moves) > _ROUNDING).any():
                    return True
        return False

    def _find_subgroups(self) -> tuple[Integers, pd.Index]:
        setup, by, counted = self._analysis.setup, self._request.by, self._average.counted
        sample = setup.layout.sample
        subgroups = np.full(len(sample.rows), -1)
        if by is None:
            subgroups[counted] = 0
            return subgroups, pd.Index(["all"])
        if isinstance(by, str) and by == sample.specification.response:
            raise ValueError(
                "Subgroups must not be chosen by the response. Pass a covariate as by."
            )
        codes, labels = group_of_each_row(setup, by, "by")
        subgroups[counted], present = pd.factorize(codes[counted], sort=True)
        spans = pd.Series(sample.groups[counted]).groupby(subgroups[counted]).nunique()
        if len(present) > _MOST_SUBGROUPS or spans.min() < 2:
            raise ValueError(
                f"by gives {len(present)} subgroups, the smallest with {spans.min()} of the "
                f"clusters. It allows {_MOST_SUBGROUPS}, each with at least two. Merge its values, "
                "as with pandas.cut."
            )
        return subgroups, labels[present]

    def _notes(self) -> Iterator[str]:
        request = self._request
        yield from self._average.notes
        if request.by is not None:
            yield f"Each effect is averaged within its value of {self._labels.name}."
        if request.atexog is not None:
            held = (f"{key} = {value}" for key, value in request.atexog.items())
            yield f"Held in every row: {listing(held, 20)}.".replace("'", "")
        if request.at in _TYPICAL:
            yield (
                f"Covariates are {_TYPICAL[request.at]}. Each cluster keeps its intercept, and "
                "whatever is constant within it."
            )
        if self._unknown:
            yield f"No effect for {listing(self._unknown)}: it needs rows that were left out."
        yield "An effect runs through every term that holds the variable, interactions included."
        for covariate in self._treated:
            yield (
                f"The effect of {covariate.name} is on the treated: each row is set against itself "
                "untreated. It is averaged over the rows from period 0 on, and over each period's."
            )
        others = (own for own in self._covariates if own not in self._treated)
        if jumps := [name for c in others for name in list(c.levels.values())[1:]]:
            yield f"Discrete changes: {', '.join(jumps)}."
