"""Bring saved states up to the current format.

A step works on the encoded records, as `(tag, fields)`, and never on our classes: those
go on changing, and a step must not.
"""

import io
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from panelmpl._arrays import Array
from panelmpl._saving.encoding import State, decode, encode
from panelmpl._saving.files import as_lost, load
from panelmpl._saving.values import Encoded

FORMAT_VERSION = 9


def up_to_date(state: State) -> State:
    if state["format"] > FORMAT_VERSION:
        raise ValueError(
            f"This file has format {state['format']}, and this release of panelmpl reads up to "
            f"{FORMAT_VERSION}. Upgrade panelmpl to open it."
        )
    for version in range(state["format"], FORMAT_VERSION):
        state = _STEPS[version](state) | {"format": version + 1}
    return state


def _from_format_1(state: State) -> State:
    state = state | {key: _objects_from_format_1(state[key]) for key in ("description", "sample")}
    description = _description_from_format_1(state["description"][1], state["class"])
    new = state | {"description": ("description", description)}
    if "fit" in state:
        new["fit"] = ("fit", _fit_from_format_1(state["fit"][1], description))
    return new


def _objects_from_format_1(encoded: Encoded) -> Encoded:
    """Format 1 pickled patsy's objects by class, and packed a formula's names in its own way."""
    tag, body = encoded
    if tag == "patsy":
        return "instance", (("value", body[0]), _objects_from_format_1(body[1]))
    if tag == "value":
        return tag, as_lost(body)
    if tag == "list":
        return tag, [_objects_from_format_1(item) for item in body]
    if not isinstance(body, dict):
        return encoded
    if tag == "specification":
        body = _specification_from_format_1(body)
    if tag == "expression":
        names = {
            name: _name_from_format_1(name, own[1]) for name, own in body["namespace"][1].items()
        }
        body = body | {"namespace": ("dict", names)}
    return tag, {key: _objects_from_format_1(item) for key, item in body.items()}


def _specification_from_format_1(old: State) -> State:
    """Format 1 had one lag, and described its period as "one <unit> of <column>"."""
    new = dict(old)
    if (period := decode(new.pop("period"))) is None:
        return new
    _, unit, _, name = period.split(" ", 3)
    clock = {"name": encode(name), "unit": encode(unit)}
    return new | {"n_lags": encode(1), "clock": ("clock", clock)}


def _name_from_format_1(name: str, packed: str | bytes) -> Encoded:
    if isinstance(packed, str):
        return "import", (packed, None)
    with suppress(Exception):
        encoded: Encoded = load(io.BytesIO(packed))
        return encoded
    return "lost", name


def _description_from_format_1(old: State, model_class: object) -> State:
    """Format 1 had two designs, and left the other indices to be inferred."""
    new, spec = dict(old), old["specification"][1]
    design, missing_design = new.pop("design"), new.pop("missing_design")
    k, n_params = len(design[1]), len(old["names"][1])

    def index(first: int, columns: object = ("value", None), prefix: str = "") -> tuple[str, State]:
        return "index design", {
            "first": encode(first),
            "columns": columns,
            "prefix": encode(prefix),
        }

    if missing_design[1] is None:
        others, n_response_params = [index(first) for first in range(k, n_params)], n_params
    else:
        others, n_response_params = [index(k, missing_design, "missing_"), index(n_params - 1)], k
    if "n_lags" in spec:
        others.append(index(k - 1))
    if str(model_class).startswith("Strat") and "status" not in decode(spec["arguments"]):
        new["share_incomplete"] = encode(0.0)
    return new | {
        "indices": ("list", [index(0, design), *others]),
        "n_response_params": encode(n_response_params),
        "estimates_gamma2": encode(missing_design[1] is not None),
        "tallies": encode({}),
        "has_missingness_intercept": encode(() in (decode(spec["missing_terms"]) or [])),
    }


