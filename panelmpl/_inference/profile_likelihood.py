"""The profile likelihood and its derivatives, on the user's scale."""

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives
from panelmpl._layout.layout import Layout


class ProfileAt:
    """Row-wise values are in the order of the input."""

    def __init__(self, layout: Layout, params: Array) -> None:
        self._layout, self.point = layout, layout.profile_at(params)

    def value(self) -> float:
        return -np.inf if np.isnan(self.point.value) else self.point.value

    def gradient(self) -> Array:
        return np.linalg.solve(self._layout.to_params.T, self.point.gradient)

    def hessian(self) -> Array:
        inverse = np.linalg.inv(self._layout.to_params)
        return np.asarray(inverse.T @ self.point.hessian @ inverse)

    def row_values(self) -> Array:
        return self._layout.panel.clusters.weighted_rows(self._row_derivatives()[()])[
            self._layout.input_order
        ]

    def row_gradients(self) -> Array:
        layout = self._layout
        with np.errstate(all="ignore"):
            scores = layout.family.row_scores(layout.panel, self.point)
        scores = layout.panel.clusters.weighted_rows(scores)
        return np.linalg.solve(layout.to_params.T, scores).T[layout.input_order]

    def _row_derivatives(self) -> Derivatives:
        panel = self._layout.panel
        with np.errstate(all="ignore"):
            indices = panel.values(self.point.x, self.point.intercepts)
            return self._layout.family.derivatives(panel.y, indices)
