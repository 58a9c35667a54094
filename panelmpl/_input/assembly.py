"""Read every column, and decide in one place which rows are modelled."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._errors import listing
from panelmpl._input import responses
from panelmpl._input.arguments import MAX_CENSORING_GROUPS
from panelmpl._input.cohorts import Cohorts
from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import Columns, reject_missing
from panelmpl._input.dropped_rows import (
    reject_longer_lags,
    warn_of_hidden_missingness,
    warn_of_lost_clusters,
)
from panelmpl._input.effects import holds_labels, name_of, one_stratum, roles_of
from panelmpl._input.formulas.expressions import Expression
from panelmpl._input.formulas.factors import Factor, is_missing, single_column
from panelmpl._input.responses import read_response
from panelmpl._input.sample import Needs, Sample, Specification
from panelmpl._input.time.events import add_events
from panelmpl._input.time.joins import joined
from panelmpl._input.time.lags import add_shifts
from panelmpl._input.time.periods import Clock
from panelmpl._input.time.ties import tie_rounded
from panelmpl._input.time.timeline import Timeline
from panelmpl._input.time.visits import Scheduled, clock_of_visits
from panelmpl._input.weights import (
    by_label,
    is_by_cluster,
    of_clusters,
    read_weights,
    varying_weights,
)

OUTSIDE_SUBSET = "outside subset"


class Assembly:
    """`lacking` collects the rows to leave out, by reason."""

    def __init__(
        self, spec: Specification, data: Columns, given: Mapping[str, Any], needs: Needs
    ) -> None:
        self.spec, self.data, self.given, self.needs = spec, data, given, needs
        self.columns: dict[str, pd.Series] = {}
        self.lacking: dict[str, Mask] = {}

    def read(
        self, response: Expression | pd.Series, expressions: list[Expression], strict: bool
    ) -> Sample:
        """The response is read once the rows are placed in time, since it may hold a lag."""
        spec, columns = self.spec, self.columns
        if "groups" not in self.given:
            columns["groups"] = one_stratum(self.data.index)
        self._read_arguments(["groups", "time"])
        coding.reject_near_duplicates(columns["groups"], columns["groups"].name, is_label=True)
        groups, labels = coding.labels(columns["groups"])
        timeline = _place_in_time(spec, groups, columns.get("time"), self.needs.has_schedule)
        unshifted = {} if timeline is None else add_shifts(spec.shifts, self.data, timeline)
        if timeline is not None and not self.needs.has_schedule:
            self._add_events(timeline)
            # An event needs no order, so its clusters may have many rows in a period.
            timeline = None if timeline.has_repeats else timeline
        self._read_arguments(self.given)
        kind = "count" if "trials" in columns else self.needs.response
        if isinstance(response, Expression):
            response = single_column(response, self.data, "response")
        y, n_rows = read_response(kind, response, spec.response, spec), len(groups)
        sample = Sample(
            spec, self.data.frame.index, np.arange(n_rows), groups, labels, y, None,
            None if timeline is None else timeline.periods, np.zeros(n_rows), {}, {},
            np.ones(n_rows, dtype=bool), {}, unshifted=unshifted,
        )  # fmt: skip
        trial = self._add_missed_visits(sample) if self.needs.has_schedule else None
        self._read_covariates(sample, expressions)
        self._read_other_columns(sample)
        if trial is not None:
            self._add_visits_to_hazard(sample)
            self.lacking = trial.unmodelled(~np.isnan(sample.response), self.lacking, strict)
        else:
            self._allow_for_missing_responses(sample, strict)
        self._read_weights(sample, strict)
        self._check_follow_up(sample)
        warn_of_lost_clusters(spec, sample.values, sample.groups)
        if (
            timeline is not None
            and (spec.n_lags or spec.shifts)
            and self.data.rows is not None
            and trial is None
        ):
            reject_longer_lags(spec, self.data, self.given, timeline)
        if timeline is not None and trial is None:
            self._add_lags(sample, timeline)

        n_outside = len(self.data.frame) - n_rows
        for name in spec.events:
            rows = _exclude(self.lacking, n_outside)[0]
            (cohorts := Cohorts(name, sample, self.data, columns["time"], rows)).settle()
            for reason, lost in cohorts.lacking.items():
                self.lacking[reason] = self.lacking.get(reason, False) | lost
        sample.modelled, sample.excluded = _exclude(self.lacking, n_outside)
        sample.rows = sample.rows if self.data.rows is None else self.data.rows
        if sample.entry is not None and not sample.entry[sample.modelled].any():
            sample.entry = None
        return sample

    def _read_arguments(self, roles: Iterable[str]) -> None:
        for role in (role for role in roles if role in self.given and role not in self.columns):
            given, data = self.given[role], self.data
            if role in self.spec.computed:
                column = single_column(self.spec.computed[role], data, role)
            elif role == "weights" and is_by_cluster(given, data):
                column = by_label(given, self.columns["groups"])
            elif role in ("entry", "exposure", "trials") and isinstance(given, Real):
                column = pd.Series(given, data.index, name=role)
            else:
                column = (data.resolve_labels if holds_labels(role) else data.resolve)(given, role)
            self.columns[role] = column

    def _add_missed_visits(self, sample: Sample) -> Scheduled:
        columns, clock = self.columns, self.spec.clock
        self.data = trial = Scheduled(
            self.data, columns["groups"], columns["time"], np.isnan(sample.response)
        )
        # A weight is the subject's own, even if all the others have the same.
        columns.update(
            {role: trial.filled(own, role != "weights") for role, own in columns.items()}
        )
        for role in roles_of("absorb", columns):
            # Neither the subject nor the visit sets a combination such as arm:visit.
            if trial.are_names(self.given[role]):
                columns[role] = trial.resolve_labels(self.given[role], role)
        sample.response, sample.schedule = trial.padded(sample.response), trial.visit_labels
        sample.groups, sample.labels = coding.labels(columns["groups"])
        sample.periods = np.where(trial.visit < 0, np.nan, trial.visit)
        sample.offset, sample.n_added = np.zeros(len(trial.index)), len(trial.index) - trial.n_given
        if clock is not None:
            timeline = Timeline(sample.groups, sample.periods, trial.index, clock)
            sample.unshifted = add_shifts(self.spec.shifts, trial, timeline)
            self._add_events(timeline)
        return trial

    def _add_visits_to_hazard(self, sample: Sample) -> None:
        """The intercept of the hazard of dropout becomes one for each visit."""
        spec, time = self.spec, self.columns["time"]
        if spec.missing_terms is None or () not in spec.missing_terms:
            return
        code = f"C({time.name})"
        if code not in spec.factors:
            sample.values[code], visits = coding.labels(time)
            spec.factors[code] = Factor(Expression.of_column(str(time.name)), visits.tolist())
        spec.missing_terms = list(dict.fromkeys([(), (code,), *spec.missing_terms]))
        spec.visits_without_leavers = []

    def _add_events(self, timeline: Timeline) -> None:
        assert self.spec.clock is not None
        self.spec.notes += add_events(self.spec.events, self.data, timeline, self.spec.clock)

    def _read_covariates(self, sample: Sample, expressions: list[Expression]) -> None:
        self._lacks("groups", sample.groups < 0)
        for expression in expressions:
            code = expression.code
            self.spec.factors[code], sample.values[code] = Factor.learn(expression, self.data)
            self.lacking[f"missing {code}"] = is_missing(sample.values[code])
        computed = [e for e in [*expressions, *self.spec.computed.values()] if not e.is_plain]
        sample.variables = {
            name: self.data[name].array.copy() for e in computed for name in e.columns
        }

    def _read_other_columns(self, sample: Sample) -> None:
        def numbers(role: str, read: Callable[[pd.Series, Any], Array] = coding.numbers) -> Array:
            values = read(self.columns[role], self.columns[role].name)
            self._lacks(role, np.isnan(values))
            return values

        if "status" in self.columns:
            sample.status = numbers(
                "status", lambda column, _: responses.read_status(column, self.data, self.spec)
            )
        if (column := self.columns.get("upper_bound")) is not None:
            bounds = responses.read_upper_bound(sample.response, column, self.spec)
            sample.response, sample.status, lower = bounds
            sample.lower = None if np.isnan(lower).all() else lower
            self.spec.has_intervals = sample.lower is not None
        if sample.periods is not None and (self.spec.needs_order or sample.schedule):
            self._lacks("time", np.isnan(sample.periods))
        if "offset" in self.columns:
            sample.offset = numbers("offset")
        if "exposure" in self.columns:
            sample.offset += numbers("exposure", lambda column, _: responses.log_exposure(column))
        if "trials" in self.columns:
            trials = numbers("trials", lambda column, _: responses.read_trials(column))
            where = self.data.index, self.spec.response
            sample.response = responses.successes(sample.response, trials, *where)
            sample.row_weights = trials if (trials > 1).any() else None
        if "entry" in self.columns:
            sample.entry = numbers("entry")
        if (column := self.columns.get("subjects")) is not None:
            coding.reject_near_duplicates(column, column.name, is_label=True)
            sample.subjects = coding.labels(column)[0]
            self._lacks("subjects", sample.subjects < 0)
        for role in roles_of("absorb", self.columns):
            column = self.columns[role]
            coding.reject_near_duplicates(column, column.name, is_label=True)
            codes, labels = coding.labels(column)
            sample.absorbed.append(codes)
            sample.absorbed_labels.append(labels)
            self.lacking[f"missing {name_of(labels)}"] = codes < 0
        if roles := roles_of("slopes", self.columns):
            sample.slopes = np.array([numbers(role) for role in roles])
            self.spec.slopes = [str(self.columns[role].name) for role in roles]
        if "censoring_groups" in self.columns:
            sample.censoring_groups = _censoring_groups(self.columns["censoring_groups"])
            self._lacks("censoring_groups", sample.censoring_groups < 0)

    def _allow_for_missing_responses(self, sample: Sample, strict: bool) -> None:
        if self.needs.models_missing:
            warn_of_hidden_missingness(
                self.spec, sample.response, sample.groups, self.lacking, self.data.index
            )
        else:
            self.lacking[f"missing {self.spec.response}"] = np.isnan(sample.response)
        if strict:
            reject_missing(self.lacking, self.data.index)

    def _read_weights(self, sample: Sample, strict: bool) -> None:
        if (column := self.columns.get("weights")) is None:
            return
        by_row = read_weights(column)
        weights, uneven = of_clusters(by_row, sample.groups, len(sample.labels))
        if not len(uneven):
            sample.weights, by_row = weights, np.append(weights, 1.0)[sample.groups]
        elif self.needs.weighs_rows:
            self.spec.weighs_rows, sample.row_weights = True, by_row / by_row[by_row > 0].mean()
        else:
            raise varying_weights(column.name, sample.labels[uneven])
        unknown = {f"missing {column.name}": np.isnan(by_row)}
        if strict:
            reject_missing(unknown, self.data.index)
        self.lacking = {"zero weight": by_row == 0} | unknown | self.lacking

    def _check_follow_up(self, sample: Sample) -> None:
        """A row that was never at risk says nothing."""
        y, where = sample.response, (self.data.index, self.spec.response)
        if self.needs.response == "time":
            at_origin = y == 0
            unexposed = at_origin & (sample.status != 1) & (sample.status is not None)
            # If only the order matters, all are at risk of a failure on day 0.
            from_origin = sample.entry is None or not sample.entry.any()
            if not (self.needs.is_ranked and from_origin and (at_origin > unexposed).any()):
                self.lacking["censored at time 0"] = at_origin = unexposed
            responses.require_positive_times(y, at_origin, *where)
        if sample.entry is not None or (sample.subjects is not None and sample.lower is None):
            self._join_histories(sample)
        if self.needs.response == "time":
            self.spec.notes += tie_rounded(y, sample.entry)
        if "trials" in self.columns:
            self.lacking["no trials"] = responses.read_trials(self.columns["trials"]) == 0
        if "exposure" in self.columns:
            self.lacking["zero exposure"] = sample.offset == -np.inf
            responses.require_exposure(self.lacking["zero exposure"], y, *where)

    def _join_histories(self, sample: Sample) -> None:
        y, index, is_named = sample.response, self.data.index, sample.subjects is not None
        entry = np.zeros(len(y)) if sample.entry is None else sample.entry
        owners = sample.subjects_in_clusters(slice(None)) if is_named else sample.groups
        rows = np.flatnonzero((owners >= 0) & (entry >= 0) & (y > 0))
        if entry[rows].any():
            is_event = (
                np.ones(len(rows), bool) if sample.status is None else sample.status[rows] == 1
            )
            entry[rows], notes = joined(owners[rows], entry[rows], y[rows], is_event, is_named)
            self.spec.notes += notes
        responses.require_entry_before(entry, y, index, self.spec.response)
        if is_named:
            responses.require_no_overlap(owners[rows], entry[rows], y[rows], index[rows])

    def _add_lags(self, sample: Sample, timeline: Timeline) -> None:
        spec = self.spec
        if reach := {*range(1, spec.n_lags + 1), *(shift.k for shift in spec.shifts.values())}:
            usable = ~np.isnan(sample.response) | (not spec.n_lags)
            timeline.warn_of_shared_gaps(self.columns["time"], usable, reach)
        self.lacking |= _add_lagged_responses(spec, sample.values, sample.response, timeline)

    def _lacks(self, role: str, rows: Mask) -> None:
        self.lacking[f"missing {self.columns[role].name}"] = rows


def _censoring_groups(column: pd.Series) -> Integers:
    coding.reject_near_duplicates(column, column.name)
    codes, labels = coding.labels(column)
    if len(labels) > MAX_CENSORING_GROUPS:
        raise ValueError(
            f"censoring_groups has {len(labels):,} values, which is over the limit of "
            f"{MAX_CENSORING_GROUPS:,}. Merge those that are followed alike."
        )
    return codes


def _place_in_time(
    spec: Specification, groups: Integers, time: pd.Series | None, has_schedule: bool
) -> Timeline | None:
    calls = [*spec.shifts, *spec.events]
    if time is None and calls:
        raise TypeError(
            f"{listing(calls)} needs to know each row's period. Pass that column as time=."
        )
    if time is None or (has_schedule and not calls):
        return None
    spec.clock = clock_of_visits(time) if has_schedule else Clock.learn(time, groups)
    timeline = Timeline(groups, spec.clock.periods(time), time.index, spec.clock)
    if not spec.events or spec.shifts or spec.needs_order or has_schedule:
        timeline.require_distinct()
    return timeline


def _add_lagged_responses(
    spec: Specification, values: dict[str, Array], y: Array, timeline: Timeline
) -> dict[str, Mask]:
    """Return the rows that lack one, under their reason."""
    lacks = np.zeros(len(y), dtype=bool)
    for k, name in enumerate(spec.lags, start=1):
        if name in spec.factors:
            raise ValueError(f"The model builds {name!r} itself. Leave it out of the formula.")
        values[name] = np.append(y, np.nan)[None, timeline.rows_before(timeline, k)]
        spec.factors[name] = Factor(Expression.of_column(name))
        lacks |= is_missing(values[name])
        if lacks.all() and spec.clock is not None:
            remedy = "Ask for fewer lags" if k > 1 else "Number the waves 1, 2, 3, .."
            raise ValueError(
                f"No cluster has responses in {k + 1 if k > 1 else 'two'} consecutive periods, a "
                f"period being {spec.clock.period}. {remedy}."
            )
    return {f"first {'row' if spec.n_lags == 1 else f'{spec.n_lags} rows'} of a spell": lacks}


def _exclude(lacking: Mapping[str, Mask], n_outside: int) -> tuple[Mask, dict[str, int]]:
    """Count each row under the first reason that applies to it."""
    kept = np.ones_like(next(iter(lacking.values())))
    counts = {OUTSIDE_SUBSET: n_outside}
    for reason, rows in lacking.items():
        counts[reason] = int(np.count_nonzero(rows & kept))
        kept &= ~rows
    counts = {reason: count for reason, count in counts.items() if count}
    if not kept.any():
        reasons = ", ".join(f"{reason}: {count}" for reason, count in counts.items())
        raise ValueError(
            f"No rows are left to fit ({reasons or 'the data are empty'}). Check those columns."
        )
    return kept, counts
