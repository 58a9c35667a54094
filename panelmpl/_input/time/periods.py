"""Turn a column of times into period numbers, so that consecutive waves differ by one."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers, Mask
from panelmpl._errors import listing
from panelmpl._input.columns import coding

_CALENDAR = {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D", "hour": "h"}
# Months written as fractions of a year, to two decimals, are this far from even.
_UNEVEN = 0.13
_MOST_SHOWN = 40


@dataclass
class Clock:
    """The column `name` is counted in a `unit`, and a period is `step` of those.

    The unit is a word of the calendar, or a place among `categories`, or the column's own.
    """

    name: str
    unit: str = "unit"
    categories: list[Any] | None = None
    step: float = 1.0
    origin: float = 0.0

    @classmethod
    def learn(cls, column: pd.Series, groups: Integers) -> Clock:
        clock = cls(str(column.name))
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
            clock.unit, clock.categories = "category", column.cat.categories.tolist()
        elif pd.api.types.infer_dtype(column, skipna=True) in ("date", "datetime", "datetime64"):
            clock.unit = _calendar_unit(column)
            clock._prefer_even_days(column, groups)
        ticks = clock._ticks(column)
        placed = np.flatnonzero((groups >= 0) & ~np.isnan(ticks))
        order, follows, strides = _strides(ticks, groups)
        if not len(strides):
            return clock
        if not (ticks[placed] % 1).any():
            clock.step = float(np.gcd.reduce(pd.unique(strides).astype(np.int64)))
            return clock
        counts = np.rint(strides / strides[strides < 1.5 * strides.min()].mean())
        clock.step, clock.origin = float(strides.sum() / counts.sum()), float(ticks[placed].min())
        is_even = np.abs(strides / clock.step - counts).max() < _UNEVEN
        if not (is_even and (np.diff(clock.periods(column)[order])[follows] == counts).all()):
            raise ValueError(
                f"{column.name!r} is fractional and does not move in equal steps, so it has no "
                "periods. Number the waves 1, 2, 3, ..."
            )
        return clock

    def _prefer_even_days(self, dates: pd.Series, groups: Integers) -> None:
        """Steps of 30 or 364 days drift through the calendar, which then skips or repeats."""
        if self.unit in ("day", "hour"):
            return
        own, days = (
            _strides(clock.periods(dates), groups)[2].astype(np.int64)
            for clock in (self, Clock(self.name, "day"))
        )
        if len(own) and np.sum(days == np.gcd.reduce(days)) > np.sum(own == np.gcd.reduce(own)):
            self.unit = "day"

    @property
    def period(self) -> str:
        units = self.unit.replace("ory", "orie") + "s"
        length = f"one {self.unit}" if self.step == 1 else f"{self.step:.3g} {units}"
        return f"{length} of {self.name}"

    def periods(self, column: pd.Series) -> Array:
        """A cluster whose waves fall between those of others keeps a fraction, an exact one."""
        grain = 1024 if self.step % 1 == 0 and self.origin == 0 else 2
        return np.asarray(np.rint((self._ticks(column) - self.origin) / self.step * grain) / grain)

    def _ticks(self, column: pd.Series) -> Array:
        if self.categories is not None:
            known = pd.Index(self.categories, dtype=object, tupleize_cols=False)
            codes = known.get_indexer(pd.Index(column.astype(object), dtype=object))
            return np.where(codes < 0, np.nan, codes)
        if isinstance(column.dtype, pd.CategoricalDtype) and self.unit == "category":
            return np.where(column.isna(), np.nan, column.cat.codes)
        if self.unit in _CALENDAR:
            column = _calendar_periods(column, self.unit)
        if isinstance(column.dtype, pd.PeriodDtype):
            return np.where(column.isna(), np.nan, column.array.asi8 // column.dtype.freq.n)
        return numbered(column)


def numbered(time: pd.Series) -> Array:
    """Text such as "week 10" and "week 2" has no order that can be trusted."""
    coding.reject_numbers_as_text(time, time.name)
    labels = [] if coding.is_numeric(time) else time.dropna().unique().tolist()
    if labels and all(isinstance(label, str) for label in labels):
        labels.sort(key=lambda text: ([int(n) for n in re.findall(r"\d+", text)], text))
        shown = labels if len(labels) <= _MOST_SHOWN else f"[{listing(labels[:3])}, ...]"
        raise TypeError(
            f"{time.name!r} must be numeric or ordered, but holds text. Check the order and write "
            f"data[{time.name!r}] = pd.Categorical(data[{time.name!r}], {shown}, ordered=True)"
        )
    return coding.numbers(time, time.name)


def _strides(ticks: Array, groups: Integers) -> tuple[Integers, Mask, Array]:
    """Return the rows in order, which of them follow one of their cluster, and by how much."""
    placed = np.flatnonzero((groups >= 0) & ~np.isnan(ticks))
    order = placed[np.lexsort((ticks[placed], groups[placed]))]
    follows = (np.diff(groups[order]) == 0) & (np.diff(ticks[order]) > 0)
    return order, follows, np.diff(ticks[order])[follows]


def _calendar_unit(dates: pd.Series) -> str:
    """Return the longest calendar period that keeps all the dates apart."""
    distinct = dates.drop_duplicates()
    count = pd.to_datetime(distinct, utc=True).nunique()
    for unit in _CALENDAR:
        if _calendar_periods(distinct, unit).nunique() == count:
            return unit
    raise ValueError(f"{dates.name!r} follows no calendar period. Recode it as 1, 2, 3, ...")


def _calendar_periods(dates: pd.Series, unit: str) -> pd.Series:
    """Days follow the local calendar, but hours must not follow a change of the clocks."""
    if coding.is_numeric(dates):
        raise TypeError(
            f"{dates.name!r} held dates when the model was fitted. Give dates here too."
        )
    if unit == "hour":
        dates = pd.to_datetime(dates, utc=True)
    elif dates.dtype == object:  # Its offsets from UTC may differ.
        dates = pd.to_datetime(dates.map(lambda d: pd.Timestamp(d).tz_localize(None)))
    return dates.dt.tz_localize(None).dt.to_period(_CALENDAR[unit])
