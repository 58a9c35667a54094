"""Build a model whose rows stay on Dask's workers."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from panelmpl import _saving
from panelmpl._input.sample import Needs, Sample
from panelmpl._layout.setup import Setup

if TYPE_CHECKING:
    from panelmpl._divided import Divided


def is_on_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "columns")


def divided(
    kind: type,
    formula: str,
    data: Any,
    subset: Any,
    scope: Mapping[str, Any],
    needs: Needs,
    arguments: Mapping[str, Any],
) -> Divided:
    # Dask is optional, so nothing imports it before a user does.
    from panelmpl._divided import Divided
    from panelmpl._divided.data.recipe import Recipe

    if subset is not None:
        if not type(subset).__module__.startswith("dask") or subset.dtype.kind != "b":
            raise TypeError(
                "With a Dask DataFrame, subset must be a mask made from it, as in data.year > 1982."
            )
        data = data[subset]
    return Divided(data, Recipe.of(formula, scope, needs, arguments), partial(_set_up, kind))


def _set_up(kind: type, sample: Sample) -> tuple[Setup, dict[str, Any]]:
    state = _saving.state_of(kind(sample))
    return state.setup, state.attributes
