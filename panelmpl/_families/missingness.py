"""What every logit model of missingness shares. Its last parameter is gamma2."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelmpl._arrays import Array, Mask
from panelmpl._engine.panels.panel import Index

# A log-odds this far out stands in for infinity: no sum can tell the difference.
FAR = 200.0
# The sizes of gamma2 at which to look for a mode or a root, on either side of zero.
GRID = (1.5, 3.5, 7.0, 12.0, FAR)
# A normal prior this wide keeps gamma2 finite, and leaves odds ratios of 100 plausible.
PRIOR_SD = 3.0


def combination_giving(target: Array, columns: Array) -> Array | None:
    """Return the combination of orthonormal columns that equals `target`, if there is one."""
    combination: Array = columns @ target / len(target)
    square = target @ target / len(target)
    return combination if abs(combination @ combination - square) <= 1e-9 * square else None


@dataclass(frozen=True)
class Rays:
    """The directions in which gamma2 goes to -inf and +inf, each changing it by one.

    It can reach +inf only if an intercept falls to keep their sum finite. Without an
    intercept, `up` is None.
    """

    down: Array
    up: Array | None

    @classmethod
    def of(cls, index: Index, n_params: int, at_risk: Mask) -> Rays:
        gamma2 = np.eye(n_params)[-1]
        constant = combination_giving(1.0 * at_risk, index.columns)
        if constant is None:
            return cls(-gamma2, None)
        up = gamma2.copy()
        up[index.parameters] = -constant
        return cls(-gamma2, up)

    def toward(self, value: float) -> Array | None:
        return self.down if value < 0 else self.up
