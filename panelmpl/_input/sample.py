"""The user's data after every check, as arrays in the order of the input."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar, cast

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._input.formulas.design import Column, Term, build
from panelmpl._input.formulas.expressions import Expression
from panelmpl._input.formulas.factors import Factor
from panelmpl._input.time.events import Cells, Event
from panelmpl._input.time.lags import Shift
from panelmpl._input.time.periods import Clock

_NOT_ZERO = 1e-4
_Set = TypeVar("_Set")


@dataclass
class Separation:
    """Each of the `directions` is a change in the `columns`' coefficients that no fitted row feels.

    The `effects` change with it. The rows that it does move are those predicted perfectly, and the
    largest such move is one.
    """

    columns: list[Column]
    directions: Array
    effects: Array

    def through_columns(self, values: Mapping[str, Array], rows: Integers) -> Array:
        return np.asarray(self.directions @ build(self.columns, values, rows))


def are_moved(moves: Array) -> Mask:
    return np.asarray((np.abs(moves) > _NOT_ZERO).any(axis=0))


ResponseKind = Literal["binary", "ordered", "nominal", "count", "time", "real"]


@dataclass
class Specification:
    """What was asked for. It holds no row of the data.

    `arguments` maps groups, offset and the like, where given, to the name of their
    column or columns, or to None if they came as values; `computed` has those that are
    expressions. `ones` says how each binary column wrote 1. If the data had no index, a Series
    is matched to their rows `by_position`. Missingness is `informative` if gamma2 is estimated.
    The model builds `n_lags` lags of the response. `shifts` are the formulas' calls of lag(), and
    `events` those of event() and att().
    An ordered categorical is read as places among its `response_levels`.
    `notes` say what was done to the data, for the summary. With `feedback`, covariates may react
    to the response. `slopes` names the covariates on which each cluster has a slope of its own. It
    `weighs_rows` if the weights vary within clusters. If it `drops_separated` rows, `separations`
    say which. Data that `are_divided` came as a Dask DataFrame, and stay on its workers.
    The lags have `lag_names` if the formula gave some. The hazard of dropout is zero at the
    `visits_without_leavers`, which are None unless it has an intercept for each visit.
    `settings` are the arguments that choose among a model's families, such as `ties`. Survival
    data `has_intervals` if some failure is only known to lie between two times.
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
    computed: dict[str, Expression] = field(default_factory=dict)
    by_position: bool = False
    informative: bool = True
    clock: Clock | None = None
    n_lags: int = 0
    response_levels: list[Any] | None = None
    shifts: dict[str, Shift] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    feedback: bool = False
    slopes: list[str] = field(default_factory=list)
    weighs_rows: bool = False
    drops_separated: bool = False
    separations: list[Separation] = field(default_factory=list)
    are_divided: bool = False
    events: dict[str, Event] = field(default_factory=dict)
    lag_names: list[str] = field(default_factory=list)
    visits_without_leavers: list[int] | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    has_intervals: bool = False

    def without_data(self) -> Specification:
        """Return a copy whose expressions hold no data from the caller's scope."""
        return replace(
            self,
            factors={
                code: replace(factor, expression=factor.expression.without_data())
                for code, factor in self.factors.items()
            },
            computed={role: own.without_data() for role, own in self.computed.items()},
            shifts={
                name: replace(shift, expression=shift.expression.without_data())
                for name, shift in self.shifts.items()
            },
            events={
                name: replace(own, first=own.first.without_data())
                for name, own in self.events.items()
            },
        )

    @property
    def label(self) -> str:
        """What to call the response's scale, which a lower bound's name would not do for."""
        return "time" if self.has_intervals else self.response

    @property
    def needs_order(self) -> bool:
        return bool(self.n_lags or self.feedback)

    @property
    def lag(self) -> str:
        return f"lag_{self.response}"

    @property
    def lags(self) -> list[str]:
        """The names of the lagged responses that the model builds."""
        usual = [f"lag{k if k > 1 else ''}_{self.response}" for k in range(1, self.n_lags + 1)]
        return self.lag_names or usual


