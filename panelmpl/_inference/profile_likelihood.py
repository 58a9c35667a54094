"""The profile likelihood and its derivatives, on the user's scale."""

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives
from panelmpl._engine.newton import Settings, Subspace, ascend
from panelmpl._layout.layout import Layout


class ProfileAt:
    """Row-wise values are in the order of the input. Hidden parameters are at their best."""

    def __init__(self, layout: Layout, params: Array) -> None:
        self._layout, description = layout, layout.description
        x, hidden = layout.to_engine(description.padded(params)), description.n_hidden
        self._axes = np.linalg.inv(layout.to_params)[:, hidden:]
        if not hidden:
            self.point = layout.profile(x)
            return
        # The scaling is triangular, so the first axes move the hidden parameters alone.
        space = Subspace(x, np.eye(len(x))[:, :hidden])
        self.point = point = ascend(layout.profile, layout.start, space, Settings()).point
        if point.is_valid:
            within = point.hessian[:hidden]
            self._axes[:hidden] -= np.linalg.solve(within[:, :hidden], within @ self._axes)

    def value(self) -> float:
        return -np.inf if np.isnan(self.point.value) else self.point.value

    def gradient(self) -> Array:
        return np.asarray(self.point.gradient @ self._axes)

    def hessian(self) -> Array:
        return np.asarray(self._axes.T @ self.point.hessian @ self._axes)

    def row_values(self) -> Array:
        return self._layout.panel.clusters.weighted_rows(self._row_derivatives()[()])[
            self._layout.input_order
        ]

    def row_gradients(self) -> Array:
        layout = self._layout
        with np.errstate(all="ignore"):
            scores = layout.family.row_scores(layout.panel, self.point)
        scores = layout.panel.clusters.weighted_rows(scores)
        return np.asarray(scores.T @ self._axes)[layout.input_order]

    def _row_derivatives(self) -> Derivatives:
        panel = self._layout.panel
        with np.errstate(all="ignore"):
            indices = panel.values(self.point.x, self.point.intercepts)
            return self._layout.family.derivatives(panel.y, indices)
