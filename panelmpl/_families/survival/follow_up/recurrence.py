"""Subjects who stay at risk after an event, so that their events form a Poisson process.

The time at risk then does not depend on the events. I is an integral over it, which needs
neither draws nor a law of censoring.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from panelmpl._arrays import Array, Integers
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.panels.panel import Panel
from panelmpl._families.survival.follow_up.from_origin import Features, FromOrigin, feature_values
from panelmpl._families.survival.follow_up.histories import Histories
from panelmpl._families.survival.lifetime import Times

_GAUSS_POINTS, _GAUSS_WEIGHTS = legendre.leggauss(20)
_MOST_EVENTS_IN_A_ROW = 1000


class Recurrence(FromOrigin):
    @cached_property
    def tallies(self) -> dict[str, int]:
        subjects = Histories(self.y, through_events=True).is_first
        return {"Subjects": int(subjects.sum()), "Recurrent events": int(self.y.event.sum())}

    def censoring_residuals(self, rows: Integers) -> Array | None:
        return None

    def support(self, panel: Panel, fitted: Sequence[Array]) -> tuple[float, float]:
        low, high = super().support(panel, fitted)
        return low, max(high, float((panel.y.log_time - fitted[0]).max()))

    def resample(
        self, rng: np.random.Generator, y: Times, indices: Sequence[Array]
    ) -> tuple[Integers, Times]:
        """Cut each row at its new events."""
        law = self.lifetime
        start, end = (law.exposure(indices, own) for own in (y.log_entry, y.log_time))
        exposure, events = start, []
        # Every row draws in every round, so that nearby parameters give nearby samples.
        for _ in range(_MOST_EVENTS_IN_A_ROW):
            exposure = exposure + rng.standard_exponential(len(start))
            inside = np.flatnonzero(exposure < end)
            events.append((inside, exposure[inside]))
            if not len(inside):
                break
        owners, exposure = map(np.concatenate, zip(*events, strict=True))
        times = law.log_time_at([indices[0][owners], *indices[1:]], exposure).clip(
            y.log_entry[owners], y.log_time[owners]
        )
        rows, times = np.append(owners, np.arange(len(start))), np.append(times, y.log_time)
        order = np.lexsort((times, rows))
        rows, times = rows[order], times[order]
        entries = np.where(np.diff(rows, prepend=-1) > 0, y.log_entry[rows], np.roll(times, 1))
        return rows, replace(
            y.take(rows), log_time=times, event=1.0 * (order < len(owners)), entry=entries
        )

    def exact_moments(self, features: Features, panel: Panel, fitted: Sequence[Array]) -> Array:
        law, (location, shape) = self.law, fitted
        (centre, width), low = law.core(shape.item()), law.support(shape.item())[0]
        start, end = np.arcsinh(
            (np.maximum([panel.y.log_entry, panel.y.log_time] - location, low) - centre) / width
        )

        def integrand(mapped: Array) -> Array:
            residual = centre + width * np.sinh(mapped)
            hazard = law.censored_terms(residual, shape)[0,]
            jump = law.event_terms(residual, shape)[0,] - hazard
            jumps = feature_values(features, residual, 1.0) - feature_values(
                features, residual, 0.0
            )
            return np.asarray(jumps * (jump * hazard * width * np.cosh(mapped)))

        nodes = start + np.outer(_GAUSS_POINTS + 1, end - start) / 2
        total = sum(
            weight * integrand(node) for weight, node in zip(_GAUSS_WEIGHTS, nodes, strict=True)
        )
        return np.asarray(total * (end - start) / 2)

    def simulated_moments(
        self, features: Features, count: int, panel: Panel, fitted: Sequence[Array], draws: Draws
    ) -> Array:
        return self.exact_moments(features, panel, fitted)
