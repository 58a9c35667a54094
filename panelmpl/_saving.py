"""The saved form of models and results.

A pickle names only `open_results` or `open_model`, so these two must keep their names and
their module. All else is plain lists and dicts, free of our classes and of pandas' own
layout. Records are stored by the tags in `_RECORDS`, field by field. To change a field,
raise FORMAT_VERSION and add a step to `_MIGRATIONS`.
"""

from __future__ import annotations

import importlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelmpl._fitting.fit import Fit, Intercepts, Options
from panelmpl._fitting.layout import Description
from panelmpl._input.design import Column
from panelmpl._input.expressions import Expression
from panelmpl._input.factors import Factor
from panelmpl._input.sample import Sample, Specification

if TYPE_CHECKING:
    from panelmpl._models.base import PanelModel
    from panelmpl._results.results import PanelResults

FORMAT_VERSION = 1
State = dict[str, Any]

# Each step takes the state of the version it is filed under to the next version.
_MIGRATIONS: dict[int, Callable[[State], State]] = {}
_RECORDS: dict[str, Any] = {
    "column": Column,
    "description": Description,
    "expression": Expression,
    "factor": Factor,
    "fit": Fit,
    "intercepts": Intercepts,
    "options": Options,
    "sample": Sample,
    "specification": Specification,
}
_TAGS = {record: tag for tag, record in _RECORDS.items()}


def own_attributes(model: PanelModel) -> State:
    """Return what a user's subclass has stored on the instance."""
    return {name: value for name, value in vars(model).items() if name not in model._built}


def model_state(model: PanelModel) -> State:
    is_ours = type(model).__module__.startswith("panelmpl.")
    return {
        "format": FORMAT_VERSION,
        "class": type(model).__name__ if is_ours else type(model),
        "attributes": own_attributes(model),
        "description": _encode(model._description),
        "sample": _encode(None if model._held is None else model._sample),
    }


def results_state(results: PanelResults) -> State:
    return model_state(results.model) | {
        "fit": _encode(results._fit),
        "mc_errors": _encode(results._mc_errors),
    }


def open_model(state: State) -> PanelModel:
    state = _up_to_date(state)
    kind = state["class"]
    kind = getattr(importlib.import_module("panelmpl"), kind) if isinstance(kind, str) else kind
    model: PanelModel = kind.__new__(kind)
    model.__dict__.update(state["attributes"])
    model._restore(_decode(state["description"]), _decode(state["sample"]))
    return model


def open_results(state: State) -> PanelResults:
    from panelmpl._results.results import PanelResults

    state = _up_to_date(state)
    return PanelResults(open_model(state), _decode(state["fit"]), None, _decode(state["mc_errors"]))


def _up_to_date(state: State) -> State:
    if state["format"] > FORMAT_VERSION:
        raise ValueError(
            f"This file has format {state['format']}, and this release of panelmpl reads up to "
            f"{FORMAT_VERSION}. Upgrade panelmpl to open it."
        )
    for version in range(state["format"], FORMAT_VERSION):
        state = _MIGRATIONS[version](state) | {"format": version + 1}
    return state


def _encode(value: Any) -> tuple[str, Any]:
    if isinstance(value, Expression):
        value = replace(value, namespace=_pack_names(value.namespace))
    if type(value) in _TAGS:
        return _TAGS[type(value)], {f.name: _encode(getattr(value, f.name)) for f in fields(value)}
    if type(value).__module__.startswith("patsy."):
        # Its contrasts and fitted transforms refuse to be pickled.
        return "patsy", (type(value), _encode(vars(value)))
    if isinstance(value, np.ndarray) and value.dtype != object:
        value = value.astype(float) if value.dtype == np.longdouble else value
        return "array", (value.dtype.str, value.shape, value.tobytes())
    if isinstance(value, np.ndarray):
        return "objects", value.tolist()
    if isinstance(value, pd.RangeIndex):
        return "range", (value.start, value.stop, value.step, value.name)
    if isinstance(value, pd.Index):
        levels = [value.get_level_values(k) for k in range(value.nlevels)]
        return "index", [(level.name, _encode(np.asarray(level))) for level in levels]
    if type(value) is dict:
        return "dict", {key: _encode(item) for key, item in value.items()}
    if type(value) is list:
        return "list", [_encode(item) for item in value]
    return "value", value.item() if isinstance(value, np.generic) else value


def _decode(encoded: tuple[str, Any]) -> Any:
    tag, body = encoded
    if tag in _RECORDS:
        record = _RECORDS[tag](**{name: _decode(item) for name, item in body.items()})
        return (
            replace(record, namespace=_unpack_names(record.namespace))
            if tag == "expression"
            else record
        )
    match tag:
        case "patsy":
            instance = object.__new__(body[0])
            vars(instance).update(_decode(body[1]))
            return instance
        case "array":
            return np.frombuffer(body[2], body[0]).reshape(body[1]).copy()
        case "objects":
            return np.fromiter(body, object, len(body))
        case "range":
            return pd.RangeIndex(*body[:3], name=body[3])
        case "index":
            levels = [
                pd.Index(_decode(values), name=name, tupleize_cols=False) for name, values in body
            ]
            return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        case "dict":
            return {key: _decode(item) for key, item in body.items()}
        case "list":
            return [_decode(item) for item in body]
    return body


def _pack_names(namespace: State) -> State:
    """Store the names that a formula uses one by one, leaving out any that cannot be.

    Only predictions for new rows need them, and those say which name is lacking.
    """
    packed: State = {}
    for name, value in namespace.items():
        with suppress(pickle.PicklingError, AttributeError, TypeError, NotImplementedError):
            packed[name] = (
                value.__name__ if isinstance(value, ModuleType) else pickle.dumps(_encode(value), 4)
            )
    return packed


def _unpack_names(packed: State) -> State:
    namespace = {}
    for name, value in packed.items():
        with suppress(ImportError, AttributeError):
            namespace[name] = (
                importlib.import_module(value)
                if isinstance(value, str)
                else _decode(pickle.loads(value))
            )
    return namespace
