"""Time order within clusters: period numbers, lags and spells."""

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers
from panelmpl._input import coding
from panelmpl._input.frames import count_and_rows

_CALENDAR = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day", "h": "hour"}


def period_numbers(column: pd.Series) -> tuple[Array, str]:
    """Number the periods so that consecutive ones differ by one; say what a period is."""
    name, unit = column.name, "one unit"
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return np.where(column.isna(), np.nan, column.cat.codes), f"one category of {name}"
    if pd.api.types.infer_dtype(column, skipna=True) in ("date", "datetime", "datetime64"):
        column, unit = _calendar_periods(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        ordinals = column.array.asi8 // column.dtype.freq.n
        return np.where(column.isna(), np.nan, ordinals), f"{unit} of {name}"
    numbers = coding.numbers(column, name)
    if (numbers % 1 > 0).any():
        raise ValueError(
            f"time must number the periods with whole numbers, but {name!r} is fractional in "
            f"{count_and_rows(column.index, numbers % 1 > 0)}. Recode it as 1, 2, 3, ..."
        )
    return numbers, f"{unit} of {name}"


def _calendar_periods(dates: pd.Series) -> tuple[pd.Series, str]:
    """Use the longest calendar period that keeps all the dates apart."""
    instants = pd.to_datetime(dates, utc=True).dt.tz_localize(None)
    if dates.dtype == object:  # Its offsets from UTC may differ.
        dates = pd.to_datetime(dates.map(lambda d: pd.Timestamp(d).tz_localize(None)))
    for frequency, word in _CALENDAR.items():
        # Days follow the local calendar, but hours must not follow a change of the clocks.
        periods = (instants if frequency == "h" else dates.dt.tz_localize(None)).dt.to_period(
            frequency
        )
        if periods.nunique() == instants.nunique():
            return periods, f"one {word}"
    raise ValueError(f"{dates.name!r} follows no calendar period. Recode it as 1, 2, 3, ...")


def lagged(
    response: Array, groups: Integers, periods: Array, index: pd.Index, name: object
) -> Array:
    """Return the response of the period before, or NaN where there is no such row."""
    placed = np.flatnonzero((groups >= 0) & ~np.isnan(periods))
    order = placed[np.lexsort((periods[placed], groups[placed]))]
    step = np.where(np.diff(groups[order]) == 0, np.diff(periods[order]), np.inf)
    if (step == 0).any():
        repeated = np.isin(np.arange(len(groups)), order[1:][step == 0])
        raise ValueError(
            f"A cluster repeats a value of {name!r} in {count_and_rows(index, repeated)}. "
            "Keep one row for each cluster and period."
        )
    lag = np.full(len(response), np.nan)
    lag[order[1:][step == 1]] = response[order[:-1][step == 1]]
    return lag
