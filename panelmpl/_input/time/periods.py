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
# The digits of a year followed by a quarter, a month or a day, and the years that are believed.
_QUARTERLY, _MONTHLY, _DAILY, _YEARS = 5, 6, 8, (1700, 2200)
# How other codes number the first part of a year, by what their year is multiplied by.
_FIRST_PARTS, _LONGEST_SKIP = {1: 0.1, 10: 1, 100: 1}, 3


@dataclass
class Clock:
    """The column `name` is counted in a `unit`, and a period is `step` of those.

    The unit is a word of the calendar, or a place among `categories`, or the column's own.
    Numbers such as 202012 stand for dates if it has `digits`. An `example` of its values shows the
    zone or the frequency in which other columns are to be read.
    """

    name: str
    unit: str = "unit"
    categories: list[Any] | None = None
    step: float = 1.0
    origin: float = 0.0
    digits: int = 0
    example: Any = None

    @classmethod
    def learn(cls, column: pd.Series, groups: Integers) -> Clock:
        clock = cls(str(column.name), digits=_digits_of_dates(column, groups))
        column = clock._as_own(column)
        if isinstance(column.dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
            clock.example = column.min()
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

    def jumps_at_new_year(self, column: pd.Series) -> bool:
        """Say whether it has gaps just where numbers such as 202052, 9812 or 2020.4 start again."""
        if not coding.is_numeric(column):
            return False
        waves = column.dropna().drop_duplicates().sort_values()
        jumps, codes = np.diff(self.periods(waves)) > _LONGEST_SKIP, waves.to_numpy(float)
        return any(
            jumps.any()
            and not jumps.all()
            and np.array_equal(jumps, np.diff(codes // base) > 0)
            and (codes[1:][jumps] % base < first + 1e-6).all()
            for base, first in _FIRST_PARTS.items()
        )

    def _ticks(self, column: pd.Series) -> Array:
        if self.categories is not None:
            known = pd.Index(self.categories, dtype=object, tupleize_cols=False)
            codes = known.get_indexer(pd.Index(column.astype(object), dtype=object))
            return np.where(codes < 0, np.nan, codes)
        if isinstance(column.dtype, pd.CategoricalDtype) and self.unit == "category":
            return np.where(column.isna(), np.nan, column.cat.codes)
        column = self._as_own(column)
        if self.unit in _CALENDAR:
            column = _calendar_periods(column, self.unit)
        if isinstance(column.dtype, pd.PeriodDtype):
            return np.where(column.isna(), np.nan, column.array.asi8 // column.dtype.freq.n)
        return numbered(column)

    def _as_own(self, column: pd.Series) -> pd.Series:
        """Return another column of times as the clock's own would hold them."""
        example, is_periods = self.example, isinstance(column.dtype, pd.PeriodDtype)
        if self.digits and coding.is_numeric(column):
            return _dates_from(column, self.digits)
        if isinstance(example, pd.Period):
            dates = column.dt.start_time if is_periods else _local_dates(column)
            return dates.dt.to_period(example.freq)
        if is_periods and self.unit in _CALENDAR:
            return column.dt.start_time
        if example is None or getattr(next(iter(column.dropna()), None), "tzinfo", None) is None:
            return column
        # Midnights in two zones name days, not instants.
        days = _local_dates(column).dropna()
        are_days = example == example.normalize() and days.dt.normalize().equals(days)
        if are_days and self.unit != "hour":
            return column
        return pd.to_datetime(column, utc=True).dt.tz_convert(example.tz)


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
    if unit == "hour" and not coding.is_numeric(dates):
        dates = pd.to_datetime(dates, utc=True)
    return _local_dates(dates).dt.to_period(_CALENDAR[unit])


def _local_dates(dates: pd.Series) -> pd.Series:
    if coding.is_numeric(dates):
        raise TypeError(f"{dates.name!r} holds numbers, but time holds dates. Give dates here too.")
    if dates.dtype.kind != "M":  # Its offsets from UTC may differ.
        local = dates.astype(object).map(lambda d: pd.Timestamp(d).tz_localize(None))
        dates = pd.to_datetime(local)
    return dates.dt.tz_localize(None)


def _digits_of_dates(column: pd.Series, groups: Integers) -> int:
    """Return how many digits it has if its numbers spell dates, and otherwise zero."""
    if not coding.is_numeric(column) or not column.min() > 0:
        return 0
    digits = len(f"{column.min():.0f}")
    if digits not in (_QUARTERLY, _MONTHLY, _DAILY):
        return 0
    if _dates_from(column.dropna().drop_duplicates(), digits).isna().any():
        return 0
    # Five digits in even steps are rather days since 1960, as Stata and SAS count them.
    is_even = digits == _QUARTERLY and len(set(_strides(numbered(column), groups)[2])) < 2
    return 0 if is_even else digits


def _dates_from(codes: pd.Series, digits: int) -> pd.Series:
    """A number that spells no date gives NaT."""
    year, rest = divmod(codes.astype(float), 10 ** (digits - 4))
    month, day = divmod(rest, 100) if digits == _DAILY else (rest, 1)
    month = 3 * month - 2 if digits == _QUARTERLY else month
    spelt = (1e4 * year + 100 * month + day).where(year.between(*_YEARS) & (codes % 1 == 0))
    places, distinct = pd.factorize(spelt)
    dates = pd.to_datetime([f"{own:.0f}" for own in distinct], format="%Y%m%d", errors="coerce")
    return pd.Series(dates.take(places, fill_value=pd.NaT), codes.index, name=codes.name)
