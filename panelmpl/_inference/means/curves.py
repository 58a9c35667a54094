"""Fitted survival curves: for given rows, or averaged over rows and clusters."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import entr

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.effects.at_intercepts import AtFittedIntercepts
from panelmpl._inference.effects.averages import Average
from panelmpl._inference.effects.measures import Measure
from panelmpl._inference.effects.over_baselines import OverBaselines
from panelmpl._inference.effects.over_posteriors import OverPosteriors
from panelmpl._inference.effects.sampling import Subgroups
from panelmpl._inference.means.at_risk import among_those_at_risk
from panelmpl._inference.means.averaging import Averaging
from panelmpl._inference.means.rows import first_rows
from panelmpl._inference.means.table import Scale
from panelmpl._inference.prediction import Predictor
from panelmpl._inference.reference import critical_value
from panelmpl._input.columns.frames import Columns
from panelmpl._input.formulas.design import build
from panelmpl._input.new_rows.rows import Rows, new_frame
from panelmpl._input.sample import Sample
from panelmpl._layout.groupings import group_of_each_row
from panelmpl._layout.kaplan_meier import KaplanMeier, warn_of_departure

# A curve's label, then its values, followed by the ends of its band if it has one.
Curve = tuple[str, Any]

_MOST_VALUES = 50_000_000
_MOST_ARMS = 12


def read_times(sample: Sample, times: Any, count: int) -> Array:
    """By default there are so many, from zero to the longest."""
    if times is None:
        return np.linspace(0, sample.response[sample.modelled].max(), count)
    return _checked(times)


def _checked(times: Any) -> Array:
    message = "times must be one list of finite numbers, none of them negative."
    try:
        values = np.atleast_1d(np.asarray(times))
        values = values.astype(float, casting="unsafe" if values.dtype.kind == "O" else "safe")
    except (TypeError, ValueError):
        raise ValueError(f"{message} They are in the unit of the response.") from None
    if values.ndim > 1 or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(message)
    return values


class _Members(NamedTuple):
    """What is averaged: the `chosen` rows of a `table`, with weights beside their clusters'."""

    table: Rows
    chosen: Integers
    weights: Array | float = 1.0


