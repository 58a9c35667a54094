"""Royston and Parmar's (2002) model: the log cumulative hazard is eta + s(log time).

The function s is a natural cubic spline. The later indices are its mean slopes between each pair
of knots, each of which is the shape of a Weibull law there.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain, combinations_with_replacement, pairwise
from typing import Self

import numpy as np
from scipy.special import logsumexp

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives, ScoreProduct, StartingValues
from panelmpl._engine.montecarlo import Draws, simulated_moments
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.panels.panel import Panel
from panelmpl._families.base import Scalar, within_least_squares
from panelmpl._families.survival.follow_up.histories import Histories
from panelmpl._families.survival.follow_up.recurrence import Recurrence
from panelmpl._families.survival.followed import Followed
from panelmpl._families.survival.lifetime import Times

# Over the spread of the inner log times: the least slope, which a barrier begins to defend at twice
# that. The barrier has this weight for each failure, at so many points between two knots.
_LEAST_SLOPE, _BARRIER, _POINTS = 0.005, 0.003, 32
# I takes a ratio of hazards as constant between these quantiles of the failures, and beyond them.
_QUANTILES = np.array([0.2, 1, 3, 7, *range(12, 92, 8), 92, 96, 98.5, 99.7, 100]) / 100
_BEYOND = np.array([0.15, 0.5, 1.5])
_LOG_EXPOSURES, _STEP = np.linspace(-20, 3.5, 95, retstep=True)


class NaturalBasis:
    """Splines that are zero at the `centre`. Each rises at a mean rate of one in one interval."""

    def __init__(self, knots: Sequence[float]) -> None:
        self.knots, self.centre = np.array(knots), float(np.median(knots))
        # Sums of cubes that start at each knot are linear beyond the last.
        cubes = np.eye(len(knots) - 1) / (self.knots[-1] - self.knots[:-1])
        self._matrix: Array = np.eye(len(knots) - 1, len(knots))
        self._matrix[1:] = np.pad(cubes[:-1] - cubes[-1], ((0, 0), (1, 0)))
        self._origin = np.zeros(len(knots) - 1)
        rises = np.diff(self(self.knots)[0]) / np.diff(self.knots)
        self._matrix = np.linalg.solve(rises, self._matrix)
        self._origin = self(np.array(self.centre))[0]

    def __call__(self, log_time: Array) -> tuple[Array, Array]:
        """Return the functions and their slopes, along a new first axis."""
        flat = np.ravel(log_time)
        inside = flat.clip(self.knots[0], self.knots[-1])
        gaps = (inside - self.knots[:-1, None]).clip(0)
        linear, cubic, squares = self._matrix[:, :1], self._matrix[:, 1:], gaps * gaps
        slopes = linear + 3 * cubic @ squares
        values = linear * inside + cubic @ (squares * gaps) + slopes * (flat - inside)
        shape = -1, *np.shape(log_time)
        return (values - self._origin[:, None]).reshape(shape), slopes.reshape(shape)


class Spline(Followed):
    reasons: Mapping[int, str] = {-1: "no event"}
    ratios = ("hazard",)
    harmless, bias_per_censored = -np.inf, 0.08
    notes = (
        "Coefficients are log hazard ratios: a positive one means shorter survival. Each shape is "
        "the slope of the log cumulative hazard in log time, between two knots.",
    )

    def __init__(self, knots: Sequence[float] = (0.0, 1.0)) -> None:
        self._basis = basis = NaturalBasis(knots)
        self.parameters = tuple(Scalar(f"shape{k}") for k in range(1, len(knots)))
        grid = [np.linspace(*pair, _POINTS) for pair in pairwise(knots)]
        spread = np.ptp(knots[1:-1]) if len(knots) > 3 else np.ptp(knots) / 4
        self._margins = basis(np.concatenate(grid))[1] * spread / _LEAST_SLOPE

    def for_data(self, y: Times, clusters: Clusters) -> Self:
        family = super().for_data(y, clusters)
        vars(family).pop("_edges", None)
        return family

    def _curve(self, indices: Sequence[Array], log_time: Array) -> tuple[Array, Array]:
        """Return s and its slope."""
        value, slope = (
            np.tensordot(np.ravel(indices[1:]), own, 1) for own in self._basis(log_time)
        )
        return value, slope

    def sharpest(self, indices: Sequence[Array]) -> float:
        return 1.0

    def starting_values(
        self, y: Times, columns: Array, offset: Array, clusters: Clusters
    ) -> StartingValues:
        slopes, deviation = within_least_squares(y.log_time, columns, clusters)
        shapes = (1.2 / deviation,) * len(self.parameters)
        return StartingValues(-shapes[0] * slopes, 1.0, shapes, shapes)

    def rough_intercepts(self, y: Times, eta: Array, clusters: Clusters) -> Array:
        shape = 1.2 / (y.log_time.std() + 1e-3)
        return -clusters.mean(eta + shape * (y.log_time - self._basis.centre))

    def intercepts(self, panel: Panel, indices: Sequence[Array], start: Array | None) -> Array:
        clusters, y = panel.clusters, panel.y
        z = indices[0] + self._curve(indices, y.log_time)[0]
        largest = clusters.max(z)
        exposure = np.exp(z - clusters.spread(largest))
        if y.has_entry:
            exposure -= self.exposure(
                [indices[0] - clusters.spread(largest), *indices[1:]], y.log_entry
            )
        return np.log(clusters.sum(y.event) / clusters.sum(exposure)) - largest

    def log_survival(
        self, indices: Sequence[Array], log_time: Array, is_brief: bool = False
    ) -> Derivatives:
        is_late = log_time != -np.inf
        basis = self._basis(np.where(is_late, log_time, 0.0))[0]
        z = indices[0] + np.tensordot(np.ravel(indices[1:]), basis, 1)
        return _of_exposure(np.where(is_late, -np.exp(z), 0.0), basis, is_brief)

    def derivatives(self, y: Times, indices: Sequence[Array]) -> Derivatives:
        shapes, (basis, slopes) = np.ravel(indices[1:]), self._basis(y.log_time)
        z, slope = indices[0] + shapes @ basis, shapes @ slopes
        d, relative = _of_exposure(-np.exp(z), basis, False), slopes * (y.event / slope)
        d[()] = d[()] + np.where(y.event > 0, z + np.log(slope) - y.log_time, 0.0)
        d[0,] = d[0,] + y.event
        for a, b in combinations_with_replacement(range(len(shapes)), 2):
            d[a + 1, b + 1] -= relative[a] * relative[b]
        for a, own in enumerate(basis * y.event + relative, start=1):
            d[a,] = d[a,] + own
        for key, own in self.penalty(indices).items():
            d[key] = d[key] + own * y.event
        if y.has_entry:
            d = {key: d[key] - own for key, own in self.log_survival(indices, y.log_entry).items()}
        return d

    def penalty(self, indices: Sequence[Array]) -> Derivatives:
        """The hazard must stay positive. The barrier is zero unless it nearly vanishes."""
        room = np.ravel(indices[1:]) @ self._margins - 1
        if not (is_near := ~(room >= 1)).any():
            return {}
        x, lines = np.where(room > 0, room, np.nan)[is_near], self._margins[:, is_near]
        value = np.sum(np.log(x) - 2 * (x - 1) + (x**2 - 1) / 2)
        first, second = lines @ ((1 - x) ** 2 / x), lines * (1 - 1 / x**2) @ lines.T
        d = {(): value} | {(a + 1,): own for a, own in enumerate(first)}
        d |= {(a + 1, b + 1): own for (a, b), own in np.ndenumerate(second) if a <= b}
        return {key: _BARRIER / _POINTS * own for key, own in d.items()}

    def log_time_at(self, indices: Sequence[Array], exposure: Array) -> Array:
        wanted, knots = np.log(exposure) - indices[0], self._basis.knots
        grid = np.concatenate([np.linspace(*pair, 65)[:-1] for pair in pairwise(knots)])
        with np.errstate(invalid="ignore"):
            log_time = np.interp(wanted, self._curve(indices, grid)[0], grid)
            for _ in range(3):
                value, slope = self._curve(indices, log_time)
                log_time = log_time + (wanted - value) / slope
        return np.where(np.isinf(wanted), wanted, log_time)

    def log_hazard(self, indices: Sequence[Array], log_time: Array) -> Array:
        value, slope = self._curve(indices, log_time)
        return np.asarray(indices[0] + value + np.log(slope) - log_time)

    def log_mean_time(self, indices: Sequence[Array], log_time: Array) -> Array:
        """The cumulative hazard at a failure is exponential, so its log has a known density."""
        terms = [
            self.log_time_at(indices, np.exp(own)) + own - np.exp(own) for own in _LOG_EXPOSURES
        ]
        return np.asarray(logsumexp(terms, axis=0) + np.log(_STEP))

    @cached_property
    def _edges(self) -> Array:
        y = self.follow_up.y
        failures = np.append(y.log_time[y.event > 0], self._basis.knots)
        beyond = y.log_time.max() + failures.std() * _BEYOND
        return np.unique([*np.quantile(failures, _QUANTILES), y.log_time.max(), *beyond])

    def score_product(
        self, panel: Panel, fitted: Sequence[Array], draws: Draws | None
    ) -> ScoreProduct:
        """A row's score is its event less its cumulative hazard.

        That hazard is the fitted one in each span of time, times a ratio which is all that moves.
        """
        spans, basis = _Spans(self, panel, fitted, self._edges), self._basis(self._edges)[0]
        versions = [spans.exact()]
        if draws is not None:
            versions.insert(0, versions[0] if spans.recur else spans.simulated(draws))
        moments = np.stack(versions, axis=1)
        by_span = moments[1:].reshape(len(self._edges), -1)

        def product(indices: Sequence[Array]) -> Derivatives:
            hazards = np.exp(np.ravel(indices[1:]) @ basis)
            ratios = np.diff([hazards, *hazards * basis], prepend=0.0) / spans.rises
            sums = (ratios @ by_span).reshape(len(ratios), *moments.shape[1:])
            sums *= -np.exp(indices[0] - fitted[0])
            return {(): moments[0] + sums[0], **{(a,): own for a, own in enumerate(sums)}}

        return product


def _of_exposure(value: Array, basis: Array, is_brief: bool) -> Derivatives:
    """Differentiate the exponential of the predictor plus a combination of the `basis`."""
    d: Derivatives = dict.fromkeys([(), (0,), (0, 0), (0, 0, 0)], value)
    for a, line in enumerate(basis, start=1):
        d[a,] = d[0, a] = d[0, 0, a] = value * line
        if not is_brief:
            d |= {(a, b): d[a,] * basis[b - 1] for b in range(a, len(basis) + 1)}
    return d


class _Spans:
    """The rows under the ML fit, in the spans of time that end at the `edges`.

    Their moments are the means of the fitted score times the event, and then times the cumulative
    hazard gained in each span.
    """

    def __init__(self, law: Spline, panel: Panel, fitted: Sequence[Array], edges: Array) -> None:
        self._law, self._panel, self._fitted, self._edges = law, panel, fitted, edges
        self._risk, self._baseline = np.exp(fitted[0]), [np.zeros(1), *fitted[1:]]
        self._hazards = law.exposure(self._baseline, edges)
        self.rises, y = np.diff(self._hazards, prepend=0.0), panel.y
        self._start = law.exposure(fitted, y.log_entry) if y.has_entry else np.zeros(len(y))
        self._end = law.exposure(fitted, y.log_time)
        self.recur = isinstance(law.follow_up, Recurrence)
        self._histories = Histories(y, fitted[0]) if y.has_entry and not self.recur else None

    def exact(self) -> Array:
        y, own = self._panel.y, self._end - self._start
        if self.recur:
            # The time at risk does not depend on the events, and so neither does the hazard.
            return np.vstack([own, np.zeros((len(self._edges), len(y)))])
        carried = 0.0 if self._histories is None else self._histories.earlier_sum(own)
        # From the subject's entry, at each edge.
        gained = (np.outer(np.append(0.0, self._hazards), self._risk) - self._start).clip(
            0
        ) + carried
        survival, at_end = np.exp(-gained), own + carried
        within = np.linspace(np.append(self._edges[0], self._edges[:-1]), self._edges, 17).T
        later = y.event * self._law.follow_up.censoring.reaching(
            y, (within[:, 1:] + within[:, :-1]) / 2
        )

        def rises(values: Array, last: Array) -> Array:
            before = np.diff(np.where(gained < at_end, values, last), axis=0)
            return np.asarray(before + later * (np.diff(values, axis=0) - before))

        by_event = rises(gained * survival, at_end * np.exp(-at_end))
        return np.vstack([by_event.sum(axis=0), by_event + rises(survival, np.exp(-at_end))])

    def simulated(self, draws: Draws) -> Array:
        y, censoring = self._panel.y, self._law.follow_up.censoring
        sampler = None if y.has_entry else censoring.sampler(y)
        grid = np.linspace(y.log_time.min(), self._edges[-1], 4096)
        table = np.log(self._law.exposure(self._baseline, grid))

        def simulate(
            rng: np.random.Generator, size: int, rows: slice
        ) -> tuple[Array, Iterator[Array]]:
            limit = sampler(rng, size, rows) if sampler else censoring.draw(rng, size, y.take(rows))
            risk, start = self._risk[rows], self._start[rows]
            room = (np.exp(np.interp(limit, grid, table)) * risk - start).clip(0)
            event = (failure := rng.standard_exponential(limit.shape)) <= room
            gained = np.minimum(failure, room)
            if self._histories is not None:
                is_reached = self._histories.earlier_sum(1 * event, rows) == 0
                event, gained = event & is_reached, gained * is_reached
            tops = (np.outer(self._hazards, risk) - start).clip(0)
            features = chain([1.0 * event], (np.minimum(gained, top) for top in tops))
            return event - gained, features

        moments = simulated_moments(simulate, len(self._edges) + 1, self._panel.clusters, draws)
        moments[2:] = np.diff(moments[1:], axis=0)
        return moments
