"""What a family knows of its rows: a record with named fields, like R's `Surv`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from panelmpl._arrays import Array, Integers, Mask


@dataclass(frozen=True)
class Response:
    """Each field of a subclass is None, or an array whose last axis runs over the rows."""

    def __len__(self) -> int:
        return int(next(iter(vars(self).values())).shape[-1])

    def map(self, change: Callable[[Array], Array]) -> Self:
        return type(self)(*(None if own is None else change(own) for own in vars(self).values()))

    def take(self, rows: slice | Integers | Mask) -> Self:
        return self.map(lambda own: own[..., rows])

    def __eq__(self, other: object) -> bool:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(other) is type(self) and all(np.array_equal(*pair) for pair in pairs)


@dataclass(frozen=True, eq=False)
class Values(Response):
    """One number for each row, and any `weights` that vary within clusters."""

    value: Array
    weights: Array | None = None


def on_rows(given: Any, rows: Integers) -> Any:
    """Take some rows of a response or an index. An index with one value has it in every row."""
    if isinstance(given, Response):
        return given.take(rows)
    return given if given.shape[-1] == 1 else given[..., rows]
