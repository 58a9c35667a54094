"""Arrange the parameters into the engine's indices, each scaled to be of order one."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from panelmpl._arrays import Array
from panelmpl._engine.family import Pilot
from panelmpl._engine.panel import Index
from panelmpl._engine.scan import Tails
from panelmpl._errors import EstimationError, listing
from panelmpl._fitting.columns import Scaled


class Parameters:
    """Names, indices, starting values and scaling, built up in the user's order."""

    def __init__(self, response: Scaled, pilot: Pilot, extra_names: Sequence[str]) -> None:
        self.names: list[str] = []
        self.indices: list[Index] = []
        self.start: list[float] = []
        self.to_params = np.empty((0, 0))
        self.tails: Tails | None = None
        if not (response.design or extra_names):
            raise EstimationError(
                "There is nothing to estimate: the formula has no covariate that varies within "
                "the informative clusters. Add one."
            )
        columns = response.columns if pilot.unit == 1 else response.columns * pilot.unit
        names = [column.name for column in response.design]
        self._add(
            names, columns, response.to_params * pilot.unit, pilot.slopes / pilot.unit, pilot.unit
        )
        for name, value, unit in zip(extra_names, pilot.extras, pilot.extra_units, strict=True):
            self._add([name], np.array([[unit]]), np.array([[unit]]), value / unit, unit)

    def _add(
        self,
        names: list[str],
        columns: Array,
        scale: Array,
        start: Array | float = 0.0,
        unit: float = 1.0,
    ) -> None:
        self.indices.append(
            Index(columns, slice(len(self.names), len(self.names) + len(names)), unit)
        )
        self.names += names
        self.start += list(np.broadcast_to(start, len(names)))
        blocks = [block for block in (self.to_params, scale) if block.size]
        self.to_params = block_diag(*blocks) if blocks else self.to_params
        clashes = [name for name, count in Counter(self.names).items() if count > 1]
        if clashes:
            raise ValueError(
                f"The covariate {listing(clashes)} has the name of one of the model's own "
                f"parameters. Rename the column, or write Q({clashes[0]!r})."
            )

    def expose_lag(self) -> None:
        """Make the coefficient of the response's last column an index too."""
        # The scaling is triangular, so that coefficient depends on its own parameter alone.
        k = self.indices[0].parameters.stop - 1
        unit = self.to_params[k, k]
        self.indices.append(Index(np.array([[unit]]), slice(k, k + 1), unit))

    def add_missingness(self, lost: Scaled, response: str) -> None:
        before = np.zeros(len(self.names))
        self._add(
            [f"missing_{column.name}" for column in lost.design], lost.columns, lost.to_params
        )
        self._add([f"missing_{response}"], np.ones((1, 1)), np.ones((1, 1)))
        # gamma2 can reach +inf only if an intercept falls to keep their sum finite.
        constant = lost.columns.mean(axis=1)
        has_constant = abs(constant @ constant - 1) < 1e-9
        up = np.concatenate([before, -constant, [1.0]]) if has_constant else None
        self.tails = Tails(-np.eye(len(self.names))[-1], up)
