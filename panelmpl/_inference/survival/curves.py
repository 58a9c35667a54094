"""Fitted survival curves: for given rows, or averaged over rows and clusters."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._errors import warn
from panelmpl._families.survival.follow_up.histories import Histories
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.prediction import Predictor, predict_with_errors
from panelmpl._inference.reference import critical_value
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
_NOTICEABLE = 0.01


class SurvivalCurves:
    def __init__(self, analysis: Analysis, times: Any) -> None:
        self._analysis, self._setup = analysis, analysis.setup
        if "survival" not in self._setup.family.quantities:
            raise NotImplementedError(f"{self._setup.name} has no survival curve. Use predict().")
        if times is None:
            sample = self._setup.layout.sample
            times = np.linspace(0, sample.response[sample.modelled].max(), 101)
        self.times = np.atleast_1d(np.asarray(times, dtype=float))
        if self.times.ndim > 1 or not (np.isfinite(self.times) & (self.times >= 0)).all():
            raise ValueError("times must be one list of finite numbers, none of them negative.")
        self._index = pd.Index(self.times, name=analysis.description.specification.response)

    def of_rows(self, exog: Any, groups: Any) -> pd.DataFrame:
        rows, is_placed = self._read(exog, groups)
        _require_room(len(rows.index) * len(self.times))
        if is_placed:
            curves = list(Predictor.of(self._analysis).at_times(rows, "survival", self.times))
            return pd.DataFrame(np.array(curves), self._index, rows.index)
        each = (self._in_every_cluster(rows, np.array([row])) for row in range(len(rows.rows)))
        tables = [self._both_means(members, members) for members in each]
        _warn_of_bias(pd.concat(tables), "Pass one row at a time with average=True, and report")
        return pd.DataFrame(np.array([t["mean"] for t in tables]).T, self._index, rows.index)

    def average(self, exog: Any, groups: Any, alpha: float) -> pd.DataFrame:
        (rows, is_placed), sample = self._read(exog, groups), self._setup.layout.sample
        if exog is None:
            members, subjects = (
                self._placed(rows, own) for own in (sample.modelled, self._is_first)
            )
        elif is_placed:
            known = Predictor.of(self._analysis).indices(rows)[0]
            members = subjects = self._placed(rows, ~np.isnan(known))
        else:
            members = subjects = self._in_every_cluster(rows, np.arange(len(rows.rows)))
        table = self._both_means(members, subjects)
        _warn_of_bias(table, "Report")
        lower, upper = _band(table, alpha)
        ends = {
            "lower": np.minimum(lower, table["mean"]),
            "upper": np.maximum(upper, table["mean"]),
        }
        return table.drop(columns="df").assign(**ends).set_axis(self._index)

    def with_bands(self, exog: Any, groups: Any, alpha: float | None) -> Iterator[Curve]:
        frame = new_frame(self._analysis.description.specification, exog)
        labels = [
            ", ".join(f"{k} = {v}" for k, v in row.items()) for row in frame.to_dict("records")
        ]
        labels = labels if frame.shape[1] <= 4 else list(map(str, frame.index))
        rows, is_placed = self._read(frame, groups)
        if not is_placed:
            for row, label in enumerate(labels):
                yield label, self._corrected(self._in_every_cluster(rows, np.array([row])), alpha)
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
        sample, design = self._setup.layout.sample, self._analysis.description.design
        by = np.full(len(sample.rows), "all rows", dtype=object)
        for code in list(design[0].pieces)[:1] if design else []:
            values, levels = sample.values[code], sample.specification.factors[code].levels
            if levels is not None:
                by = np.array([f"{code} = {level}" for level in levels], dtype=object)[values]
            elif len(values) == 1 and len(np.unique(values[0, sample.modelled])) <= 4:
                by = np.array([f"{code} = {value:g}" for value in values[0]], dtype=object)
        arms = np.unique(by[self._is_first])
        members = {arm: self._placed(Rows.of(sample), self._is_first & (by == arm)) for arm in arms}
        tables = {arm: self._both_means(own, own) for arm, own in members.items()}
        _warn_of_bias(pd.concat(tables), "Pass by=, which draws")
        return ((str(arm), [table["mean"]]) for arm, table in tables.items())

    def by_arm(self, by: Any, alpha: float | None) -> Iterator[tuple[Curve, Array]]:
        """Yield each arm's averaged curve, and the steps of its Kaplan-Meier curve."""
        sample, (arms, labels) = self._setup.layout.sample, group_of_each_row(self._setup, by, "by")
        if len(labels) > _MOST_ARMS:
            raise ValueError(
                f"by has {len(labels)} values, and {_MOST_ARMS} can be drawn. Merge some."
            )
        for arm, label in enumerate(labels):
            if not (subjects := self._is_first & (arms == arm)).any():
                raise ValueError(
                    f"No subject starts with {labels.name} = {label}. Pass as by a column that is "
                    "fixed for each subject."
                )
            curve = self._corrected(self._placed(Rows.of(sample), subjects), alpha)
            yield (
                (f"{labels.name} = {label}", curve),
                self._kaplan_meier(self._marks[1] & (arms == arm)),
            )

    def _kaplan_meier(self, rows: Mask) -> Array:
        sample = self._setup.layout.sample
        seen = observations(sample, np.flatnonzero(rows))
        weights = None if sample.weights is None else sample.weights[sample.groups[rows]]
        if not seen.status.any():
            return np.array([[0.0, seen.response.max()], [1.0, 1.0]])
        with np.errstate(all="ignore"):
            curve = SurvfuncRight(
                seen.response, seen.status, entry=seen.entry, freq_weights=weights
            )
        steps = [
            [0.0, *curve.surv_times, seen.response.max()],
            [1.0, *curve.surv_prob, curve.surv_prob[-1]],
        ]
        return np.array(steps)

    def _corrected(self, members: Members, alpha: float | None) -> list[Any]:
        table = self._both_means(members, members)
        return [
            table["corrected"],
            *([] if alpha is None else _band(table, alpha)),
        ]

    def _both_means(self, members: Members, subjects: Members) -> pd.DataFrame:
        table = self._means.at_fitted_intercepts(members)
        table.insert(1, "corrected", self._means.over_posteriors(subjects))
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
        sizes, design = (
            np.bincount(self._setup.layout.sample.groups[self._is_first]),
            self._design(rows),
        )
        if np.isnan(design[:, chosen]).any() or np.isnan(rows.offset[chosen]).any():
            raise ValueError(
                "A row of exog lacks a covariate or its offset. Fill it in or drop it."
            )
        _require_room(len(chosen) * len(sizes))
        own, clusters = (a.ravel() for a in np.meshgrid(chosen, np.flatnonzero(sizes)))
        return Members(design, rows.offset, own, clusters, 1.0 * sizes[clusters])

    @cached_property
    def _means(self) -> MeanSurvival:
        return MeanSurvival(self._analysis, self.times)

    @property
    def _is_first(self) -> Mask:
        return np.asarray(self._marks[0])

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
            marks[:, rows] = histories.is_first, histories.earlier_sum(y[1]) == 0
        return marks


def _band(table: pd.DataFrame, alpha: float) -> Array:
    curve, errors = table["corrected"], table["std_err"]
    inside = np.clip(curve.to_numpy(), 1e-12, 1 - 1e-12)
    reach = (
        critical_value(alpha, table["df"].to_numpy()) * errors.to_numpy() / (inside * (1 - inside))
    )
    return np.where(errors > 1e-12, expit(logit(inside) + np.outer([-1, 1], reach)), curve)


def _warn_of_bias(table: pd.DataFrame, remedy: str) -> None:
    gaps = (table["mean"] - table["corrected"]).abs()
    if (gaps > np.maximum(table["std_err"], _NOTICEABLE)).any():
        warn(
            f"The plain mean of these curves is off by up to {gaps.max():.2f}, since it takes "
            "small clusters' intercepts as known, and each row as a subject. "
            f"{remedy} the 'corrected' curve.",
            SpecificationWarning,
        )


def _require_room(count: int) -> None:
    if count > _MOST_VALUES:
        raise ValueError(
            f"These curves need {count:,} values, which is over the limit of {_MOST_VALUES:,}. "
            "Pass fewer rows or times."
        )
