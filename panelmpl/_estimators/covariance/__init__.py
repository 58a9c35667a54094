"""Every covariance of the estimates, from a method's scores and their slope.

It is the inverse Hessian or the sandwich, which is corrected for each estimate that rests on few
groups.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.objective import Point
from panelmpl._estimators.covariance import cr2
from panelmpl._estimators.covariance.cohorts import MeanPath, from_controls
from panelmpl._estimators.covariance.cr2 import Groups, WorkingInformation
from panelmpl._estimators.covariance.groups import (
    crossed,
    split_scores,
    summed,
    two_way,
    with_one_degree_lost,
)
from panelmpl._estimators.fit import Options
from panelmpl._estimators.leverage import ENOUGH, Leverage
from panelmpl._layout.data import Data
from panelmpl._layout.layout import Layout

# Among so many groups, leverage would show in the influences, which are already at hand.
_MANY_GROUPS, _EVEN_SHARE, _LEAST_OF_EXPECTED = 5000, 0.005, 0.5


class Scores(NamedTuple):
    """A part's weighted scores, with a column for each of the clusters `codes`.

    A cluster that `is_dominant` pulls its own score to zero, so that would understate its variance.
    """

    values: Array
    codes: Integers
    is_dominant: Mask | None = None


@dataclass(frozen=True)
class EstimatingFunctions:
    """What a method tells of its errors, on the engine's scale.

    `bread` is the inverse of the slope of the `scores`, and so turns them into influences. `point`
    finds the fit with its intercepts. A likelihood has an `inverse_hessian`, which may rest on few
    `residual_df`. The variance that a `prior` adds is within that, but shows in no score.

    A dominant cluster adds its part of `dominant_variance` if the model gives that. Otherwise its
    rows count singly. Errors over split clusters allow for the fitted intercepts if the method
    `is_corrected`.

    On the user's scale, the Hessian's errors may need an `inflation`, and a `simulation` adds its
    covariance to errors of either kind.
    """

    bread: Array
    scores: Callable[[], Scores]
    point: Callable[[], Point]
    inverse_hessian: Array | None = None
    residual_df: float = np.inf
    prior: Array | None = None
    dominant_variance: Array | None = None
    is_corrected: bool = True
    inflation: Array | float = 1.0
    simulation: Array | None = None

    @classmethod
    def of_influence(cls, influence: Array, codes: Integers, at: Point) -> Self:
        return cls(np.eye(len(influence)), lambda: Scores(influence, codes), lambda: at)


@dataclass(frozen=True)
class Errors:
    """A covariance on the user's scale, with the leverage in each grouping that has any.

    `n_nests` counts the groups, if they are not the clusters. A likelihood's inverse Hessian is
    `hessian_covariance`, if it is not the covariance itself.
    """

    covariance: Array
    leverages: list[Leverage] = field(default_factory=list)
    n_nests: int | None = None
    hessian_covariance: Array | None = None


def errors_from(functions: EstimatingFunctions, data: Data, options: Options) -> Errors:
    plain = None if functions.inverse_hessian is None else data.for_user(functions.inverse_hessian)
    added = 0.0 if functions.simulation is None else functions.simulation
    if plain is not None and not options.is_robust:
        covariance = plain * np.outer(functions.inflation, functions.inflation) + added
        df = functions.residual_df
        leverages = [Leverage.of_even_groups(covariance, int(df))] if df < ENOUGH else []
        return Errors(covariance, leverages, None, None if functions.simulation is None else plain)
    found = _Sandwich(functions, data, options).errors()
    added += 0.0 if functions.prior is None else data.for_user(functions.prior)
    return replace(found, covariance=found.covariance + added, hessian_covariance=plain)


def plain_sandwich(data: Data, bread: Array, scores: Scores) -> Array:
    """Return that over the clusters, on the engine's scale and with no correction for leverage."""
    return _Totals.of(data, data.derive(_by_cluster, None, bread, scores, False)).sandwich


class _Totals(NamedTuple):
    """The products of the influences of `n_groups`, which stand for `weight`, and the largest."""

    products: Array
    weight: float
    n_groups: int
    largest: Array

    @classmethod
    def of(cls, data: Data, groups: Groups) -> "_Totals":
        def of_part(layout: Layout, own: Groups) -> _Totals:
            largest = np.abs(layout.to_params @ own.influence).max(axis=1, initial=0.0)
            return cls(own.single @ own.single.T, own.counts.sum(), len(own.counts), largest)

        products, counts, n_groups, largest = zip(*data.gather(of_part, groups), strict=True)
        return cls(np.sum(products, axis=0), sum(counts), sum(n_groups), np.max(largest, axis=0))

    @property
    def sandwich(self) -> Array:
        return with_one_degree_lost(self.products, self.weight)


def _by_cluster(
    layout: Layout, nests: Integers | None, bread: Array, scores: Scores, spares_dominant: bool
) -> Groups:
    influence, codes = bread @ scores.values, scores.codes
    places, groups = np.full(len(layout.sample.labels), -1), np.arange(len(codes))
    if nests is not None:
        groups = np.unique(nests[codes], return_inverse=True)[1]
        influence = summed(influence, groups)
    if spares_dominant:
        assert scores.is_dominant is not None
        groups = np.where(scores.is_dominant, -1, groups)
        influence = influence * ~scores.is_dominant
    places[codes] = groups
    of_rows = layout.panel.clusters.spread(places[layout.description.informative])
    return Groups(influence, of_rows, layout.repeats(codes))


