"""Subjects who are seen only if they survive to their entry, and who can fail once.

A subject's history may be split into rows, as when a covariate changes. A sample follows the
whole history and stops at a failure, so that splitting a row changes nothing. Were the rows
drawn independently, each split would lose a part of the correction.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._engine.montecarlo import Draws, simulated_moments
from panelmpl._engine.panels.panel import Panel
from panelmpl._families.survival.failure_time import FailureTime
from panelmpl._families.survival.follow_up.from_origin import (
    SPACING,
    Features,
    FromOrigin,
    feature_values,
)
from panelmpl._families.survival.follow_up.histories import Histories
from panelmpl._families.survival.lifetime import Times

# At a greater cumulative hazard too little of the law is left for the tables.
_LATEST_ENTRY = 12.0
# The most that the log of the survival function may fall from one grid point to the next.
_FALL = 0.5
_NEGLIGIBLE = 1e-3


class _Entries:
    """The rows at their entries, under the ML fit.

    A row is `reached` with some chance, and then its history has `carried` a score to it.
    """

    def __init__(self, law: FailureTime, y: Times, fitted: Sequence[Array]) -> None:
        location, shape = fitted
        self.histories, self.residual = Histories(y, location), y.log_entry - location
        entry = law.entry_terms(self.residual, shape)
        end = law.censored_terms(y.log_time - location, shape)
        self.exposure, self.score = -entry[()], entry[0,]
        self.is_usable = self.exposure <= _LATEST_ENTRY
        passed = np.array([end[()] + self.exposure, end[0,] - self.score])
        log_reached, self.carried = self.histories.earlier_sum(passed)
        self.reached = np.exp(log_reached)

    def features(self, features: Features) -> Array:
        is_late = np.isfinite(self.residual) & self.is_usable
        return np.asarray(
            feature_values(features, np.where(is_late, self.residual, 0.0), 0.0) * is_late
        )


class DelayedEntry(FromOrigin):
    @cached_property
    def _histories(self) -> Histories:
        return Histories(self.y)

    @property
    def _is_censored(self) -> Mask:
        return np.asarray((self.y.event == 0) & ~self._histories.is_continued)

    @property
    def share_late(self) -> float:
        return float(np.isfinite(self.y.log_entry[self._histories.is_first]).mean())

    @property
    def share_censored(self) -> float:
        return float(np.mean(self.y.event[~self._histories.is_continued] == 0))

    @property
    def tallies(self) -> dict[str, int]:
        return {"Subjects": int(self._histories.is_first.sum()), "Events": int(self.y.event.sum())}

    def adjustable(self, panel: Panel, fitted: Sequence[Array]) -> Mask:
        entries = _Entries(self.law, panel.y, fitted)
        return ~panel.clusters.max(~entries.is_usable & (entries.reached > _NEGLIGIBLE))

    def resample(
        self, rng: np.random.Generator, y: Times, indices: Sequence[Array]
    ) -> tuple[Integers, Times]:
        law, histories = self.lifetime, Histories(y, indices[0])
        limit = self.censoring.draw(rng, 1, y)[0]
        exposure = law.exposure(indices, y.log_entry) + rng.standard_exponential(len(y))
        event = (failure := law.log_time_at(indices, exposure)) <= limit
        # The next row of a history must enter exactly where this one ends.
        ends = np.where(histories.is_continued & ~event, y.log_time, np.minimum(failure, limit))
        kept = np.flatnonzero(histories.earlier_sum(1 * event) == 0)
        drawn = replace(y, log_time=np.maximum(ends, y.log_entry + 1e-9), event=1.0 * event)
        return kept, drawn.take(kept)

    def exact_moments(self, features: Features, panel: Panel, fitted: Sequence[Array]) -> Array:
        entries, y = _Entries(self.law, panel.y, fitted), panel.y
        spacing = SPACING * self.law.core(fitted[1].item())[1]
        steepest = entries.score[entries.is_usable].max(initial=0.0)
        while spacing * steepest > _FALL:
            spacing /= 2
        lowest, beyond, later = self._tabulated(features, [1, 0], y, fitted, spacing)
        # A row that is censored at its entry reads the table there.
        entry = np.maximum(y.log_entry, fitted[0] + spacing * (lowest - 10))
        at_entry = Times(entry, 0 * entry, y.censoring_group)
        past_entry = later + self.censoring.average(
            spacing, beyond.T.copy(), lowest, at_entry, fitted[0]
        )
        with_score, plain = np.split(
            past_entry * np.exp(entries.exposure.clip(0, _LATEST_ENTRY)), 2
        )
        moments = (
            with_score
            - entries.score * plain
            + entries.carried * (plain - entries.features(features))
        )
        return np.asarray(moments * entries.reached * entries.is_usable)

    def simulated_moments(
        self, features: Features, count: int, panel: Panel, fitted: Sequence[Array], draws: Draws
    ) -> Array:
        entries = _Entries(self.law, panel.y, fitted)
        at_entry = entries.features(features)

        def simulate(
            rng: np.random.Generator, size: int, rows: slice
        ) -> tuple[Array, Iterable[Array]]:
            residual, event, reached = self._draw(rng, size, rows, panel.y, fitted, entries)
            counts = reached & entries.is_usable[rows]
            score = (
                self.law.simulated_score(residual, event, fitted[1].item()) - entries.score[rows]
            )
            pairs = zip(features(residual, 1.0 * event), at_entry, strict=True)
            return counts * score, (counts * (own - start[rows]) for own, start in pairs)

        return simulated_moments(simulate, count, panel.clusters, draws)

    def _draw(
        self,
        rng: np.random.Generator,
        size: int,
        rows: slice,
        y: Times,
        indices: Sequence[Array],
        entries: _Entries,
    ) -> tuple[Array, Mask, Mask]:
        """Return residuals and events given survival to the entry, and which rows are reached."""
        limit = self.censoring.draw(rng, size, y.take(rows)) - indices[0][rows]
        exposure = entries.exposure[rows] + rng.standard_exponential(limit.shape)
        failure = self.law.residual_at(exposure, indices[1])
        event = failure <= limit
        return (
            np.minimum(failure, limit),
            event,
            entries.histories.earlier_sum(1 * event, rows) == 0,
        )
