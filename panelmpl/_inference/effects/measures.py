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
_STEP, _POINTS_PER_UNIT = 1e-6, 64
# On these, time runs as a cube, which follows a hazard that is infinite at zero.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_SHARES, _LENGTHS = ((_NODES + 1) / 2) ** 3, 1.5 * _WEIGHTS * ((_NODES + 1) / 2) ** 2


@dataclass(frozen=True)
class Measure:
    """The quantity `which`, perhaps at a `time`. It has `terms` for each category, or just one.

    Their keys are as for a density, whose later indices are the response model's scalars.
    They bend over about a `unit` of the predictor.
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
        if which not in smooth:
            return cls(which, other, mean.unit, time)
        unit = 1.0 if family.has_free_baseline else family.sharpest([np.zeros(1), *scalars]) ** -0.5
        return cls(which, partial(_tabulated, smooth[which], unit), unit, time)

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

    def at_nodes(self, eta: Array) -> list[Derivatives]:
        """Return the `terms`, which for so many values of one predictor come from a table."""
        return self.terms(eta) if self.by_category else _tabulated(self.terms, self.unit, eta)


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


def _tabulated(terms: Terms, unit: float, eta: Array) -> list[Derivatives]:
    """Interpolate where there are more values than a table of them would have."""
    low, high = eta.min(initial=np.inf), eta.max(initial=-np.inf)
    if not np.isfinite(high - low) and np.isinf(eta).any():
        is_finite, found = np.isfinite(eta), []
        ends = terms(np.array([-1, 1]) * np.inf)
        for finite, at_ends in zip(_tabulated(terms, unit, eta[is_finite]), ends, strict=True):
            found.append({key: own[(eta > 0).astype(np.intp)] for key, own in at_ends.items()})
            for key, own in found[-1].items():
                own[is_finite] = finite[key]
        return found
    step = unit / _POINTS_PER_UNIT
    if not eta.size > 4 * (abs(high - low) / step + _POINTS_PER_UNIT):
        return [
            {key: np.broadcast_to(own, eta.size).reshape(eta.shape) for key, own in d.items()}
            for d in terms(eta.ravel())
        ]
    # The grid is tied to zero, so that equal predictors get equal values in any company.
    first, fraction = np.floor(low / step), eta / step
    grid, whole = step * np.arange(first, np.floor(high / step) + 2), np.floor(fraction)
    fraction -= whole
    cell = (whole - first).astype(np.intp)

    def interpolated(table: Derivatives) -> Derivatives:
        lines = {key: np.broadcast_to(own, len(grid)) for key, own in table.items() if key}
        d = {key: own.take(cell) + fraction * np.diff(own).take(cell) for key, own in lines.items()}
        # A parabola through both ends of the step makes the value exact to the third order.
        bends = np.diff(lines[0,]) * (step / 2)
        slopes = (np.diff(table[()]) - bends).take(cell) + fraction * bends.take(cell)
        return d | {(): table[()].take(cell) + fraction * slopes}

    return [interpolated(table) for table in terms(grid)]
