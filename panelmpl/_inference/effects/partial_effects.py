"""Partial effects on the mean response, averaged over all rows or within subgroups."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers
from panelmpl._errors import listing
from panelmpl._estimators.fit import Fit
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.effects.asymmetry import stretches
from panelmpl._inference.effects.averages import Average, Difference
from panelmpl._inference.effects.choice import way_to_average
from panelmpl._inference.effects.covariates import Covariates
from panelmpl._inference.effects.holding import held_at_typical, held_at_values
from panelmpl._inference.effects.sampling import Sampling
from panelmpl._inference.effects.scenario import Covariate, Scenario
from panelmpl._inference.effects.treated import OnTreated
from panelmpl._inference.reference import combined_df
from panelmpl._input.new_rows.rows import Rows
from panelmpl._layout.groupings import group_of_each_row
from panelmpl._layout.layout import Layout

_MOST_SUBGROUPS, _ROUNDING = 100, 1e-7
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
        return cls(way_to_average(analysis), list(Covariates(analysis.setup.layout, request.dummy)))


@dataclass(frozen=True)
class Averages:
    """Effects with their `gradients` in the parameters, each over rows of a total `weight`.

    `sampling` has the covariance that the clusters add, with its degrees of freedom. `stretches`
    are as in `asymmetry`. An effect that rests on a few cells has at `most_df`.
    """

    effects: pd.Series
    gradients: Array
    sampling: tuple[Array, Array]
    weight: Array
    n_rows: int
    notes: list[str]
    stretches: Array | float = 1.0
    most_df: Array | float = np.inf

    @classmethod
    def of(cls, request: EffectOptions, analysis: Analysis) -> "Averages":
        """Average within each part of the data, and then over the parts."""
        if request.by is not None and not isinstance(analysis.setup.data, Layout):
            raise ValueError(
                "by is not available for a Dask DataFrame of several parts. Hold the covariate at "
                "each of its values with atexog, or fit each subgroup on its own."
            )
        plan = analysis.on_pilot(lambda own: Plan.of(own, request))
        first, *others = parts = analysis.on_parts(
            lambda own: AveragedEffects(own, request, plan).with_asymmetry()
        )
        if not others:
            return first
        weights = np.nan_to_num([part.weight for part in parts])
        shares = weights / weights.sum(axis=0)
        covariances, df = zip(*(part.sampling for part in parts), strict=True)
        return cls(
            sum(share * part.effects.fillna(0) for share, part in zip(shares, parts, strict=True)),
            np.einsum("me,mep->ep", shares, np.nan_to_num([part.gradients for part in parts])),
            (np.einsum("me,mf,mef->ef", shares, shares, np.nan_to_num(covariances)), np.sum(df, 0)),
            weights.sum(axis=0),
            sum(part.n_rows for part in parts),
            first.notes,
        )

    def with_errors(self, fit: Fit) -> tuple[pd.Series, Array, Array, list[str], Array]:
        """Return the effects, their covariance and degrees of freedom, and notes on the method.

        The last item has the errors that set the lower and the upper ends of the intervals.
        """
        lines = self.gradients
        sources = [
            self.sampling,
            (lines @ fit.covariance @ lines.T, fit.degrees_of_freedom(lines)),
        ]
        df = combined_df(*((covariance.diagonal(), own) for covariance, own in sources))
        df = np.minimum(df, self.most_df)
        total = np.sum([covariance for covariance, _ in sources], axis=0)
        first, *others = self.notes
        notes = [f"Averaged over {self.n_rows} rows, {first}", *others]
        notes += [_ASYMMETRIC] * bool(np.any(self.stretches != 1))
        added = (np.ones((2, 1)) * self.stretches**2 - 1) * sources[-1][0].diagonal()
        return self.effects, total, df, notes, np.sqrt(total.diagonal() + added)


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
            return np.asarray(moved.averages().effects)

        arms = stretches(analysis, found.effects.to_numpy(), found.gradients, at)
        return self._with_noise_of_cells(replace(found, stretches=arms))

    def _with_noise_of_cells(self, found: Averages) -> Averages:
        if not self._treated:
            return found
        n_names = len(self._among)
        n_categories = len(found.effects) // n_names // len(self._labels)
        shape = len(self._labels), n_categories, n_names
        subgroups, categories, names = np.indices(shape).reshape(3, -1)
        among, (covariance, df) = list(self._among.values()), found.sampling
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
        rows, names, parts = self._average.rows, [], []
        sampling = Sampling(self._analysis, self._average, self._subgroups, self._weights)
        for name, among, change, length in self._differences():
            effect, influence, totals = sampling.mean(rows, change, among)
            names.append(name)
            self._among[name] = among
            scaled = (part / length for part in (effect, influence, change.gradient / totals))
            parts.append([*scaled, totals])
        index = self._index(names, self._labels if self._request.by is not None else None)
        effects, influence, gradients, totals = map(self._arranged, zip(*parts, strict=True))
        return Averages(
            pd.Series(effects.ravel(), index),
            gradients,
            sampling.covariance(influence),
            totals.ravel(),
            len(self._average.counted),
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
        sample, names, lines = self._analysis.setup.layout.sample, [], []
        for name, among, change, length in self._differences():
            values = np.where(self._subgroups < 0, np.nan, 0.0)
            values[self._average.rows] = change.by_row / length
            values = values if among is None else np.where(among, values, np.nan)
            names.append(name)
            lines.append(Rows.of(sample).in_input_order(values).to_numpy()[None])
        return pd.DataFrame(self._arranged(lines).T, sample.index, self._index(names, None))

    def _differences(self) -> Iterator[tuple[str, Array | None, Difference, float]]:
        """Yield each effect's name, its rows if not all, its change, and how far it moved."""
        columns, rows = self._analysis.description.design, self._average.rows
        members = self._weights[rows] * (
            self._subgroups[rows] == np.arange(len(self._labels))[:, None]
        )
        self._average.hold_others_at(partial(self._scenario.design, columns, rows))
        for covariate in self._covariates:
            if (treated := self._treated.get(covariate)) is not None:
                for name, among, change in treated.changes(self._average, self._scenario, members):
                    yield name, among, change, 1.0
                continue
            for name, *ends in _changes(self._scenario, covariate):
                if self._reaches_separated_rows(*ends):
                    self._unknown[name] = None
                    continue
                before, after = (end.design(columns, rows) for end in ends)
                for difference in self._average.differences(before, after, members):
                    yield name, None, difference, 2 * covariate.step or 1.0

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


def _changes(scenario: Scenario, covariate: Covariate) -> Iterator[tuple[str, Scenario, Scenario]]:
    if not covariate.levels:
        yield covariate.name, *scenario.around(covariate)
        return
    reference, *others = covariate.levels
    before = scenario.with_value(covariate, reference)
    for level in others:
        yield covariate.levels[level], before, scenario.with_value(covariate, level)
