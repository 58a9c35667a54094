"""Read every column, and decide in one place which rows are modelled."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._errors import listing, warn
from panelmpl._input import coding
from panelmpl._input.arguments import MAX_CENSORING_GROUPS
from panelmpl._input.expressions import Expression
from panelmpl._input.factors import Factor, is_missing, single_column
from panelmpl._input.frames import Columns, count_and_rows, reject_missing
from panelmpl._input.lags import add_shifts
from panelmpl._input.periods import Clock
from panelmpl._input.sample import Needs, Sample, Specification
from panelmpl._input.timeline import Timeline
from panelmpl._input.visits import Scheduled, clock_of_visits


def read_sample(
    spec: Specification,
    data: Columns,
    response: Callable[[], pd.Series],
    expressions: list[Expression],
    given: Mapping[str, Any],
    needs: Needs,
    missing: str,
) -> Sample:
    """The response is read once the rows are placed in time, since it may hold a lag."""

    def argument(role: str) -> pd.Series:
        if role in spec.computed:
            return single_column(spec.computed[role], data, role)
        if role == "entry" and isinstance(given[role], Real):
            return pd.Series(given[role], data.index, name=role)
        return (data.resolve_labels if role.endswith("groups") else data.resolve)(given[role], role)

    def read_binary(column: pd.Series, name: object) -> Array:
        values, spec.ones[str(name)] = coding.binary(column, name)
        return values

    columns = {role: argument(role) for role in ("groups", "time") if role in given}
    coding.warn_of_near_duplicates(columns["groups"], columns["groups"].name, is_label=True)
    groups, labels = coding.labels(columns["groups"])
    timeline = _place_in_time(spec, groups, columns.get("time"), needs.has_schedule)
    unshifted = {} if timeline is None else add_shifts(spec.shifts, data, timeline)
    columns |= {role: argument(role) for role in given if role not in columns}
    y = (read_binary if needs.response == "binary" else coding.numbers)(response(), spec.response)

    n_given, trial, periods = len(y), None, None if timeline is None else timeline.periods
    if needs.has_schedule:
        data = trial = Scheduled(data, columns["groups"], columns["time"], np.isnan(y))
        y, columns = trial.padded(y), {role: trial.filled(c) for role, c in columns.items()}
        groups, labels = coding.labels(columns["groups"])
        periods = np.where(trial.visit < 0, np.nan, trial.visit)
        if spec.clock is not None:
            unshifted = add_shifts(
                spec.shifts, data, Timeline(groups, periods, data.index, spec.clock)
            )
    status = read_binary(columns["status"], columns["status"].name) if "status" in columns else None
    offset, entry = (
        coding.numbers(columns[role], columns[role].name) if role in columns else np.zeros(len(y))
        for role in ("offset", "entry")
    )

    values, lacking = {}, {f"missing {columns['groups'].name}": groups < 0}
    for expression in expressions:
        spec.factors[expression.code], values[expression.code] = Factor.learn(expression, data)
        lacking[f"missing {expression.code}"] = is_missing(values[expression.code])
    needed = {"status": status, "time": periods if spec.n_lags or trial else None}
    for role, numbers in (needed | {"offset": offset, "entry": entry}).items():
        if role in columns and numbers is not None:
            lacking[f"missing {columns[role].name}"] = np.isnan(numbers)
    strata = None
    if "censoring_groups" in columns:
        strata = _censoring_groups(columns["censoring_groups"])
        lacking[f"missing {columns['censoring_groups'].name}"] = strata < 0
    if trial is not None:
        lacking = trial.unmodelled(~np.isnan(y), lacking, missing == "raise")
    elif needs.models_missing:
        _warn_of_hidden_missingness(spec, y, groups, lacking, data.index)
    else:
        lacking[f"missing {spec.response}"] = np.isnan(y)
    if missing == "raise" and trial is None:
        reject_missing(lacking, data.index)
    if needs.response == "time":
        # Such a row was never at risk, so it says nothing.
        lacking["censored at time 0"] = (y == 0) & (status != 1) & (status is not None)
        coding.require_positive_times(y, lacking["censored at time 0"], data.index, spec.response)
        coding.require_entry_before(entry, y, data.index, spec.response)
    if timeline is not None and trial is None:
        if reach := {*range(1, spec.n_lags + 1), *(shift.k for shift in spec.shifts.values())}:
            timeline.warn_of_shared_gaps(columns["time"], ~np.isnan(y) | (not spec.n_lags), reach)
        lacking |= _add_lagged_responses(spec, values, y, timeline)

    modelled, excluded = _exclude(lacking, len(data.frame) - n_given)
    computed = [e for e in [*expressions, *spec.computed.values()] if not e.is_plain]
    variables = {name: data[name].array.copy() for e in computed for name in e.columns}
    rows = np.arange(len(y)) if data.rows is None else data.rows
    schedule = None if trial is None else trial.visit_labels
    return Sample(
        spec, data.frame.index, rows, groups, labels, y, status, periods, offset,
        values, variables, modelled, excluded, schedule, len(y) - n_given, unshifted,
        entry if entry[modelled].any() else None, strata,
    )  # fmt: skip


def _censoring_groups(column: pd.Series) -> Integers:
    coding.warn_of_near_duplicates(column, column.name)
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
    if time is None and spec.shifts:
        raise TypeError(
            f"{listing(spec.shifts)} needs to know each row's period. Pass that column as time=."
        )
    if time is None or (has_schedule and not spec.shifts):
        return None
    spec.clock = clock_of_visits(time) if has_schedule else Clock.learn(time, groups)
    timeline = Timeline(groups, spec.clock.periods(time), time.index, spec.clock)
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
    counts = {"outside subset": n_outside}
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


def _warn_of_hidden_missingness(
    spec: Specification, y: Array, groups: Integers, lacking: Mapping[str, Mask], index: pd.Index
) -> None:
    unseen = np.isnan(y) & (groups >= 0)
    reasons = {reason: rows & unseen for reason, rows in lacking.items() if (rows & unseen).any()}
    if reasons:
        hidden = np.any(list(reasons.values()), axis=0)
        warn(
            f"In {count_and_rows(index, hidden)} the response {spec.response!r} is missing and so "
            f"is a covariate ({', '.join(reasons)}). Dropping these rows hides missingness from "
            "the model and can bias it. Fill the covariate in, or use covariates that are known "
            "when the response is not.",
            ValueWarning,
        )
