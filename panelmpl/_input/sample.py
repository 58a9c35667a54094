"""The user's data after every check, as arrays in the order of the input."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._errors import warn
from panelmpl._input import coding
from panelmpl._input.design import Term
from panelmpl._input.expressions import Expression
from panelmpl._input.factors import Factor, is_missing, single_column
from panelmpl._input.frames import Columns, count_and_rows, reject_missing
from panelmpl._input.periods import lagged, period_numbers
from panelmpl._input.visits import Scheduled

ResponseKind = Literal["binary", "time", "real"]
NO_LAG = "first row of a spell"


@dataclass
class Specification:
    """What was asked for. It holds no row of the data.

    `arguments` maps groups, status, time and offset, where given, to the name of their
    column or columns, or to None if they came as values; `computed` has those that are
    expressions. `ones` says how each binary column wrote 1. If the data had no index, a Series
    is matched to their rows `by_position`. Missingness is `informative` if gamma2 is estimated.
    """

    response: str
    terms: list[Term]
    formula: str | None = None
    missing_formula: str | None = None
    missing_terms: list[Term] | None = None
    array_columns: list[str] | None = None
    factors: dict[str, Factor] = field(default_factory=dict)
    arguments: dict[str, str | list[str] | None] = field(default_factory=dict)
    ones: dict[str, str] = field(default_factory=dict)
    period: str | None = None
    computed: dict[str, Expression] = field(default_factory=dict)
    by_position: bool = False
    informative: bool = True

    @property
    def lag(self) -> str:
        return f"lag_{self.response}"

    @property
    def lags(self) -> list[str]:
        """The names of the lagged responses that the model builds."""
        return [] if self.period is None else [self.lag]


@dataclass
class Sample:
    """The rows in the subset; `rows` gives their places in the input, labelled `index`.

    `values` are the factors' values, and `variables` the columns behind computed factors.
    `modelled` marks the rows that lack nothing, and `excluded` counts the rest by reason.
    In a trial `periods` number the visits of the `schedule`, and the last `n_added` rows are
    visits that the input lacks.
    """

    specification: Specification
    index: pd.Index
    rows: Integers
    groups: Integers
    labels: pd.Index
    response: Array
    status: Array | None
    periods: Array | None
    offset: Array
    values: dict[str, Array]
    variables: dict[str, Any]
    modelled: Mask
    excluded: dict[str, int]
    schedule: list[str] | None = None
    n_added: int = 0

    def inputs_of(self, expression: Expression) -> pd.DataFrame:
        return pd.DataFrame(
            {name: self.variables[name] for name in expression.columns}, self.index[self.rows]
        )


@dataclass(frozen=True)
class Needs:
    """How a model reads its response, and which arguments of its own it takes."""

    response: ResponseKind
    options: tuple[str, ...] = ()

    @property
    def models_missing(self) -> bool:
        return "missing_formula" in self.options

    @property
    def has_schedule(self) -> bool:
        return "informative" in self.options


def read_sample(
    spec: Specification,
    data: Columns,
    response: pd.Series,
    expressions: list[Expression],
    given: Mapping[str, Any],
    scope: Mapping[str, Any],
    needs: Needs,
    missing: str,
) -> Sample:
    """Read every column, and decide in one place which rows are modelled."""
    given = {role: value for role, value in given.items() if value is not None}
    columns = {role: _argument(spec, data, role, value, scope) for role, value in given.items()}
    coding.warn_of_near_duplicates(columns["groups"], columns["groups"].name, is_label=True)
    n_given = len(data.index)

    def read_binary(column: pd.Series, name: object) -> Array:
        values, spec.ones[str(name)] = coding.binary(column, name)
        return values

    readers: dict[str, Callable[[pd.Series, object], Array]] = {
        "binary": read_binary,
        "time": coding.numbers,
        "real": coding.numbers,
    }
    y = readers[needs.response](response, spec.response)
    trial = None
    if needs.has_schedule:
        data = trial = Scheduled(data, columns["groups"], columns["time"], np.isnan(y))
        y, columns = trial.padded(y), {role: trial.filled(c) for role, c in columns.items()}
    groups, labels = coding.labels(columns["groups"])
    status = read_binary(columns["status"], columns["status"].name) if "status" in columns else None
    offset = np.zeros(len(y))
    if "offset" in columns:
        offset = coding.numbers(columns["offset"], columns["offset"].name)

    values, lacking = {}, {f"missing {columns['groups'].name}": groups < 0}
    for expression in expressions:
        spec.factors[expression.code], values[expression.code] = Factor.learn(expression, data)
        lacking[f"missing {expression.code}"] = is_missing(values[expression.code])
    periods = None
    if trial is not None:
        periods = np.where(trial.visit < 0, np.nan, trial.visit)
    elif "time" in columns:
        periods, spec.period = period_numbers(columns["time"])
    for role, numbers in [("status", status), ("time", periods), ("offset", offset)]:
        if role in columns and numbers is not None:
            lacking[f"missing {columns[role].name}"] = np.isnan(numbers)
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
    if periods is not None and spec.lags:
        values[spec.lag] = _add_lag(
            spec, lagged(y, groups, periods, data.index, columns["time"].name)
        )
        lacking[NO_LAG] = is_missing(values[spec.lag])

    modelled, excluded = _exclude(lacking, len(data.frame) - n_given)
    computed = [e for e in [*expressions, *spec.computed.values()] if not e.is_plain]
    variables = {name: data[name].array.copy() for e in computed for name in e.columns}
    rows = np.arange(len(y)) if data.rows is None else data.rows
    schedule = None if trial is None else trial.visit_labels
    return Sample(
        spec, data.frame.index, rows, groups, labels, y, status, periods, offset,
        values, variables, modelled, excluded, schedule, len(y) - n_given,
    )  # fmt: skip


def _argument(
    spec: Specification, data: Columns, role: str, given: Any, scope: Mapping[str, Any]
) -> pd.Series:
    spec.arguments[role] = given if isinstance(given, str) else None
    if role == "groups":
        spec.arguments[role] = list(given) if data.are_names(given) else spec.arguments[role]
        return data.resolve_labels(given, role)
    if not isinstance(given, str) or given in data or re.fullmatch(r"[\w. ]*", given):
        return data.resolve(given, role)
    spec.computed[role] = Expression.parse(given.strip(), data, scope)
    return single_column(spec.computed[role], data, role)


def _add_lag(spec: Specification, lag: Array) -> Array:
    if spec.lag in spec.factors:
        raise ValueError(f"The model builds {spec.lag!r} itself. Leave it out of the formula.")
    if np.isnan(lag).all():
        raise ValueError(
            f"No cluster has responses in two consecutive periods, a period being {spec.period}. "
            "Recode time so that consecutive periods differ by one, as in (year - 1980) // 2."
        )
    spec.factors[spec.lag] = Factor(Expression.of_column(spec.lag))
    return lag[None]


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
