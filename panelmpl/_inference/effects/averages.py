"""Ways to sum a measure over rows whose intercepts are unknown."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.density import Derivatives
from panelmpl._engine.newton import Curvature
from panelmpl._engine.objective import Point
from panelmpl._estimators.fit import Fit
from panelmpl._inference.effects.measures import Measure
from panelmpl._input.new_rows.rows import Rows
from panelmpl._layout.further import EffectPlaces
from panelmpl._layout.layout import Layout

_TINY = 1e-300


@dataclass(frozen=True)
class Total:
    """Each row's value, and for each line of weights the gradient of their total.

    `through_law` is what each cluster adds to those totals by way of an estimated law. A part of
    that is the sum of what its rows were `shifted` by.
    `by_effects` is each row's slope in its effects, if those are taken as fitted.
    If only a part of the values adds variance, `sampled` has it for each row of the sample.
    """

    by_row: Array
    gradient: Array
    through_law: Array | float = 0.0
    by_effects: Array | float = 0.0
    sampled: Array | None = None
    shifted: Array | float = 0.0

    def __add__(self, other: "Total") -> "Total":
        return Total(*map(np.add, self._parts, other._parts))

    def __sub__(self, other: "Total") -> "Total":
        return Total(*map(np.subtract, self._parts, other._parts))

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.by_row, self.gradient, self.through_law, self.by_effects


class Influence(NamedTuple):
    """That on the engine's parameters of the clusters `codes`, or else of each fitted row."""

    values: Array
    codes: Integers | None = None


class FittedRows:
    """The panel's rows at the estimates, with their weighted `residuals` and `information`."""

    def __init__(self, layout: Layout, params: Array) -> None:
        panel, self.point = layout.panel, layout.profile_at(params)
        indices = panel.values(self.point.x, self.point.intercepts)
        self.predictor, d = indices[0], layout.family.two_derivatives(panel.y, indices)
        self.residuals = panel.clusters.weighted_rows(d[0,])
        information = np.abs(d[0, 0]) + np.zeros(panel.n_rows)
        self.information = panel.clusters.weighted_rows(information) + _TINY


class Average(ABC):
    """It sums over some `rows` of a table, which are sorted by cluster.

    At first the table is the sample. Of its rows that are `counted`, all but `rows` have no effect.
    """

    counted: Integers
    rows: Integers
    # The first goes on from "Averaged over so many rows,".
    notes: list[str]
    # A law of the intercepts takes the clusters as a sample, however few they are.
    has_law = False

    def __init__(self, layout: Layout, fit: Fit) -> None:
        self.layout, self.fit = layout, fit

    def on(self, table: Rows, chosen: Integers) -> Self:
        """Return the average over those of the `chosen` rows whose effects the fit can place."""
        rows, other = chosen[self.can_place(table, chosen)], copy(self)
        other.counted = rows[np.argsort(table.groups[rows], kind="stable")]
        other.place(table, other.counted)
        return other

    def places(self, table: Rows, rows: Integers) -> EffectPlaces:
        return EffectPlaces.of(self.layout.description.further, table, rows)

    def can_place(self, table: Rows, rows: Integers) -> Mask:
        return ~np.isnan(self.places(table, rows).values(self.fit.intercepts.values))

    def place(self, table: Rows, rows: Integers) -> None:
        self.rows, self.groups, self.offset = rows, table.groups[rows], table.offset[rows]

    @property
    def fits_levels(self) -> bool:
        """Whether it rests on absorbed levels that are not among the parameters."""
        return self.layout.panel.absorbed is not None and not self.has_law

    @property
    def reach(self) -> Array | float:
        """The time up to which each row's survival is known."""
        return np.inf

    def hold_others_at(self, columns: Array) -> None:  # noqa: B027
        """Say where the other rows of a cluster stay, in case a row's mean depends on them."""

    @abstractmethod
    def totals(self, measure: Measure, columns: Array, members: Array) -> list[Total]:
        """Sum the measure, or each of its categories, with the design `columns` on the `rows`.

        `members` has lines of weights for the rows.
        """

    def differences(self, before: Array, after: Array, members: Array) -> list[Total]:
        return self._between(self, before, self, after, members)

    def _between(
        self, old: "Average", before: Array, new: "Average", after: Array, members: Array
    ) -> list[Total]:
        mean = Measure.mean(self.layout, self.fit)
        ends = old.totals(mean, before, members), new.totals(mean, after, members)
        return [second - first for first, second in zip(*ends, strict=True)]

    def of_treatment(
        self, before: Array, after: Array, members: Array, cells: Integers | None, are_on: bool
    ) -> list[Total]:
        """Like `differences`, but without the rows' fitted effects at the places `cells`.

        Those act in `after` if they `are_on`, held as fitted. A fit with dummies has none.
        """
        return self.differences(before, after, members)

    def at_fitted_effects(self) -> "Average":
        """Return the average that takes the effects as the fit gives them."""
        return self

    def through_effects(self, total: Total, members: Array, is_robust: bool) -> Array:
        """Return each fitted row's influence on the totals, by way of the effects that it fits.

        Unless that `is_robust`, it is the standard deviation that the model gives the influence.
        """
        raise NotImplementedError

    @cached_property
    def fitted(self) -> FittedRows:
        return FittedRows(self.layout, self.fit.params)

    def on_parameters(self) -> Influence:
        """Return about that of the data on the estimates. Only its correlations are used."""
        layout, point = self.layout, self.fitted.point
        scores = layout.panel.clusters.weighted_rows(layout.family.row_scores(layout.panel, point))
        return Influence(self._bread(point) @ scores)

    def _bread(self, point: Point) -> Array:
        p = len(self.fit.params)
        is_free = np.append(self.fit.covariance.diagonal() > 0, np.ones(len(point.x) - p, bool))
        axes = np.eye(len(point.x))[:, is_free]
        return Curvature.of(point.hessian, axes, self.layout.description.nobs).covariance[:p]


def direct_gradients(d: Derivatives, columns: Array, members: Array, n_params: int) -> Array:
    """Return each total's gradient with the intercepts held. The scalars follow the columns."""
    gradients, k = np.zeros((len(members), n_params)), len(columns)
    gradients[:, :k] = members * d[0,] @ columns.T
    for a in (key[0] for key in d if len(key) == 1 and key[0]):
        gradients[:, k + a - 1] = members @ np.broadcast_to(d[a,], members.shape[1])
    return gradients
