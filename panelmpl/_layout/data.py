"""A model's rows as a fit takes them: in parts of whole clusters, over which everything is a sum.

Data in memory are one part, whose blocks threads share. Those on Dask are many, on its workers.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.objective import Objective, Point
from panelmpl._engine.orthogonal.equations import Evaluation
from panelmpl._engine.panels.panel import Extent
from panelmpl._engine.search import Search
from panelmpl._families.base import Family
from panelmpl._layout.description import Description

Result = TypeVar("Result")
Sum = TypeVar("Sum", Point, Evaluation)


class Data(ABC):
    """The engine's parameters `x` are `to_params @ x` for the user.

    A function that is run on the parts takes a part's `Layout`, and then the arguments that follow
    it. An argument that came from these data, by `derive`, `total` or `objective`, arrives as the
    part's own. In `memo` the estimators keep work that they share. The clusters' weights may count
    `as_repeats`.
    """

    family: Family
    description: Description
    to_params: Array
    start: Array
    search: Search
    as_repeats: bool
    memo: dict[Hashable, Any]

    @abstractmethod
    def gather(self, work: Callable[..., Result], *args: Any) -> list[Result]:
        """Return what `work` makes of each part."""

    @abstractmethod
    def derive(self, make: Callable[..., Result], *args: Any) -> Result:
        """Return what stands for each part's own value, as an argument of later work."""

    @abstractmethod
    def total(self, work: Callable[..., Sum], *args: Any) -> Sum:
        """Return the sum of the parts' values. What goes by cluster stays with each part."""

    @abstractmethod
    def objective(self, make: Callable[..., Objective], *args: Any) -> Objective:
        """Return the sum of the parts' own objectives."""

    @abstractmethod
    def share_out(self, work: Callable[..., Result], numbers: range, *args: Any) -> list[Result]:
        """Run `work` on the pilot for runs of the `numbers`, which are its last argument."""

    @property
    @abstractmethod
    def pilot(self) -> Data:
        """Some of the clusters, with every kind of row among them. Data in memory are their own."""

    @property
    @abstractmethod
    def extent(self) -> Extent: ...

    @property
    @abstractmethod
    def total_weight(self) -> float:
        """That of all the clusters which have a row to model."""

    @property
    @abstractmethod
    def n_informative(self) -> tuple[int, int, int]:
        """The rows, clusters and intercepts that the informative clusters stand for."""

    @property
    @abstractmethod
    def is_weighted(self) -> bool: ...

    @abstractmethod
    def with_repeats(self) -> Data:
        """Return the data in which each weight counts that many like clusters."""

    def remember(self, key: Hashable, value: Any) -> None:
        """Put in the `memo` what holds for any of the clusters, and so for the pilot too."""
        self.memo[key] = value

    def by_label(self, effects: Sequence[Array]) -> Array:
        """Join the parts' arrays of effects, with the clusters in the order of their labels."""
        return effects[0]

    def on_pilot(self, work: Callable[..., Result], *args: Any) -> Result:
        return self.pilot.gather(work, *args)[0]

    @property
    def profile(self) -> Objective:
        return self.objective(attrgetter("profile"))

    def profile_at(self, params: Array) -> Point:
        return self.profile(self.to_engine(params))

    def to_engine(self, params: Array) -> Array:
        return np.asarray(np.linalg.solve(self.to_params, params), dtype=float)

    def for_user(self, covariance: Array) -> Array:
        return np.asarray(self.to_params @ covariance @ self.to_params.T)
