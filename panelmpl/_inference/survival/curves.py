"""Fitted survival curves: for given rows, or averaged over rows and clusters."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import entr, expit, logit

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._families.survival.follow_up.histories import Histories
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.prediction import Predictor, predict_with_errors
from panelmpl._inference.reference import critical_value
from panelmpl._inference.survival.kaplan_meier import KaplanMeier, warn_of_departure
from panelmpl._inference.survival.mean import MeanSurvival, Members
from panelmpl._input.columns.frames import Columns
from panelmpl._input.formulas.design import build
from panelmpl._input.new_rows.rows import Rows, new_frame
from panelmpl._layout.groupings import group_of_each_row
from panelmpl._layout.rows import observations, sort_into_clusters

# A curve's label, then its values, followed by the ends of its band if it has one.
Curve = tuple[str, Any]

_MOST_VALUES = 50_000_000
_MOST_ARMS = 12


class SurvivalCurves:
    def __init__(self, analysis: Analysis, times: Any) -> None:
        self._analysis, self._setup = analysis, analysis.setup
        if "survival" not in (family := self._setup.family).quantities:
            instead = (
                "the Kaplan-Meier curve, or a law that fits"
                if "hazard" in family.ratios
                else "predict()"
            )
            raise NotImplementedError(f"{self._setup.name} has no survival curve. Use {instead}.")
        if times is None:
            sample = self._setup.layout.sample
            times = np.linspace(0, sample.response[sample.modelled].max(), 101)
        self.times = np.atleast_1d(np.asarray(times, dtype=float))
        if self.times.ndim > 1 or not (np.isfinite(self.times) & (self.times >= 0)).all():
            raise ValueError("times must be one list of finite numbers, none of them negative.")
        self._arms: dict[str, Mask] = {}
        self._index = pd.Index(self.times, name=analysis.description.specification.response)

    def of_rows(self, exog: Any, groups: Any) -> pd.DataFrame:
        rows, is_placed = self._read(exog, groups)
        _require_room(len(rows.index) * len(self.times))
        if is_placed:
            curves = list(Predictor.of(self._analysis).at_times(rows, "survival", self.times))
            return pd.DataFrame(np.array(curves), self._index, rows.index)
        each = (self._in_every_cluster(rows, np.array([row])) for row in range(len(rows.rows)))
        curves = [self._means.over_posteriors(members, self.times) for members in each]
        self._check_for_new_rows()
        return pd.DataFrame(np.transpose(curves), self._index, rows.index)

    def average(self, exog: Any, groups: Any, alpha: float) -> pd.DataFrame:
        if exog is None:
            table = self._of_own_rows(self._setup.layout.sample.modelled, "")
        else:
            rows, is_placed = self._read(exog, groups)
            if is_placed:
                members = self._placed(
                    rows, ~np.isnan(Predictor.of(self._analysis).indices(rows)[0])
                )
            else:
                members = self._in_every_cluster(rows, np.arange(len(rows.rows)))
            table = self._both_means(members)
            self._check_for_new_rows()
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
            self._check_for_new_rows()
            for row, label in enumerate(labels):
                members = self._in_every_cluster(rows, np.array([row]))
                yield label, _with_band(self._both_means(members), alpha)
            return
        columns = ["predicted"] if alpha is None else ["predicted", "ci_lower", "ci_upper"]
        predictions = (
            predict_with_errors(self._analysis, frame, "survival", groups=groups, times=time)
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
        tables = {arm: self._of_own_rows(by == arm, f" of {arm}", first_rows=True) for arm in arms}
        return ((str(arm), [table["corrected"]]) for arm, table in tables.items())

    def by_arm(self, by: Any, alpha: float | None) -> Iterator[tuple[Curve, Array]]:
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
            table = self._of_own_rows(arms == arm, f" of {name}", first_rows=True)
            yield (name, _with_band(table, alpha)), self._kaplan_meier(arms == arm).steps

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

    def _of_own_rows(self, chosen: Mask, whose: str, first_rows: bool = False) -> pd.DataFrame:
        """The plain mean is over all the chosen rows, or the subjects' `first_rows`."""
        rows, steps = Rows.of(self._setup.layout.sample), self._kaplan_meier(chosen)
        members = self._placed(rows, chosen & self._is_first if first_rows else chosen)
        table = self._means.at_fitted_intercepts(members, self.times, are_own=True)
        if self._enter_late:
            curve = partial(
                self._means.among_those_at_risk, self._placed(rows, chosen & self._marks[1])
            )
        else:
            curve = partial(
                self._means.over_posteriors, self._placed(rows, chosen & self._is_first)
            )
        table.insert(1, "corrected", curve(self.times))
        if self._enter_late:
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

    def _check_for_new_rows(self) -> None:
        """New rows have no Kaplan-Meier curve, so the model's own are averaged in the same way."""
        sample = self._setup.layout.sample
        warn_of_departure(
            self._kaplan_meier(sample.modelled),
            partial(self._means.over_posteriors, self._placed(Rows.of(sample), self._is_first)),
            "These curves cannot be trusted. Averaged in the same way, the data's own curve",
            "Subjects enter late, so use plot_survival(by=), which follows those at risk."
            if self._enter_late
            else "The law may be wrong, or censoring may go with the risk. Try another law.",
        )

    def _both_means(self, members: Members) -> pd.DataFrame:
        table = self._means.at_fitted_intercepts(members, self.times)
        table.insert(1, "corrected", self._means.over_posteriors(members, self.times))
        return table

    def _read(self, exog: Any, groups: Any) -> tuple[Rows, bool]:
        """Also say whether the rows name their clusters."""
        spec, predictor = self._analysis.description.specification, Predictor.of(self._analysis)
        source, is_placed = spec.arguments["groups"], exog is None or groups is not None
        if not is_placed and source is not None:
            data = Columns(new_frame(spec, exog))
            is_placed = any(
                name in data for name in ([source] if isinstance(source, str) else source)
            )
        return predictor.read(exog, "linear", {"groups": groups if is_placed else np.nan})[
            0
        ], is_placed

    def _design(self, rows: Rows) -> Array:
        return build(self._analysis.description.design, rows.values, np.arange(len(rows.rows)))

    def _placed(self, rows: Rows, chosen: Mask) -> Members:
        own = np.flatnonzero(chosen)
        if not len(own):
            raise ValueError("No row has all its covariates and a fitted cluster. Check exog.")
        return Members(self._design(rows), rows.offset, own, rows.groups[own], np.ones(len(own)))

    def _in_every_cluster(self, rows: Rows, chosen: Integers) -> Members:
        """Each cluster counts as many times as it has subjects."""
        sizes = np.bincount(self._setup.layout.sample.groups[self._is_first])
        design = self._design(rows)
        if np.isnan(design[:, chosen]).any() or np.isnan(rows.offset[chosen]).any():
            raise ValueError(
                "A row of exog lacks a covariate or its offset. Fill it in or drop it."
            )
        _require_room(len(chosen) * len(sizes))
        own, clusters = (a.ravel() for a in np.meshgrid(chosen, np.flatnonzero(sizes)))
        return Members(design, rows.offset, own, clusters, 1.0 * sizes[clusters])

    @cached_property
    def _means(self) -> MeanSurvival:
        return MeanSurvival(self._analysis)

    @property
    def _is_first(self) -> Mask:
        return np.asarray(self._marks[0])

    @property
    def _enter_late(self) -> bool:
        entry = self._setup.layout.sample.entry
        return entry is not None and bool(entry[self._is_first].any())

    @cached_property
    def _marks(self) -> Mask:
        """Mark each subject's first row, and all its rows up to its first event."""
        layout, sample = self._setup.layout, self._setup.layout.sample
        marks = np.array([sample.modelled, sample.modelled])
        if sample.entry is not None:
            rows = sort_into_clusters(sample, np.flatnonzero(sample.modelled))[0]
            y = layout.family.encode(observations(sample, rows))
            location = self._analysis.fit.params[:-1] @ np.nan_to_num(self._design(Rows.of(sample)))
            histories = Histories(y, location[rows], Histories.recur(y))
            marks[:, rows] = histories.is_first, histories.earlier_sum(y.event) == 0
        return marks


def _band(table: pd.DataFrame, alpha: float) -> Array:
    curve, errors = table["corrected"], table["std_err"]
    inside = np.clip(curve.to_numpy(), 1e-12, 1 - 1e-12)
    reach = (
        critical_value(alpha, table["df"].to_numpy()) * errors.to_numpy() / (inside * (1 - inside))
    )
    return np.where(errors > 1e-12, expit(logit(inside) + np.outer([-1, 1], reach)), curve)


def _with_band(table: pd.DataFrame, alpha: float | None) -> list[Any]:
    return [table["corrected"], *([] if alpha is None else _band(table, alpha))]


def _require_room(count: int) -> None:
    if count > _MOST_VALUES:
        raise ValueError(
            f"These curves need {count:,} values, which is over the limit of {_MOST_VALUES:,}. "
            "Pass fewer rows or times."
        )
