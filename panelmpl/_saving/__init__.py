"""The saved form of models and results.

A pickle names only `open_results`, `open_model` or `open_records`, so these must keep their names
and their module. Like pickle itself, this package finds a class by its name and talks to a model
through `__getstate__` and `__setstate__`.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from panelmpl._errors import Lost
from panelmpl._inference.analysis import Analysis
from panelmpl._input.formulas.scope import holds_rows, is_frame
from panelmpl._input.sample import Sample
from panelmpl._layout.description import Description
from panelmpl._layout.setup import Setup
from panelmpl._saving.encoding import State, decode, encode
from panelmpl._saving.files import as_lost
from panelmpl._saving.migrations import FORMAT_VERSION, up_to_date


@dataclass(frozen=True)
class ModelState:
    """What a model gives out: its setup, and what a user's subclass stored on it."""

    setup: Setup
    attributes: State


@dataclass(frozen=True)
class SavedModel:
    """What a model is restored from."""

    description: Description
    sample: Sample | None
    attributes: State


def state_of(model: Any) -> ModelState:
    state: ModelState = model.__getstate__()
    return state


def without_data(model: Any) -> Any:
    state = state_of(model)
    setup = state.setup
    n_rows = {len(setup.layout.sample.index), setup.description.nobs} if setup.has_data else set()
    attributes = {
        name: value
        for name, value in state.attributes.items()
        if not (is_frame(value) or any(holds_rows(value, count) for count in n_rows))
    }
    return _restored(type(model), SavedModel(setup.without_data().description, None, attributes))


def encode_model(model: Any) -> State:
    state, is_ours = state_of(model), type(model).__module__.startswith("panelmpl.")
    return {
        "format": FORMAT_VERSION,
        "class": type(model).__name__ if is_ours else type(model),
        "attributes": state.attributes,
        "description": encode(state.setup.description),
        "sample": encode(state.setup.layout.sample if state.setup.has_data else None),
    }


def encode_results(model: Any, analysis: Analysis) -> State:
    own = {"fit": encode(analysis.fit), "mc_errors": encode(analysis.known_mc_errors)}
    if state_of(model).setup.description.joint_sets and not analysis.description.joint_sets:
        own["with dummies"] = encode(analysis.description)
    return encode_model(model) | own


def open_model(state: State) -> Any:
    state = up_to_date(state)
    kind = _public(state["class"]) if isinstance(state["class"], str) else state["class"]
    if isinstance(as_lost(kind), Lost):
        raise ImportError(
            f"These results are of the model {kind.__name__!r}, which {kind.__module__!r} does not "
            "define here. Define or import that class first."
        )
    saved = SavedModel(decode(state["description"]), decode(state["sample"]), state["attributes"])
    return _restored(kind, saved)


def open_results(state: State) -> Any:
    state = up_to_date(state)
    model = open_model(state)
    fit = decode(state["fit"])
    setup = state_of(model).setup
    if "with dummies" in state:
        setup = setup.with_dummies(decode(state["with dummies"]))
    setup = setup.counting(fit.options.is_robust)
    analysis = Analysis(setup, fit, decode(state["mc_errors"]))
    return _public("PanelResults")(model, analysis)


def encode_records(*records: Any) -> State:
    return {"format": FORMAT_VERSION, "records": encode(records)}


def open_records(make: Callable[..., Any], state: State) -> Any:
    """Open what results returned, such as means, which `make` builds from its records."""
    return make(*decode(up_to_date(state)["records"]))


def _public(name: str) -> Any:
    return getattr(importlib.import_module("panelmpl"), name)


def _restored(kind: Any, saved: SavedModel) -> Any:
    model = kind.__new__(kind)
    model.__setstate__(saved)
    return model