@dataclass
class Sample:
    """The rows in the subset; `rows` gives their places in the input, labelled `index`.

    `values` are the factors' values, and `variables` the columns behind computed factors.
    `modelled` marks the rows that lack nothing, and `excluded` counts the rest by reason.
    In a trial `periods` number the visits of the `schedule`, and the last `n_added` rows are
    visits that the input lacks. `unshifted` has the column behind each call of lag().
    `entry` is None unless some row enters late. `weights` has one for each cluster.
    `absorbed` has the rows' levels in each set of effects, which are among the `values` too if
    the sample `has_dummies`. `slopes` has a line for each covariate of the clusters' own slopes,
    and `subjects` says whose each row is. `row_weights` are the trials of a grouped
    response, or weights that vary within clusters. A failure that is only known to lie between two
    times has the later as its response and the earlier as its `lower`, which is otherwise NaN.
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
    unshifted: dict[str, Any] = field(default_factory=dict)
    entry: Array | None = None
    censoring_groups: Integers | None = None
    weights: Array | None = None
    absorbed: list[Integers] = field(default_factory=list)
    absorbed_labels: list[pd.Index] = field(default_factory=list)
    subjects: Integers | None = None
    slopes: Array | None = None
    has_dummies: bool = False
    row_weights: Array | None = None
    lower: Array | None = None

    @property
    def has_whole_weights(self) -> bool:
        return self.weights is not None and not (self.weights % 1 > 0).any()

    @property
    def joint_sets(self) -> list[tuple[Integers, pd.Index]]:
        """The codes and labels of the sets whose levels are effects, and not parameters."""
        return (
            [] if self.has_dummies else list(zip(self.absorbed, self.absorbed_labels, strict=True))
        )

    @property
    def given_sets(self) -> list[tuple[Integers, pd.Index]]:
        """The codes and labels of the sets in `absorb`."""
        pairs = zip(self.absorbed, self.absorbed_labels, strict=True)
        return [pair for pair in pairs if pair[1].name not in self.specification.events]

    @property
    def cell_sets(self) -> dict[str, Cells]:
        """The other sets, by their terms. They hold each cell's distance from its term's mean."""
        names = (labels.name for labels in self.absorbed_labels[len(self.given_sets) :])
        return {name: cast(Cells, self.specification.events[name].cells) for name in names}

    @property
    def trials(self) -> Array | None:
        return self.row_weights if "trials" in self.specification.arguments else None

    def subjects_in_clusters(self, rows: Integers | slice) -> Integers:
        """Number the histories. A subject has one in each cluster, or the label is used afresh."""
        assert self.subjects is not None
        groups, subjects = self.groups[rows], self.subjects[rows]
        pairs = pd.factorize(groups * (self.subjects.max() + 1) + subjects)[0]
        return np.where((groups < 0) | (subjects < 0), -1, pairs)

    def without(self, rows: Integers, reason: str) -> Sample:
        modelled = self.modelled.copy()
        modelled[rows] = False
        excluded = self.excluded | {reason: self.excluded.get(reason, 0) + len(rows)}
        return replace(self, modelled=modelled, excluded=excluded)

    def inputs_of(self, expression: Expression) -> pd.DataFrame:
        return pd.DataFrame(
            {name: self.variables[name] for name in expression.columns}, self.index[self.rows]
        )


def level_values(absorbed: Sequence[_Set]) -> dict[str, _Set]:
    """Return the sets' codes as the values of factors, under keys that no formula can spell."""
    return {f"<absorbed set {k}>": codes for k, codes in enumerate(absorbed)}


@dataclass(frozen=True)
class Needs:
    """How a model reads its response, and which arguments of its own it takes.

    It can build up to `most_lags` lags of the response. Its `settings` are arguments that are no
    column, each with its default and the function that checks it.
    """

    response: ResponseKind
    own_options: tuple[str, ...] = ()
    most_lags: int = 0
    weighs_rows: bool = False
    is_ranked: bool = False
    settings: Mapping[str, tuple[Any, Callable[[Any], Any]]] = field(default_factory=dict)

    @property
    def options(self) -> tuple[str, ...]:
        shared = "time", "weights", "absorb", "slopes", "feedback", "separation"
        return (*self.own_options, *self.settings, *shared)

    @property
    def is_dynamic(self) -> bool:
        return "lags" in self.options

    @property
    def models_missing(self) -> bool:
        return "missing_formula" in self.options

    @property
    def is_complete(self) -> bool:
        """Whether no response is censored, or modelled as missing."""
        return self.response != "time" and not self.models_missing

    @property
    def has_schedule(self) -> bool:
        return "informative" in self.options
