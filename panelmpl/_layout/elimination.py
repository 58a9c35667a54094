"""Drop the rows of infinite effects. That can make others infinite, so the sets take steps."""

from itertools import cycle

import numpy as np

from panelmpl._arrays import Integers
from panelmpl._engine.joint.own import separating_directions
from panelmpl._engine.panels.absorbed import sorting
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.effects import Effects
from panelmpl._engine.response import Response
from panelmpl._families.base import Family
from panelmpl._input.sample import Sample
from panelmpl._layout.further import Escape
from panelmpl._layout.slopes import SlopeBasis


class Elimination:
    """Of the sorted `rows`, those `kept` have finite effects.

    The lists have the clusters and then each set: the rows' `codes`, and for each effect its
    `limits`, its step, and the rows that were `lost` with it. Others were `separated` by their
    clusters' own slopes.
    """

    def __init__(
        self, sample: Sample, family: Family, rows: Integers, y: Response, is_part: bool
    ) -> None:
        self.family, self._y, self._is_part = family, y, is_part
        self._slopes = None if sample.slopes is None else sample.slopes[:, rows]
        sets = [(sample.groups, sample.labels), *sample.joint_sets]
        self.codes, counts = [codes[rows] for codes, _ in sets], [len(labels) for _, labels in sets]
        self.limits = [np.full(count, np.nan) for count in counts]
        self.steps, self.lost = ([np.zeros(n, np.intp) for n in counts] for _ in range(2))
        self.kept, self.separated = np.ones(len(rows), bool), np.zeros(len(rows), bool)
        self.escapes: list[Escape] = []
        orders = [np.arange(len(rows)), *map(sorting, self.codes[1:])]
        # Whether a row is missing is informative even where its response is certain.
        kinds = [0] if family.models_missingness else list(range(len(counts)))
        kinds, quiet = kinds + [-1] * (self._slopes is not None), 0
        for step, which in enumerate(cycle(kinds)):
            if quiet == len(kinds) or not self.kept.any():
                break
            dropped = self._separate(step) if which < 0 else self._drop(step, which, orders[which])
            quiet = (which >= 0) * 1 if dropped else quiet + 1
        self.sizes = [
            np.bincount(codes[self.kept], minlength=count)
            for codes, count in zip(self.codes, counts, strict=True)
        ]
        for limits, sizes in zip(self.limits, self.sizes, strict=True):
            limits[:] = np.where(sizes > 0, 0.0, np.where(limits == 0, np.nan, limits))

    def _drop(self, step: int, which: int, order: Integers) -> bool:
        """Drop the infinite effects of one set; say whether there were any."""
        places = order[self.kept[order]]
        sizes = np.bincount(self.codes[which][places])
        codes, y = np.flatnonzero(sizes), self._y.take(places)
        if not (which or self._is_part or self.family.is_censored):
            # A row that is gone counts as a cluster that never varies.
            gone = np.flatnonzero(~self.kept)
            everyone = Clusters(np.append(sizes[codes], np.ones(len(gone), dtype=np.intp)))
            self.family = self.family.for_data(self._y.take(np.append(places, gone)), everyone)
        limits = self.family.intercept_limits(y, Clusters(sizes[codes]))
        self.limits[which][codes], infinite = limits, codes[limits != 0]
        self.steps[which][infinite], self.lost[which][infinite] = step, sizes[infinite]
        self.kept[places] = (limits == 0).repeat(sizes[codes])
        return bool(len(infinite))

    def _separate(self, step: int) -> bool:
        assert self._slopes is not None
        places = np.flatnonzero(self.kept)
        sizes = np.bincount(self.codes[0][places])
        clusters, alone = Clusters(sizes[sizes > 0]), Clusters(np.ones(len(places), np.intp))
        sides = np.sign(self.family.intercept_limits(self._y.take(places), alone))
        basis = SlopeBasis.of(self._slopes[:, places], clusters)
        directions, rows = separating_directions(Effects(clusters, basis.lines), sides)
        if (escapes := clusters.max(rows)).any():
            own = basis.to_user(directions)[:, escapes]
            self.escapes.append(Escape(step, np.flatnonzero(sizes)[escapes], own))
            self.kept[places[rows]], self.separated[places[rows]] = False, True
        return bool(rows.any())
