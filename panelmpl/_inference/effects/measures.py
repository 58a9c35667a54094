"""What is averaged: a function of a row's linear predictor, with its derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from panelmpl._arrays import Array
from panelmpl._engine.density import Derivatives
from panelmpl._estimators.fit import Fit
from panelmpl._families.base import Quantity
from panelmpl._families.survival.lifetime import lifetime_of
from panelmpl._layout.layout import Layout

Terms = Callable[[Array], list[Derivatives]]
_STEP, _POINTS = 1e-6, 512
# On these, time runs as a cube, which follows a hazard that is infinite at zero.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_SHARES, _LENGTHS = ((_NODES + 1) / 2) ** 3, 1.5 * _WEIGHTS * ((_NODES + 1) / 2) ** 2


@dataclass(frozen=True)
class Measure:
    """The quantity `which`, perhaps at a `time`. It has `terms` for each category, or just one.

    Their keys are as for a density, whose later indices are the response model's scalars.
    """

    which: str
    terms: Terms
    unit: float
    time: float = np.nan
    by_category: bool = False

    @classmethod
    def mean(cls, layout: Layout, fit: Fit) -> "Measure":
        scalars = fit.params[layout.description.scalars, None]
        unit = layout.panel.indices[0].unit

        def terms(eta: Array) -> list[Derivatives]:
            return layout.family.mean_terms([eta, *scalars])

        return cls("mean", terms, unit, by_category=layout.family.is_nominal)

    @classmethod
    def of(cls, layout: Layout, fit: Fit, which: str, time: float = np.nan) -> "Measure":
        family, mean = layout.family, cls.mean(layout, fit)
        scalars = fit.params[layout.description.scalars, None]
        if which in ("mean", "prob") and mean.terms(np.zeros(1)):
            return replace(mean, which=which)
        with np.errstate(divide="ignore"):
            log_time = np.log(np.array([time]))

        def survival(eta: Array) -> list[Derivatives]:
            return [lifetime_of(family).survival_terms([eta, *scalars], log_time)]

        def restricted_mean(eta: Array) -> list[Derivatives]:
            log_times = log_time + np.log(_SHARES)[:, None]
            d = lifetime_of(family).survival_terms([eta, *scalars], log_times)
            return [{key: time * _LENGTHS @ own for key, own in d.items()}]

        def other(eta: Array) -> list[Derivatives]:
            quantity = family.quantities[which]
            places = np.arange(len(family.categories)) if quantity.by_category else log_time
            return [_differenced(quantity, [eta, *scalars], at, mean.unit) for at in places]

        smooth = {"survival": survival, "rmst": restricted_mean}
        terms = partial(_tabulated, smooth[which]) if which in smooth else other
        return cls(which, terms, mean.unit, time)

    def slope(self, a: int = 0) -> "Measure":
        """Return the derivative in a linear predictor.

        With several, a predictor has a line for each category, and the first line is the reference.
        """

        def terms(eta: Array) -> list[Derivatives]:
            step, beside = _STEP * self.unit, eta.copy()
            beside[a + 1 if self.by_category else ...] += step
            pairs = zip(self.terms(eta), self.terms(beside), strict=True)
            return [
                {key: (moved[key] - d[key]) / step if key else d[a,] for key in d}
                for d, moved in pairs
            ]

        return replace(self, terms=terms)


def _differenced(quantity: Quantity, indices: Sequence[Array], at: Any, unit: float) -> Derivatives:
    def moved(a: int, step: Array | float) -> Array:
        own = [indices[0].ravel(), *indices[1:]]
        own[a] = own[a] + step
        return quantity.inverse(quantity.link(own, at)).reshape(indices[0].shape)

    # A second difference needs a longer step.
    d: Derivatives = {(): moved(0, 0.0)}
    step = 100 * _STEP * unit
    up, down = moved(0, step), moved(0, -step)
    d[0,], d[0, 0] = (up - down) / (2 * step), (up + down - 2 * d[()]) / step**2
    for a, scalar in enumerate(indices[1:], start=1):
        own = _STEP * (np.abs(scalar) + 1e-2)
        d[a,] = (moved(a, own) - moved(a, -own)) / (2 * own)
    return d


def _tabulated(terms: Terms, eta: Array) -> list[Derivatives]:
    """Interpolate where there are more values than a table of them would have."""
    if eta.size <= 4 * _POINTS:
        return [{key: own.reshape(eta.shape) for key, own in terms(eta.ravel())[0].items()}]
    if not (is_finite := np.isfinite(eta)).all():
        ((finite,), (ends,)) = _tabulated(terms, eta[is_finite]), terms(np.array([-1, 1]) * np.inf)
        d = {key: own[(eta > 0).astype(np.intp)] for key, own in ends.items()}
        for key, own in d.items():
            own[is_finite] = finite[key]
        return [d]
    grid, step = np.linspace(eta.min(), eta.max() + _STEP, _POINTS, retstep=True)
    (table,), fraction = terms(grid), (eta - grid[0]) / step
    cell = fraction.astype(np.intp)
    fraction -= cell
    d = {key: own[cell] + fraction * np.diff(own)[cell] for key, own in table.items() if key}
    # The slopes at both ends of the step make the value exact to the third order.
    d[()] = table[()][cell] + fraction * (step / 2) * (table[0,][cell] + d[0,])
    return [d]
