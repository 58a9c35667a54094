"""A model as the layers above see it, with or without its rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import pandas as pd

from panelmpl._arrays import Integers
from panelmpl._families.base import Family
from panelmpl._input.columns.frames import Columns
from panelmpl._layout.data import Data
from panelmpl._layout.description import Description
from panelmpl._layout.layout import Layout

Result = TypeVar("Result")


@dataclass(frozen=True)
class Setup:
    """`name` is the public class, for messages. `frame` is the user's data, if at hand.

    The `rows` are one layout, or parts on Dask's workers, or else were removed.
    """

    name: str
    family: Family
    description: Description
    rows: Data | None
    frame: pd.DataFrame | None = None

    @property
    def has_data(self) -> bool:
        return isinstance(self.rows, Layout)

    def require_data(self) -> None:
        if self.has_data:
            return
        if self.description.specification.are_divided:
            raise ValueError(
                "This needs the rows, and those of a Dask DataFrame stay on its workers. Wald "
                "inference, ratios and predict() on new rows work without them. So do lr_test(), "
                "conf_int(method='lr') and get_margeff(), until the results are saved. For the "
                "rest, fit some of the clusters in pandas."
            )
        raise ValueError("This needs the data, which remove_data() discarded. Refit the model.")

    @property
    def layout(self) -> Layout:
        self.require_data()
        assert isinstance(self.rows, Layout)
        return self.rows

    @property
    def data(self) -> Data:
        return self.rows or self.layout

    @property
    def bare(self) -> Setup:
        """What a worker needs to make the model of a part."""
        return Setup(self.name, self.family, self.data.pilot.description, None)

    def of_part(self, layout: Layout) -> Setup:
        return replace(self, description=layout.description, rows=layout)

    def on_pilot(self, work: Callable[[Setup], Result]) -> Result:
        if self.has_data:
            return work(self)
        return self.data.on_pilot(lambda layout, bare: work(bare.of_part(layout)), self.bare)

    def columns(self, wanted: object, rows: Integers | None = None) -> Columns:
        """Return the user's data, in which to find `wanted` if it is a name."""
        if self.frame is None and isinstance(wanted, str):
            raise ValueError(
                f"There is no data frame in which to find {wanted!r}: a model has none if it was "
                "built from arrays or loaded from a file. Pass the column's values."
            )
        frame = pd.DataFrame(index=self.layout.sample.index) if self.frame is None else self.frame
        return Columns(frame, rows, self.description.specification.by_position)

    def counting(self, is_robust: bool) -> Setup:
        """Without sandwich errors, weights are frequencies."""
        if is_robust or self.rows is None or not self.rows.is_weighted:
            return self
        return replace(self, rows=self.rows.with_repeats())

    def with_dummies(self, saved: Description | None = None) -> Setup:
        """Take any absorbed levels as parameters, as any `saved` description has them."""
        if not self.has_data:
            return replace(self, description=saved or self.description)
        layout = self.layout.with_dummies(saved)
        return replace(self, description=layout.description, rows=layout)

    def without_data(self) -> Setup:
        specification = self.description.specification.without_data()
        description = replace(self.description, specification=specification)
        return replace(self, description=description, rows=None, frame=None)
