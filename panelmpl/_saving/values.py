"""The values of NumPy and pandas as plain ones, so that a file names nothing of theirs."""

import datetime
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

Encoded = tuple[str, Any]


def encode_value(value: Any, encode: Callable[[Any], Encoded]) -> Encoded | None:
    """Return None if the value is not one of theirs."""
    if value is pd.NaT or value is pd.NA:
        return "value", None
    if isinstance(value, np.datetime64 | np.timedelta64):
        return "scalar", encode(np.array([value]))
    if isinstance(value, np.generic):
        return "value", float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, np.ndarray) and value.dtype != object:
        value = value.astype(float) if value.dtype == np.longdouble else value
        return "array", (value.dtype.str, value.shape, value.tobytes())
    if isinstance(value, np.ndarray):
        items = value.ravel().tolist()
        if value.ndim == 1 and set(map(type, items)) <= {str, int, float, bool, bytes}:
            return "objects", items
        return "nested objects", (encode(items), value.shape)
    if isinstance(value, pd.Timestamp) or (isinstance(value, datetime.datetime) and value.tzinfo):
        return "scalar", encode(pd.DatetimeIndex([value]).array)
    if isinstance(value, pd.Timedelta | pd.Period):
        return "scalar", encode(pd.Index([value]).array)
    if isinstance(value, pd.Interval):
        return "interval", encode([value.left, value.right, value.closed])
    if isinstance(value, pd.RangeIndex):
        return "range", (value.start, value.stop, value.step, value.name)
    if isinstance(value, pd.Index):
        levels = [value.get_level_values(k) for k in range(value.nlevels)]
        return "index", [(level.name, encode(level.array)) for level in levels]
    if isinstance(value, pd.Series):
        return "series", encode([value.array, value.index, value.name])
    if isinstance(value, pd.DataFrame):
        return "frame", encode([column for _, column in value.items()])
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _encode_extension(value, encode)
    return None


def _encode_extension(values: Any, encode: Callable[[Any], Encoded]) -> Encoded:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", encode([values.codes, values.categories, bool(values.ordered)])
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", encode([values.asi8, dtype.name])
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", encode([np.asarray(values.tz_convert(None)), _zone_name(dtype.tz)])
    is_numpy = isinstance(dtype, np.dtype) or isinstance(values, pd.arrays.NumpyExtensionArray)
    if is_numpy or (dtype.kind in "fiub" and not values.isna().any()):
        return encode(np.asarray(values, dtype=getattr(dtype, "numpy_dtype", dtype)))
    return encode(np.asarray(values.astype(object)))


def _zone_name(zone: datetime.tzinfo) -> str | float:
    """Return the zone's name, or its offset in seconds if it has none."""
    # dateutil's zones show their file, and nothing else.
    path = repr(zone).split("zoneinfo/")[-1].removesuffix("')")
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or path
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(name).key if name != "UTC" else 0.0
    return (zone.utcoffset(datetime.datetime(2000, 1, 1)) or datetime.timedelta()).total_seconds()


def zone_from(name: str | float) -> datetime.tzinfo:
    return (
        ZoneInfo(name)
        if isinstance(name, str)
        else datetime.timezone(datetime.timedelta(seconds=name))
    )


def decode_value(tag: str, body: Any, decode: Callable[[Encoded], Any]) -> Any:
    match tag:
        case "array":
            return np.frombuffer(body[2], body[0]).reshape(body[1]).copy()
        case "objects":
            return np.fromiter(body, object, len(body))
        case "nested objects":
            return np.fromiter(decode(body[0]), object).reshape(body[1])
        case "range":
            return pd.RangeIndex(*body[:3], name=body[3])
        case "index":
            levels = [pd.Index(decode(own), name=name, tupleize_cols=False) for name, own in body]
            return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        case "value":
            return body
    parts = decode(body)
    match tag:
        case "scalar":
            return pd.Index(parts)[0]
        case "interval":
            return pd.Interval(*parts)
        case "series":
            return pd.Series(parts[0], parts[1], name=parts[2])
        case "frame":
            return pd.concat(parts, axis=1)
        case "categorical":
            return pd.Categorical.from_codes(*parts)
        case "periods":
            return pd.arrays.PeriodArray(parts[0], dtype=pd.api.types.pandas_dtype(parts[1]))
    return pd.DatetimeIndex(parts[0], tz="UTC").tz_convert(zone_from(parts[1])).array
