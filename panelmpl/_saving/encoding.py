"""Records as plain lists and dicts, free of our classes and of pandas' own layout.

Records are stored by the tags in `_RECORDS`, field by field. To change a field, add a
step in `migrations.py`.
"""

import importlib
import pickle
from contextlib import suppress
from dataclasses import fields, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._estimators.findings import Finding, Kind
from panelmpl._estimators.fit import Counts, Fit, Intercepts, Options
from panelmpl._input.design import Column
from panelmpl._input.expressions import Expression
from panelmpl._input.factors import Factor
from panelmpl._input.sample import Sample, Specification
from panelmpl._layout.description import Description, IndexDesign

State = dict[str, Any]

_RECORDS: dict[str, Any] = {
    "column": Column,
    "counts": Counts,
    "description": Description,
    "expression": Expression,
    "factor": Factor,
    "finding": Finding,
    "fit": Fit,
    "index design": IndexDesign,
    "intercepts": Intercepts,
    "options": Options,
    "sample": Sample,
    "specification": Specification,
}
_TAGS = {record: tag for tag, record in _RECORDS.items()}


def encode(value: Any) -> tuple[str, Any]:
    if isinstance(value, Expression):
        value = replace(value, namespace=_pack_names(value.namespace))
    if type(value) in _TAGS:
        return _TAGS[type(value)], {f.name: encode(getattr(value, f.name)) for f in fields(value)}
    if isinstance(value, Kind):
        return "kind", value.value
    if type(value).__module__.startswith("patsy."):
        # Its contrasts and fitted transforms refuse to be pickled.
        return "patsy", (type(value), encode(vars(value)))
    if isinstance(value, np.ndarray) and value.dtype != object:
        value = value.astype(float) if value.dtype == np.longdouble else value
        return "array", (value.dtype.str, value.shape, value.tobytes())
    if isinstance(value, np.ndarray):
        return "objects", value.tolist()
    if isinstance(value, pd.RangeIndex):
        return "range", (value.start, value.stop, value.step, value.name)
    if isinstance(value, pd.Index):
        levels = [value.get_level_values(k) for k in range(value.nlevels)]
        return "index", [(level.name, encode(np.asarray(level))) for level in levels]
    if type(value) is dict:
        return "dict", {key: encode(item) for key, item in value.items()}
    if type(value) is list:
        return "list", [encode(item) for item in value]
    return "value", value.item() if isinstance(value, np.generic) else value


def decode(encoded: tuple[str, Any]) -> Any:
    tag, body = encoded
    if tag in _RECORDS:
        record = _RECORDS[tag](**{name: decode(item) for name, item in body.items()})
        return (
            replace(record, namespace=_unpack_names(record.namespace))
            if tag == "expression"
            else record
        )
    match tag:
        case "kind":
            return Kind(body)
        case "patsy":
            instance = object.__new__(body[0])
            vars(instance).update(decode(body[1]))
            return instance
        case "array":
            return np.frombuffer(body[2], body[0]).reshape(body[1]).copy()
        case "objects":
            return np.fromiter(body, object, len(body))
        case "range":
            return pd.RangeIndex(*body[:3], name=body[3])
        case "index":
            levels = [
                pd.Index(decode(values), name=name, tupleize_cols=False) for name, values in body
            ]
            return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        case "dict":
            return {key: decode(item) for key, item in body.items()}
        case "list":
            return [decode(item) for item in body]
    return body


def _pack_names(namespace: State) -> State:
    """Store the names that a formula uses one by one, leaving out any that cannot be.

    Only predictions for new rows need them, and those say which name is lacking.
    """
    packed: State = {}
    for name, value in namespace.items():
        with suppress(pickle.PicklingError, AttributeError, TypeError, NotImplementedError):
            packed[name] = (
                value.__name__ if isinstance(value, ModuleType) else pickle.dumps(encode(value), 4)
            )
    return packed


def _unpack_names(packed: State) -> State:
    namespace = {}
    for name, value in packed.items():
        with suppress(ImportError, AttributeError):
            namespace[name] = (
                importlib.import_module(value)
                if isinstance(value, str)
                else decode(pickle.loads(value))
            )
    return namespace
