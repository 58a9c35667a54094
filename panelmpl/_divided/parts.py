"""`Data` whose parts are on Dask's workers, so that the usual fitter runs on sums over them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np

from panelmpl._arrays import Array
from panelmpl._divided.census import Census
from panelmpl._divided.tasks import PerPart
from panelmpl._divided.template import Template
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.orthogonal.equations import Evaluation
from panelmpl._engine.panels.panel import Extent
from panelmpl._input.weights import fractional_frequencies
from panelmpl._layout.data import Data
from panelmpl._layout.layout import Layout

_Sum = TypeVar("_Sum", Point, Evaluation)
Result = TypeVar("Result")


@dataclass
class Parts(Data):
    """`lay_out` turns each of the `stored` values into a layout, and the `census` counts them all.

    The pilot is data of this kind too, with one part and no `of_pilot` of its own.
    """

    stored: PerPart
    lay_out: Callable[[Any, bool], Layout]
    template: Template
    census: Census
    of_pilot: Parts | None = None
    as_repeats: bool = False
    memo: dict[Hashable, Any] = field(default_factory=dict)
    constants: dict[Hashable, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        template = self.template
        self.family, self.description = template.family, self.census.description
        self.to_params = template.to_params
        self.start = template.start
        self.search = template.search

    def gather(self, work: Callable[..., Result], *args: Any) -> list[Result]:
        return self._run(lambda *own: (None, work(*own)), args)[1]

    def derive(self, make: Callable[..., Any], *args: Any) -> Any:
        return _Derived(make, args)

    def total(self, work: Callable[..., _Sum], *args: Any) -> _Sum:
        def of_part(*own: Any) -> tuple[_Sum, _Sum]:
            share = work(*own)
            return share, share.without_clusters()

        shares, sums = self._run(of_part, args)
        return cast(_Sum, replace(sums[0].joined(sums), shares=shares))

    def objective(self, make: Callable[..., Objective], *args: Any) -> Objective:
        return _Summed(self, _Derived(make, args))

    def share_out(self, work: Callable[..., Result], numbers: range, *args: Any) -> list[Result]:
        count, pilot = min(len(numbers), len(self.stored)), self.pilot
        runs = PerPart([(numbers[k::count],) for k in range(count)])
        copies = replace(pilot, stored=pilot.stored.take([0] * count))
        return copies.gather(lambda *own: work(*own[:-1], *own[-1]), *args, runs)

    def remember(self, key: Hashable, value: Any) -> None:
        self.memo[key] = self.constants[key] = self.pilot.constants[key] = value

    def _run(self, work: Callable[..., Any], args: Sequence[Any]) -> tuple[PerPart, list[Any]]:
        beside: list[PerPart] = []
        call = _detached(_Derived(work, args), beside)
        lay_out, as_repeats, constants = self.lay_out, self.as_repeats, dict(self.constants)

        def on_worker(stored: Any, *values: Any) -> Any:
            layout = replace(lay_out(stored, as_repeats), memo=dict(constants))
            return _resolved(call, layout, values)

        return self.stored.run(on_worker, *beside)

    @property
    def pilot(self) -> Parts:
        return self.of_pilot or self

    @property
    def extent(self) -> Extent:
        return self.census

    @property
    def total_weight(self) -> float:
        return self.census.total_weight / (1.0 if self.as_repeats else self.census.weight_unit)

    @property
    def n_informative(self) -> tuple[int, int, int]:
        census = self.census
        once = (
            census.n_rows,
            census.n_clusters,
            self.description.count_intercepts(census.n_clusters),
        )
        rows, clusters, intercepts = map(int, census.n_repeated if self.as_repeats else once)
        return rows, clusters, intercepts

    @property
    def is_weighted(self) -> bool:
        return self.census.is_weighted

    def with_repeats(self) -> Parts:
        if not self.census.has_whole_weights:
            raise fractional_frequencies()
        pilot = self.of_pilot and self.of_pilot.with_repeats()
        return replace(self, of_pilot=pilot, as_repeats=True, memo={}, constants={})

    def by_label(self, effects: Sequence[Array]) -> Array:
        kinds = self.description.effects_per_cluster
        return np.ravel(
            np.hstack([own.reshape(kinds, -1) for own in effects])[:, self.census.order]
        )


@dataclass(frozen=True)
class _Derived:
    """A value that each part makes from its layout, whenever it is needed."""

    make: Callable[..., Any]
    args: Sequence[Any]


@dataclass(frozen=True)
class _Stored:
    """The place of a value among those that a task gets beside its part."""

    place: int


def _detached(value: Any, beside: list[PerPart]) -> Any:
    """Return what can go to a worker in place of an argument, and list what is already there."""
    if isinstance(value, _Summed):
        return _detached(value.of_part, beside)
    if isinstance(value, _Derived):
        return _Derived(value.make, [_detached(own, beside) for own in value.args])
    if isinstance(value, Evaluation) and value.shares is not None:
        return _detached(value.shares, beside)
    if isinstance(value, Point) and value.shares is not None:
        return _Derived(_advanced, [_detached(value.shares, beside), value.x])
    if isinstance(value, PerPart):
        beside.append(value)
        return _Stored(len(beside) - 1)
    return value


def _resolved(value: Any, layout: Layout, stored: Sequence[Any]) -> Any:
    if isinstance(value, _Derived):
        return value.make(layout, *(_resolved(own, layout, stored) for own in value.args))
    return stored[value.place] if isinstance(value, _Stored) else value


def _advanced(layout: Layout, share: Point, x: Array) -> Point:
    """A search takes its last, short step without another pass over the data."""
    return share.advanced(x - share.x)


class _Summed(Objective):
    def __init__(self, data: Parts, of_part: _Derived) -> None:
        self._data, self.of_part = data, of_part

    def __call__(
        self, x: Array, near: Point | None = None, *, rough: bool = False, scores: bool = False
    ) -> Point:
        def evaluate(layout: Layout, own: Objective, start: Point | None) -> Point:
            return replace(own(x, start, rough=rough), extent=None)

        return replace(self._data.total(evaluate, self, near), extent=self.extent)

    @property
    def extent(self) -> Extent:
        return self._data.extent

    def thinned(self, max_rows: int) -> Objective | None:
        """The pilot serves whatever its size, since it has the rare kinds of row."""
        return None if self._data.of_pilot is None else _Summed(self._data.pilot, self._of_pilot)

    def slopes_in_ml(self, at: Point) -> Array:
        data, x = self._data, at.without_clusters()
        slopes = data.on_pilot(lambda _, own: own.slopes_in_ml(x), self._of_pilot)
        return np.asarray(slopes * data.total_weight / data.pilot.total_weight)

    @property
    def _of_pilot(self) -> _Derived:
        """An objective that is built around the ML fit gets the pilot's intercepts at that fit."""
        args = [
            _Derived(lambda layout, x: layout.profile(x), [own.x])
            if isinstance(own, Point)
            else own
            for own in self.of_part.args
        ]
        return _Derived(self.of_part.make, args)
