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

from panelmpl._errors import Lost
from panelmpl._estimators.findings import Diagnosis, Finding, Kind
from panelmpl._estimators.fit import Counts, Fit, Intercepts, Options
from panelmpl._estimators.leverage import Leverage
from panelmpl._inference.effects.estimates import Averages
from panelmpl._inference.means.cells import MeanOptions
from panelmpl._inference.means.table import MeanTable, Scale
from panelmpl._input.formulas.design import Column
from panelmpl._input.formulas.expressions import Expression
from panelmpl._input.formulas.factors import Factor
from panelmpl._input.formulas.transforms import Transform
from panelmpl._input.sample import Sample, Separation, Specification
from panelmpl._input.time.events import Cells, Event
from panelmpl._input.time.lags import Shift
from panelmpl._input.time.periods import Clock
from panelmpl._layout.description import Description, IndexDesign
from panelmpl._layout.further import Escape, FurtherEffects
from panelmpl._saving.values import Encoded, decode_value, encode_value

State = dict[str, Any]

_RECORDS: dict[str, Any] = {
    "averages": Averages,
    "cells": Cells,
    "clock": Clock,
    "column": Column,
    "counts": Counts,
    "description": Description,
    "diagnosis": Diagnosis,
    "escape": Escape,
    "event": Event,
    "expression": Expression,
    "factor": Factor,
    "finding": Finding,
    "fit": Fit,
    "further effects": FurtherEffects,
    "index design": IndexDesign,
    "intercepts": Intercepts,
    "leverage": Leverage,
    "mean options": MeanOptions,
    "mean table": MeanTable,
    "options": Options,
    "sample": Sample,
    "separation": Separation,
    "shift": Shift,
    "specification": Specification,
    "fitted transform": Transform,
}
_COLLECTIONS = {"list": list, "tuple": tuple, "set": set}
# Their functions pickle under private names, which change.
_PUBLIC_MODULES = ("numpy", "pandas", "patsy", "patsy.builtins", "scipy.special")
_TAGS = {record: tag for tag, record in _RECORDS.items()}


def encode(value: Any) -> Encoded:
    if isinstance(value, Factor):
        # The design's columns hold all that came of the contrast.
        value = replace(value, contrast=None)
    if type(value) in _TAGS:
        return _TAGS[type(value)], {f.name: encode(getattr(value, f.name)) for f in fields(value)}
    if (encoded := encode_value(value, encode)) is not None:
        return encoded
    if isinstance(value, Scale):
        return "scale", value.value
    if isinstance(value, Kind | Lost):
        return ("kind", value.value) if isinstance(value, Kind) else ("lost", str(value))
    if value is None or type(value) in (bool, int, float, str, bytes):
        return "value", value
    if type(value) is dict:
        if all(type(key) is str for key in value):
            return "dict", {key: encode(item) for key, item in value.items()}
        return "pairs", encode(list(value.items()))
    if type(value) in _COLLECTIONS.values():
        return type(value).__name__, [encode(item) for item in value]
    return _encode_object(value)


def _encode_object(value: Any) -> Encoded:
    """Each is kept apart, so that one that cannot be saved or opened is the only loss."""
    if isinstance(value, ModuleType):
        return "import", (value.__name__, None)
    name = str(getattr(value, "__name__", ""))
    for module in _PUBLIC_MODULES if name else ():
        if getattr(importlib.import_module(module), name, None) is value:
            return "import", (module, name)
    label = name or (
        str(value) if type(value).__repr__ is not object.__repr__ else type(value).__name__
    )
    if type(value).__module__.startswith("patsy."):
        return "instance", (encode(type(value)), encode(vars(value)))
    try:
        return "pickle", (pickle.dumps(value, 4), label)
    except Exception:
        return "lost", label


def decode(encoded: Encoded) -> Any:
    tag, body = encoded
    if tag in _RECORDS:
        return _RECORDS[tag](**{name: decode(item) for name, item in body.items()})
    if tag in _COLLECTIONS:
        return _COLLECTIONS[tag](decode(item) for item in body)
    match tag:
        case "kind":
            return Kind(body)
        case "scale":
            return Scale(body)
        case "lost":
            return Lost(body)
        case "dict":
            return {key: decode(item) for key, item in body.items()}
        case "pairs":
            return dict(decode(body))
        case "instance":
            instance = object.__new__(decode(body[0]))
            vars(instance).update(decode(body[1]))
            return instance
        case "import":
            with suppress(ImportError, AttributeError):
                module = importlib.import_module(body[0])
                return module if body[1] is None else getattr(module, body[1])
            return Lost(body[1] or body[0])
        case "pickle":
            with suppress(Exception):
                return pickle.loads(body[0])
            return Lost(body[1])
    return decode_value(tag, body, decode)