def _fit_from_format_1(old: State, description: State) -> State:
    """Format 1 had untyped notes, and took its counts from the description."""
    new = dict(old)
    new["divergence"] = new.pop("escapes")
    notes = [{"message": note, "kind": ("kind", "note")} for note in new.pop("notes")[1]]
    new["findings"] = ("list", [("finding", note) for note in notes])
    used, nests = decode(description["limits"]) == 0, decode(old["options"][1]["nests"])
    new["counts"] = (
        "counts",
        {
            "n_rows": description["nobs"],
            "n_clusters": encode(used.sum()),
            "n_nuisance": encode(used.sum()),
            "n_nests": encode(None if nests is None else len(np.unique(nests[used]))),
            "dropped": description["dropped"],
        },
    )
    return new


def _from_format_2(state: State) -> State:
    """Format 2 had only the plain sandwich, and its refits must go on using that."""
    if "fit" not in state:
        return state
    fit = state["fit"][1]
    options = fit["options"][1] | {"small_sample": encode(False)}
    return state | {"fit": ("fit", fit | {"options": ("options", options)})}


def _from_format_3(state: State) -> State:
    """Format 3 could absorb one set, whose unlinked parts it numbered."""
    description, (tag, sample) = dict(state["description"][1]), state["sample"]
    if (second := description.pop("second_set", encode(None))[1]) is not None:
        limits, parts = decode(second["limits"]), decode(second["components"])
        signs = np.append(np.ones(len(parts) - len(limits)), -np.ones(len(limits)))
        description["further"] = (
            "further effects",
            {
                "sets": ("list", [second["labels"]]),
                "limits": second["limits"],
                "turns": second["turns"],
                "undetermined": encode(signs * parts),
                "count": encode(int((limits == 0).sum() - parts.max() - 1)),
                "n_parts": encode(int(parts.max() + 1)),
            },
        )
    if sample is not None:
        keys = {"absorbed", "absorbed_labels"} & sample.keys()
        sample = sample | {key: ("list", [sample[key]] * (second is not None)) for key in keys}
    return state | {"description": ("description", description), "sample": (tag, sample)}


def _with_new_fields(state: State) -> State:
    """The next format only added fields, whose defaults say what this one meant."""
    return state


def _from_format_6(state: State) -> State:
    """In format 6 a fit could choose groups for the law of censoring. They become its model's."""
    if "fit" not in state:
        return state
    fit, (tag, sample) = state["fit"][1], state["sample"]
    options = dict(fit["options"][1])
    groups = options.pop("censoring_groups", encode(None))
    if sample is not None and groups[1] is not None:
        sample = sample | {"censoring_groups": groups}
    return state | {
        "fit": ("fit", fit | {"options": ("options", options)}),
        "sample": (tag, sample),
    }


def _from_format_7(state: State) -> State:
    """Format 7 pooled an event's cohorts, flagged an earlier score test, and had other names."""
    keys = {"description", "sample", "with dummies", "fit"} & state.keys()
    return state | {key: _records_from_format_7(state[key]) for key in keys}


def _records_from_format_7(encoded: Encoded) -> Encoded:
    tag, body = encoded
    if tag == "transform":
        return "fitted transform", _transform_from_format_7(*decode(body))
    if tag == "list":
        return tag, [_records_from_format_7(item) for item in body]
    if tag == "value" or not isinstance(body, dict):
        return encoded
    new = {key: _records_from_format_7(item) for key, item in body.items()}
    if tag == "event":
        new["pooled"] = encode(True)
    if tag == "fit":
        new.pop("has_earlier_score_test", None)
    names = {"further effects": {"turns": "steps"}, "escape": {"turn": "step"}}.get(tag, {})
    return tag, {names.get(key, key): item for key, item in new.items()}


def _transform_from_format_7(name: str, args: list[Array], kwargs: State) -> State:
    """Format 7 kept the arguments that would fit a transform again."""
    learnt = kwargs
    if name == "center":
        learnt = {"mean": args[0][0]}
    if name == "standardize":
        names = {"count": "current_n", "mean": "current_mean", "squares": "current_M2"}
        learnt = {new: kwargs[old] for new, old in names.items()}
    return {"name": encode(name), "learnt": encode(learnt)}


# Each step takes the state of the version that it is filed under to the next version.
_STEPS: dict[int, Callable[[State], State]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
    4: _with_new_fields,
    5: _with_new_fields,
    6: _from_format_6,
    7: _from_format_7,
    8: _with_new_fields,
}