@dataclass(frozen=True)
class _Sandwich:
    functions: EstimatingFunctions
    data: Data
    options: Options

    def errors(self) -> Errors:
        functions, data, options = self.functions, self.data, self.options
        scores = functions.scores()
        # Data in parts have neither groups that split the clusters, nor a dominant cluster.
        if isinstance(data, Layout) and options.row_groups is not None:
            groupings = list(np.atleast_2d(options.row_groups)[:, data.rows])
            return self._over_rows(data, scores.values, groupings)
        if isinstance(data, Layout) and not options.is_robust and np.any(scores.is_dominant):
            return self._with_dominant(data, scores)
        groups = self._about_mean_path(
            data.derive(_by_cluster, options.nests, functions.bread, scores, False)
        )
        totals = _Totals.of(data, groups)
        found = self._corrected(totals, groups)
        return found if options.nests is None else replace(found, n_nests=totals.n_groups)

    def _with_dominant(self, layout: Layout, scores: Scores) -> Errors:
        assert scores.is_dominant is not None
        if (known := self.functions.dominant_variance) is None:
            opens = layout.panel.clusters.spread(scores.is_dominant)
            opens[layout.panel.clusters.starts] = True
            return replace(self._over_rows(layout, scores.values, [opens.cumsum()]), n_nests=None)
        groups = self._about_mean_path(
            _by_cluster(layout, None, self.functions.bread, scores, True)
        )
        totals = _Totals.of(layout, groups)
        found = self._corrected(totals, groups, totals.products)
        return replace(found, covariance=found.covariance + layout.for_user(known))

    def _over_rows(self, layout: Layout, scores: Array, groupings: Sequence[Integers]) -> Errors:
        """Split the clusters' `scores` by one or two `groupings` of the panel's rows."""
        functions, clusters = self.functions, layout.sample.groups[layout.rows]

        def grouped(groups: Integers, allow_for_leverage: bool) -> Groups:
            parts = split_scores(layout, functions.point(), scores, groups, allow_for_leverage)
            repeats = layout.repeats(clusters[np.unique(groups, return_index=True)[1]])
            return self._about_mean_path(Groups(functions.bread @ summed(*parts), groups, repeats))

        def over(groups: Integers) -> Errors:
            full = grouped(groups, True)
            plain = (
                None
                if functions.is_corrected
                else _Totals.of(layout, grouped(groups, False)).sandwich
            )
            return self._corrected(_Totals.of(layout, full), full, plain)

        groupings = [np.unique(groups, return_inverse=True)[1] for groups in groupings]
        count, first = min(int(own.max()) + 1 for own in groupings), over(groupings[0])
        if len(groupings) == 1:
            return replace(first, n_nests=count)
        second = over(groupings[1])
        both = over(crossed(*groupings))
        to_engine = np.linalg.inv(layout.to_params)
        total = two_way(
            *(to_engine @ own.covariance @ to_engine.T for own in (first, second, both))
        )
        return Errors(layout.for_user(total), first.leverages + second.leverages, count)

    @cached_property
    def _working(self) -> WorkingInformation:
        if self._has_cells:
            return MeanPath(cast(Layout, self.data), self.functions.point())
        return WorkingInformation.of_data(self.data, self.functions.point())

    @property
    def _has_cells(self) -> bool:
        further = self.data.description.further
        return bool(further and further.n_of_cells and self.options.small_sample)

    def _about_mean_path(self, groups: Groups) -> Groups:
        return cast(MeanPath, self._working).restored(groups) if self._has_cells else groups

    def _with_leverage(self, groups: Groups) -> tuple[Array, Leverage] | None:
        if self._has_cells:
            return cast(MeanPath, self._working).corrected(groups)
        return cr2.corrected(self.data, self._working, groups)

    def _corrected(self, totals: _Totals, groups: Groups, plain: Array | None = None) -> Errors:
        """An estimate with enough degrees of freedom keeps its `plain` error.

        But several absorbed sets take a share of each group's score, however many groups there are.
        """
        data, is_wanted = self.data, self.options.small_sample
        plain = totals.sandwich if plain is None else plain
        further = data.description.further
        has_sets = further and not further.as_dummies and len(further.given_sets) > 1
        if is_wanted and has_sets and not self._has_cells:
            plain = _Totals.of(data, cr2.as_if_left_out(self._working, groups)).sandwich
        plain = data.for_user(plain)
        if self._is_even(totals, plain) or not (found := self._with_leverage(groups)):
            return Errors(plain)
        products, leverage = from_controls(data.description, *found) if is_wanted else found
        is_few = leverage.singly(np.eye(p := len(plain))) < ENOUGH
        is_few |= False if leverage.from_controls is None else leverage.from_controls
        if not (is_wanted and is_few.any()):
            return Errors(plain, [leverage])
        scales = np.sqrt(np.abs(plain.diagonal()) / np.maximum(products.diagonal()[p:], 1e-300))
        chosen = np.hstack([np.diag(1.0 * is_few), np.diag(scales * ~is_few)])
        return Errors(
            chosen @ products @ chosen.T + leverage.unseen * np.outer(is_few, is_few), [leverage]
        )

    def _is_even(self, totals: _Totals, plain: Array) -> bool:
        sizes, bread = plain.diagonal(), self.functions.bread
        expected = self.data.for_user(bread[:, : len(bread)]).diagonal()
        is_even = (totals.largest**2 <= _EVEN_SHARE * sizes) & (
            sizes >= _LEAST_OF_EXPECTED * expected
        )
        return totals.n_groups >= _MANY_GROUPS and bool(is_even.all())