class SurvivalCurves:
    def __init__(self, analysis: Analysis, times: Any) -> None:
        self._analysis, self._setup = analysis, analysis.setup
        if "survival" not in self._setup.family.quantities:
            raise NotImplementedError(f"{self._setup.name} has no survival curve. Use predict().")
        self.times = (
            read_times(self._setup.layout.sample, None, 101) if times is None else _checked(times)
        )
        self._arms: dict[str, Mask] = {}
        self._index = pd.Index(self.times, name=analysis.description.specification.label)

    def of_rows(self, exog: Any, groups: Any) -> pd.DataFrame:
        rows, is_placed = self._read(exog, groups)
        _require_room(len(rows.index) * len(self.times))
        if is_placed:
            curves = list(Predictor.of(self._analysis).at_times(rows, "survival", self.times))
            return pd.DataFrame(np.array(curves), self._index, rows.index)
        members = self._in_every_cluster(rows, np.arange(len(rows.rows)))
        self.check_for_new_rows()
        means = self._means(self._corrected, members, self.times, members.table.rows)
        return pd.DataFrame(means, self._index, rows.index)

    def average(self, exog: Any, groups: Any, alpha: float) -> pd.DataFrame:
        if exog is None:
            table = self._of_own_rows(self._setup.layout.sample.modelled, "")
            members = self._own(self._setup.layout.sample.modelled)
        else:
            rows, is_placed = self._read(exog, groups)
            if is_placed:
                is_known = ~np.isnan(Predictor.of(self._analysis).indices(rows)[0])
                members = _Members(rows, np.flatnonzero(is_known))
            else:
                members = self._in_every_cluster(rows, np.arange(len(rows.rows)))
            table = self._with_errors(members, are_own=False)
            self.check_for_new_rows()
        table.insert(0, "mean", self._means(self._plain, members, self.times)[:, 0])
        lower, upper = _band(table, alpha)
        held = table["corrected" if exog is None and self._enter_late else "mean"]
        ends = {"lower": np.minimum(lower, held), "upper": np.maximum(upper, held)}
        return table.drop(columns="df").assign(**ends).set_axis(self._index)

    def with_bands(self, exog: Any, groups: Any, alpha: float | None) -> Iterator[Curve]:
        frame = new_frame(self._analysis.description.specification, exog)
        labels = [
            ", ".join(f"{k} = {v}" for k, v in row.items()) for row in frame.to_dict("records")
        ]
        labels = labels if frame.shape[1] <= 4 else list(map(str, frame.index))
        rows, is_placed = self._read(frame, groups)
        if not is_placed:
            self.check_for_new_rows()
            for row, label in enumerate(labels):
                members = self._in_every_cluster(rows, np.array([row]))
                yield label, _with_band(self._with_errors(members, are_own=False), alpha)
            return
        columns = ["predicted"] if alpha is None else ["predicted", "ci_lower", "ci_upper"]
        predictor, fit = Predictor.of(self._analysis), self._analysis.fit
        self._setup.require_data()
        predictions = (
            predictor.with_errors(fit, frame, "survival", groups=groups, times=time)
            for time in self.times
        )
        tables = [prediction.summary_frame(alpha or 0.05)[columns] for prediction in predictions]
        yield from zip(labels, np.array(tables).transpose(1, 2, 0), strict=True)

    def by_first_covariate(self) -> Iterator[Curve]:
        """Average the rows' own curves, within the levels of the first covariate if it has few."""
        sample, description = self._setup.layout.sample, self._analysis.description
        design = description.design[description.shown]
        by = np.full(len(sample.rows), "all rows", dtype=object)
        for code in list(design[0].pieces)[:1] if design else []:
            values, levels = sample.values[code], sample.specification.factors[code].levels
            if levels is not None:
                by = np.array([f"{code} = {level}" for level in levels], dtype=object)[values]
            elif len(values) == 1 and len(np.unique(values[0, sample.modelled])) <= 4:
                by = np.array([f"{code} = {value:g}" for value in values[0]], dtype=object)
        arms = np.unique(by[self._is_first])
        self._arms = {str(arm): by == arm for arm in arms}
        tables = {arm: self._of_own_rows(by == arm, f" of {arm}") for arm in arms}
        return ((str(arm), [table["corrected"]]) for arm, table in tables.items())

    def by_arm(self, by: Any, alpha: float | None) -> Iterator[tuple[Curve, Array | None]]:
        """Yield each arm's averaged curve, and the steps of its Kaplan-Meier curve."""
        arms, labels = group_of_each_row(self._setup, by, "by")
        if len(labels) > _MOST_ARMS:
            raise ValueError(
                f"by has {len(labels)} values, and {_MOST_ARMS} can be drawn. Merge some."
            )
        for arm, label in enumerate(labels):
            if not (self._is_first & (arms == arm)).any():
                raise ValueError(
                    f"No subject starts with {labels.name} = {label}. Pass as by a column that is "
                    "fixed for each subject."
                )
            name = f"{labels.name} = {label}"
            self._arms[name] = arms == arm
            table = self._of_own_rows(arms == arm, f" of {name}")
            observed = self._kaplan_meier(arms == arm)
            yield (name, _with_band(table, alpha)), observed.steps if observed.is_valid else None

    def at_risk(self, times: Array) -> dict[str, Array]:
        """Count those who await their first event, in each arm that has been drawn or in all."""
        if not self._setup.has_data:
            return {}
        layout, sample = self._setup.layout, self._setup.layout.sample
        entry = np.zeros(len(sample.rows)) if sample.entry is None else sample.entry
        counts = layout.weights_by_row if layout.as_repeats else np.ones(len(entry))
        # At time zero, all who start then are at risk.
        spans = [(entry < max(time, 1e-300)) & (time <= sample.response) for time in times]
        arms = self._arms or {"all rows": sample.modelled}
        return {
            name: np.array([counts[rows & self._marks[1] & span].sum() for span in spans])
            for name, rows in arms.items()
        }

    def _kaplan_meier(self, chosen: Mask) -> KaplanMeier:
        return KaplanMeier(self._setup.layout, self._marks[1] & chosen)

    def _of_own_rows(self, chosen: Mask, whose: str) -> pd.DataFrame:
        members, steps = self._own(chosen & self._is_first), self._kaplan_meier(chosen)
        table = self._with_errors(members, are_own=True)
        if self._setup.family.has_free_baseline:
            return table
        curve = partial(self._curve, members)
        if self._enter_late:
            average, columns, _ = self._on(self._corrected, self._own(chosen & self._marks[1]))
            curve = partial(among_those_at_risk, cast(OverPosteriors, average), columns)
            table["corrected"] = curve(self.times)
            errors = steps.relative_errors(self.times, self._analysis.samples_clusters)
            table["std_err"] = entr(table["corrected"]) * errors
        warn_of_departure(
            steps,
            curve,
            f"The averaged curve{whose}",
            "The law may be wrong, or censoring or entry may go with the risk. Try another law, "
            "or report the Kaplan-Meier curve.",
        )
        return table

    def check_for_new_rows(self, average: Average | None = None) -> None:
        """New rows have no Kaplan-Meier curve, so the model's own are averaged in the same way."""
        if self._setup.family.has_free_baseline:
            return
        if isinstance(average, OverPosteriors):
            self._corrected = average
        warn_of_departure(
            self._kaplan_meier(self._setup.layout.sample.modelled),
            partial(self._curve, self._own(self._is_first)),
            "These curves cannot be trusted. Averaged in the same way, the data's own curve",
            "Subjects enter late, so use plot_survival(by=), which follows those at risk."
            if self._enter_late
            else "The law may be wrong, or censoring may go with the risk. Try another law.",
        )

    def _on(self, average: Average, members: _Members) -> tuple[Average, Array, Array]:
        """Return the average over some members, with their design and all the table's weights."""
        layout, table = self._setup.layout, members.table
        average = average.on(table, members.chosen)
        if not len(average.rows):
            raise ValueError("No row has all its covariates and a fitted cluster. Check exog.")
        weights = (
            np.ones(len(table.groups)) if layout.weights is None else layout.weights[table.groups]
        )
        columns = build(layout.description.design, table.values, average.rows)
        return average, columns, weights * members.weights

    def _measure(self, time: float) -> Measure:
        return Measure.of(self._setup.layout, self._analysis.fit, "survival", time)

    def _means(
        self, average: Average, members: _Members, times: Array, codes: Integers | None = None
    ) -> Array:
        """Return a line for each time, and a column for each of the rows' `codes`, or just one."""
        average, columns, weights = self._on(average, members)
        codes = np.zeros(len(average.rows), np.intp) if codes is None else codes[average.rows]
        weights, none = weights[average.rows], np.empty((0, len(average.rows)))

        def at(time: float) -> Array:
            values = average.totals(self._measure(time), columns, none)[0].by_row
            return np.bincount(codes, weights * np.where(time > average.reach, np.nan, values))

        return np.array([at(time) for time in times]) / np.bincount(codes, weights)

    def _curve(self, members: _Members, times: Array) -> Array:
        return self._means(self._corrected, members, times)[:, 0]

    def _with_errors(self, members: _Members, are_own: bool) -> pd.DataFrame:
        """Return the `corrected` mean at each time, with its `std_err` and its `df`."""
        average, columns, weights = self._on(self._corrected, members)
        subgroups = Subgroups(members.table.groups, np.zeros(len(weights), np.intp), 1, weights)
        averaging, lines = Averaging(self._analysis, average, members.table, subgroups, are_own), []
        for time in self.times:
            means = list(averaging.means(self._measure(time), columns))
            found = averaging.joined([means], pd.RangeIndex(1), [])
            covariance, df = found.errors(self._analysis.fit)
            line = [found.values.item(), np.sqrt(abs(covariance.item())), df.item()]
            lines.append(np.where(time > np.min(average.reach), np.nan, line))
        return pd.DataFrame(lines, columns=["corrected", "std_err", "df"])

    def _read(self, exog: Any, groups: Any) -> tuple[Rows, bool]:
        """Also say whether the rows name their clusters."""
        spec, predictor = self._analysis.description.specification, Predictor.of(self._analysis)
        if "groups" not in spec.arguments:
            return predictor.read(exog, "linear", {"groups": groups})[0], True
        source, is_placed = spec.arguments["groups"], exog is None or groups is not None
        if not is_placed and source is not None:
            data = Columns(new_frame(spec, exog))
            is_placed = any(
                name in data for name in ([source] if isinstance(source, str) else source)
            )
        return predictor.read(exog, "linear", {"groups": groups if is_placed else np.nan})[
            0
        ], is_placed

    def _own(self, chosen: Mask) -> _Members:
        sample = self._setup.layout.sample
        weights = 1.0 if sample.row_weights is None else np.nan_to_num(sample.row_weights)
        return _Members(Rows.of(sample), np.flatnonzero(chosen), weights)

    def _in_every_cluster(self, rows: Rows, chosen: Integers) -> _Members:
        """Each cluster counts as many times as it has subjects."""
        table, first, weights = self._own(self._is_first)
        sizes = np.bincount(table.groups[first], np.broadcast_to(weights, len(table.groups))[first])
        design = build(self._analysis.description.design, rows.values, chosen)
        if np.isnan(design).any() or np.isnan(rows.offset[chosen]).any():
            raise ValueError(
                "A row of exog lacks a covariate or its offset. Fill it in or drop it."
            )
        _require_room(len(chosen) * len(sizes) * (len(design) + 1))
        own, clusters = (a.ravel() for a in np.meshgrid(chosen, np.flatnonzero(sizes)))
        table = replace(rows.take(own), groups=clusters)
        return _Members(table, np.arange(len(own)), sizes[clusters])

    @cached_property
    def _corrected(self) -> Average:
        layout, fit = self._setup.layout, self._analysis.fit
        if layout.family.has_free_baseline:
            return OverBaselines(layout, fit)
        return OverPosteriors(layout, fit, trusts_law=True)

    @property
    def _plain(self) -> Average:
        if self._setup.family.has_free_baseline:
            return self._corrected
        return AtFittedIntercepts(self._setup.layout, self._analysis.fit, corrected=False)

    @property
    def _is_first(self) -> Mask:
        return np.asarray(self._marks[0])

    @property
    def _enter_late(self) -> bool:
        entry = self._setup.layout.sample.entry
        has_law = not self._setup.family.has_free_baseline
        return has_law and entry is not None and bool(entry[self._is_first].any())

    @cached_property
    def _marks(self) -> Mask:
        return first_rows(self._analysis)


def _band(table: pd.DataFrame, alpha: float) -> Array:
    reach = critical_value(alpha, table["df"].to_numpy()) * table["std_err"].to_numpy()
    return Scale.LOG_LOG.interval(table["corrected"].to_numpy(), reach)


def _with_band(table: pd.DataFrame, alpha: float | None) -> list[Any]:
    return [table["corrected"], *([] if alpha is None else _band(table, alpha))]


def _require_room(count: int) -> None:
    if count > _MOST_VALUES:
        raise ValueError(
            f"These curves need {count:,} values, which is over the limit of {_MOST_VALUES:,}. "
            "Pass fewer rows or times."
        )
