"""A model as the layers above see it, with or without its rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pandas as pd

from panelmpl._arrays import Integers
from panelmpl._families.base import Family
from panelmpl._input.columns.frames import Columns
from panelmpl._layout.description import Description
from panelmpl._layout.layout import Layout


@dataclass(frozen=True)
class Setup:
    """`name` is the public class, for messages. `frame` is the user's data, if at hand."""

    name: str
    family: Family
    description: Description
    kept_layout: Layout | None
    frame: pd.DataFrame | None = None

    @property
    def has_data(self) -> bool:
        return self.kept_layout is not None

    def require_data(self) -> None:
        if self.has_data:
            return
        if self.description.specification.are_divided:
            raise ValueError(
                "This needs the rows, and those of a Dask DataFrame stay on its workers. Wald "
                "inference, ratios and predict() on new rows work without them, and get_margeff() "
                "until the results are saved. For the rest, fit some of the clusters in pandas."
            )
        raise ValueError("This needs the data, which remove_data() discarded. Refit the model.")

    @property
    def layout(self) -> Layout:
        self.require_data()
        assert self.kept_layout is not None
        return self.kept_layout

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
        if is_robust or not self.has_data or self.layout.weights is None:
            return self
        return replace(self, kept_layout=self.layout.with_repeats())

    def with_dummies(self, saved: Description | None = None) -> Setup:
        """Take any absorbed levels as parameters, as any `saved` description has them."""
        if not self.has_data:
            return replace(self, description=saved or self.description)
        layout = self.layout.with_dummies(saved)
        return replace(self, description=layout.description, kept_layout=layout)

    def without_data(self) -> Setup:
        specification = self.description.specification.without_data()
        description = replace(self.description, specification=specification)
        return replace(self, description=description, kept_layout=None, frame=None)
