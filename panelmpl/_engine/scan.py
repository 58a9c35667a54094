"""The global maximum when one parameter may have several modes and flat tails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.newton import Climb, Settings, climb, uphill
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.subspace import Subspace

# A log-odds this far out stands in for infinity: no sum can tell the difference.
FAR = 200.0
STOPS = (1.5, 3.5, 7.0, 12.0, FAR)
_ROUGH_DECREMENT = 0.2
# Shortfalls in log-likelihood from the best stop.
_HOPELESS = 8.0
_WORTH_POLISHING = 2.0
_REACH = 2.0
_TIE = 1e-7


@dataclass(frozen=True)
class Tails:
    """The directions in which the last parameter, the one to scan, goes to -inf and +inf.

    Each ray changes that parameter by one. `up` is None if the likelihood vanishes there.
    """

    down: Array
    up: Array | None

    def ray(self, value: float) -> Array | None:
        return self.down if value < 0 else self.up

    def hold(self, space: Subspace, value: float) -> Subspace:
        return space.where(np.eye(len(self.down))[-1:], np.array([value]))

    def is_free(self, space: Subspace) -> bool:
        return space.share_along(np.eye(len(self.down))[-1]) > 1e-8


@dataclass(frozen=True)
class Summit:
    """The best climb, with the ray that it went out along, and the scan behind it."""

    best: Climb
    ray: Array | None = None
    stops: dict[float, Climb] = field(default_factory=dict)


def _enough(best: float) -> Callable[[float, float], bool]:
    """End a rough climb near its top, or as soon as it cannot come close to `best`."""
    return lambda value, decrement: (
        decrement < _ROUGH_DECREMENT or value + 2 * decrement < best - _HOPELESS
    )


def _peaks(stops: dict[float, Climb]) -> list[float]:
    """Return the stops that top their neighbours, or have a turn of the slope beside them."""
    heights = np.array([-np.inf, *(stop.summit for stop in stops.values()), -np.inf])
    is_peak = heights[1:-1] >= np.maximum(heights[:-2], heights[2:])
    peaks = {value for value, peak in zip(stops, is_peak, strict=True) if peak}
    slopes = {
        v: (s.point.gradient + s.point.hessian @ s.step)[-1]
        for v, s in stops.items()
        if abs(v) < FAR
    }
    for pair in pairwise(slopes):
        if slopes[pair[0]] > 0 > slopes[pair[1]]:
            peaks.add(max(pair, key=lambda value: stops[value].summit))
    return sorted(peaks)


def _promise(stop: Climb, space: Subspace) -> float:
    """Guess generously how high a free climb would get: a sharp peak can hide between stops."""
    point = stop.point
    if not point.is_valid:
        return -np.inf
    step = uphill(point.hessian, point.gradient, space.basis)
    gain = point.gradient @ step * min(1.0, _REACH / max(float(np.linalg.norm(step)), 1e-300))
    return max(stop.summit, point.value + float(gain))


def walk(
    objective: Objective, tails: Tails, x: Array, space: Subspace, settings: Settings
) -> dict[float, Climb]:
    """Maximise roughly at each stop, walking outward from zero in both directions."""
    best = -np.inf
    stops = {0.0: climb(objective, x, tails.hold(space, 0.0), settings, enough=_enough(best))}
    for sign in (-1, 1):
        last, ray = stops[0.0], tails.ray(sign)
        reaches_infinity = ray is not None and space.share_along(ray) > 1 - 1e-9
        for value in (sign * stop for stop in STOPS if stop < FAR or reaches_infinity):
            if not last.point.is_valid:
                break
            best = max(best, last.point.value)
            if not reaches_infinity and last.summit < best - 2 * _HOPELESS:
                break
            if abs(value) == STOPS[-2] and last.summit < best - _HOPELESS:
                continue
            held = tails.hold(space, value)
            start = _step_to(last, tails, held, value)
            last = stops[value] = climb(objective, start, held, settings, last.point, _enough(best))
        best = max(best, last.point.value)
    return dict(sorted(stops.items()))


def _step_to(last: Climb, tails: Tails, held: Subspace, value: float) -> Array:
    """Predict the maximum at `value` from the maximum at the last stop."""
    point, ray = last.point, tails.ray(value)
    if abs(value) > STOPS[-2] and ray is not None:
        along: Array = point.x + ray * abs(value - point.x[-1])
        return along
    moved = held.nearest(point.x)
    step = uphill(point.hessian, point.gradient + point.hessian @ (moved - point.x), held.basis)
    longest = 1 + 2 * np.linalg.norm(moved - point.x)
    predicted: Array = moved + step * min(1.0, longest / max(np.linalg.norm(step), 1e-300))
    return predicted


def revisit(
    objective: Objective, scouted: dict[float, Climb], space: Subspace, settings: Settings
) -> dict[float, Climb]:
    """Repeat on all clusters the stops that a scan of some of them left in doubt."""
    best = max(stop.summit for stop in scouted.values())
    peaks = _peaks(scouted)
    in_doubt = {
        value: stop
        for value, stop in scouted.items()
        if (_promise(stop, space) if value in peaks else stop.summit) > best - 2 * _HOPELESS
    }
    if len(in_doubt) == 1:
        return in_doubt

    return {
        value: climb(
            objective, stop.point.x + stop.step, stop.space, settings, enough=_enough(-np.inf)
        )
        for value, stop in in_doubt.items()
    }


def stands_alone(objective: Objective, top: Climb, ml: Summit, settings: Settings) -> bool:
    """Say whether the ML scan's ends and lesser peaks fall far short of `top`.

    If they do so under the modified objective, a second scan would find nothing new.
    """
    highest = max(ml.stops, key=lambda value: ml.stops[value].summit)
    rivals = {*_peaks(ml.stops), *(value for value in ml.stops if abs(value) == FAR)} - {highest}
    enough = _enough(top.summit)
    stops = (ml.stops[value] for value in rivals)
    heights = (climb(objective, s.point.x, s.space, settings, enough=enough).summit for s in stops)
    return top.converged and all(height < top.summit - _HOPELESS for height in heights)


def polish(
    stops: dict[float, Climb],
    tails: Tails,
    space: Subspace,
    finish: Callable[[Point, Subspace], Climb],
) -> Summit:
    """Climb in earnest from every peak of the scan, and keep the highest."""
    lowest = max(stop.summit for stop in stops.values()) - _WORTH_POLISHING
    summits, peaks = [], _peaks(stops)
    for value, stop in stops.items():
        # Rough heights cannot order the stops of a flat tail, so an end always counts.
        at_end = abs(value) == FAR
        promise = stop.summit if at_end else _promise(stop, space)
        if promise < lowest or not (at_end or value in peaks):
            continue
        top = finish(stop.point, stop.space if at_end else space)
        summits.append(Summit(top, tails.ray(value) if at_end else None))

    def rank(summit: Summit) -> float:
        # A free climb that drifts down a tail only approaches the value at its end.
        bonus = _TIE * (1 + 1e-4 * abs(summit.best.summit)) if summit.ray is not None else 0.0
        return summit.best.summit + bonus if summit.best.point.is_valid else -np.inf

    return replace(max(summits, key=rank), stops=stops)
