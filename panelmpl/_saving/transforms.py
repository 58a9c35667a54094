"""patsy's fitted transforms, as the public arguments that would fit them again."""

from typing import Any

import numpy as np
import patsy

Recipe = tuple[str, list[Any], dict[str, Any]]

_NAMES = {
    getattr(patsy, name).__patsy_stateful_transform__: name
    for name in ("center", "standardize", "bs", "cr", "cc", "te")
}


def is_patsy_transform(value: Any) -> bool:
    return type(value) in _NAMES


def recipe_of(transform: Any) -> Recipe:
    name, state = _NAMES[type(transform)], vars(transform)
    if name == "center":
        return name, [np.atleast_2d(state["_sum"] / state["_count"])], {}
    if name == "standardize":
        # Its scale depends on the count too, which no small sample could reproduce.
        return name, [], {key: state[key] for key in ("current_n", "current_mean", "current_M2")}
    if name == "te":
        return name, [], {"constraints": state["_constraints"]}
    knots, repeats = state["_all_knots"], state.get("_degree", 0) + 1
    own = {"degree": state["_degree"]} if name == "bs" else {"constraints": state["_constraints"]}
    bounds = {"lower_bound": knots[0], "upper_bound": knots[-1]}
    return name, [knots], {"knots": knots[repeats:-repeats], **bounds, **own}


def from_recipe(name: str, args: list[Any], kwargs: dict[str, Any]) -> Any:
    transform = getattr(patsy, name).__patsy_stateful_transform__()
    if name == "standardize":
        vars(transform).update(kwargs)
        return transform
    transform.memorize_chunk(*args, **kwargs)
    transform.memorize_finish()
    return transform
