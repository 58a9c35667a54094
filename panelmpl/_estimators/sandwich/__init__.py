"""Sandwich errors for a fit, corrected for each estimate that rests on few groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.objective import Point
from panelmpl._estimators.fit import Options
from panelmpl._estimators.leverage import ENOUGH, Leverage
from panelmpl._estimators.sandwich.correction import Groups, as_if_left_out, corrected
from panelmpl._estimators.sandwich.plain import crossed, sandwich, summed, two_way
from panelmpl._estimators.sandwich.split import split_scores
from panelmpl._estimators.sandwich.working import WorkingInformation
from panelmpl._layout.layout import Layout

# Among so many groups, leverage would show in the influences, which are already at hand.
_MANY_GROUPS, _EVEN_SHARE, _LEAST_OF_EXPECTED = 5000, 0.005, 0.5


@dataclass(frozen=True)
class Errors:
    """A covariance on the user's scale, with the leverage in each grouping that has any.

    `n_nests` counts the groups, if they are not the clusters.
    """

    covariance: Array
    leverages: list[Leverage]
    n_nests: int | None

    def plus(self, covariance: Array) -> "Errors":
        return replace(self, covariance=self.covariance + covariance)


@dataclass(frozen=True)
class Sandwich:
    """`point` finds the fit with its intercepts, and `bread` turns a score into an influence."""

    layout: Layout
    options: Options
    point: Callable[[], Point]
    bread: Array

    def over_clusters(self, influence: Array, codes: Integers, known: Mask | None = None) -> Errors:
        """`influence` has a column for each of the clusters `codes`. The `known` are left out."""
        layout, nests = self.layout, self.options.nests_of(codes)
        groups = (
            np.arange(len(codes)) if nests is None else np.unique(nests, return_inverse=True)[1]
        )
        places, repeats = np.full(len(layout.sample.labels), -1), layout.repeats(codes)
        places[codes] = groups if known is None else np.where(known, -1, groups)
        influence = influence if known is None else influence * ~known
        influence = influence if nests is None else summed(influence, groups)
        plain = sandwich(influence, None, repeats)
        if known is not None:
            plain = influence @ (influence / (1.0 if repeats is None else repeats)).T
        of_rows = layout.panel.clusters.spread(places[layout.description.informative])
        covariance, leverages = self._mended(plain, Groups(influence, of_rows, repeats))
        return Errors(covariance, leverages, None if nests is None else influence.shape[1])

    def over_rows(self, scores: Array, groupings: Sequence[Integers], is_corrected: bool) -> Errors:
        """Split the clusters' `scores` by one or two `groupings` of the panel's rows.

        A method that `is_corrected` allows for the leverage of the intercepts in any case.
        """

        clusters = self.layout.sample.groups[self.layout.rows]

        def influence(groups: Integers, allow_for_leverage: bool) -> Array:
            parts = split_scores(self.layout, self.point(), scores, groups, allow_for_leverage)
            return self.bread @ summed(*parts)

        def over(groups: Integers) -> tuple[Array, list[Leverage]]:
            own = influence(groups, is_corrected)
            full = own if is_corrected else influence(groups, True)
            repeats = self.layout.repeats(clusters[np.unique(groups, return_index=True)[1]])
            return self._mended(sandwich(own, None, repeats), Groups(full, groups, repeats))

        groupings = [np.unique(groups, return_inverse=True)[1] for groups in groupings]
        count, (first, leverages) = min(int(g.max()) + 1 for g in groupings), over(groupings[0])
        if len(groupings) == 1:
            return Errors(first, leverages, count)
        (second, more), both = over(groupings[1]), over(crossed(*groupings))[0]
        to_params, to_engine = self.layout.to_params, np.linalg.inv(self.layout.to_params)
        total = two_way(*(to_engine @ part @ to_engine.T for part in (first, second, both)))
        return Errors(to_params @ total @ to_params.T, leverages + more, count)

    @cached_property
    def _working(self) -> WorkingInformation:
        return WorkingInformation(self.layout, self.point())

    def _mended(self, plain: Array, groups: Groups) -> tuple[Array, list[Leverage]]:
        """An estimate with enough degrees of freedom keeps its `plain` error.

        But several absorbed sets take a share of each group's score, however many groups there are.
        """
        to_params, absorbed = self.layout.to_params, self.layout.panel.absorbed
        if self.options.small_sample and absorbed is not None and len(absorbed.codes) > 1:
            plain = sandwich(as_if_left_out(self._working, groups), None, groups.repeats)
        plain = to_params @ plain @ to_params.T
        if self._is_even(groups, plain) or not (
            found := corrected(self.layout, self._working, groups)
        ):
            return plain, []
        (lines, leverage), sizes = found, np.abs(plain.diagonal())
        is_few = leverage.singly(np.eye(len(plain))) < ENOUGH
        if not (self.options.small_sample and is_few.any()):
            return plain, [leverage]
        others = (
            to_params
            @ groups.influence
            / np.sqrt(1.0 if groups.repeats is None else groups.repeats)
        )
        others *= np.sqrt(sizes / np.maximum((others**2).sum(axis=1), 1e-300))[:, None]
        lines = np.where(is_few[:, None], lines, others)
        return lines @ lines.T + leverage.unseen * np.outer(is_few, is_few), [leverage]

    def _is_even(self, groups: Groups, plain: Array) -> bool:
        if groups.influence.shape[1] < _MANY_GROUPS:
            return False
        to_params, sizes = self.layout.to_params, plain.diagonal()
        largest = np.abs(to_params @ groups.influence).max(axis=1) ** 2
        expected = (to_params @ self.bread @ to_params.T).diagonal()
        return bool(
            ((largest <= _EVEN_SHARE * sizes) & (sizes >= _LEAST_OF_EXPECTED * expected)).all()
        )
