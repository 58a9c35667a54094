"""The changes in covariates whose partial effects are reported."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._input.expressions import Columns
from panelmpl._layout.layout import Layout

Values = Mapping[str, Array]

_RELATIVE_STEP = 1e-5


@dataclass(frozen=True)
class Change:
    """Factor values before and after a change: a small one of size `step`, or a jump."""

    name: str
    before: Values
    after: Values
    step: float | None = None


class Changes:
    """One change for each variable whose effect the intercepts do not absorb.

    A factor changes on its own, unless it has several columns or shares a variable with
    another, as in `x + I(x**2)`. Then the variable changes, and its factors follow.
    """

    def __init__(self, layout: Layout, dummy: bool) -> None:
        self.sample, self.dummy = layout.sample, dummy
        self.rows, self.clusters = layout.rows, layout.panel.clusters
        codes = (code for column in layout.description.design for code in column.pieces)
        self.factors = {code: self.sample.specification.factors[code] for code in codes}
        self.readers: dict[str, list[str]] = {}
        for code, factor in self.factors.items():
            for name in set(factor.expression.columns) if factor.levels is None else ():
                self.readers.setdefault(name, []).append(code)

    def __iter__(self) -> Iterator[Change]:
        pending = dict(self.sample.variables)
        for code, factor in self.factors.items():
            values, sources = self.sample.values[code], factor.expression.columns
            if not self._varies(values):
                continue
            if factor.levels is not None:
                first, *others = np.unique(values[self.rows])
                for level in others:
                    before, after = ({code: np.full(len(values), k)} for k in (first, level))
                    yield Change(f"{code}[T.{factor.levels[level]}]", before, after)
            elif len(values) == 1 and all(len(self.readers[name]) == 1 for name in sources):
                yield self._numeric(code, values, partial(_as_factor, code))
            else:
                for name in (name for name in sources if name in pending):
                    variable = pending.pop(name)
                    if variable.dtype.kind in "fiub" and self._varies(variable.astype(float)):
                        yield self._numeric(
                            name, variable.astype(float), partial(self._as_variable, name)
                        )

    def _varies(self, values: Array) -> bool:
        own = values[..., self.rows]
        return bool((self.clusters.max(own) > -self.clusters.max(-own)).any())

    def _numeric(self, name: str, values: Array, evaluate: Callable[[Array], Values]) -> Change:
        own = values[..., self.rows]
        if self.dummy and np.isin(own, (0, 1)).all():
            return Change(name, evaluate(np.zeros_like(values)), evaluate(np.ones_like(values)))
        # Steps stop at the ends of the range, outside which a spline is not defined.
        step = _RELATIVE_STEP * float(self.clusters.centre(own).std())
        low = np.clip(values - step, np.nanmin(values), np.nanmax(values) - 2 * step)
        return Change(
            name, evaluate(low), evaluate(np.minimum(low + 2 * step, np.nanmax(values))), 2 * step
        )

    def _as_variable(self, name: str, moved: Array) -> Values:
        data = Columns(pd.DataFrame(self.sample.variables | {name: moved}))
        return {code: self.factors[code].values(data) for code in self.readers[name]}


def _as_factor(code: str, moved: Array) -> Values:
    return {code: moved}
