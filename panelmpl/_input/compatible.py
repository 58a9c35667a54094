"""Refuse the arguments that a model needs and lacks, or cannot take together."""

from collections.abc import Mapping
from typing import Any

from panelmpl._input.sample import Needs


def require_compatible(needs: Needs, given: Mapping[str, Any], feedback: bool) -> None:
    if given["groups"] is None:
        raise TypeError(
            "groups is required: the column or values that say which cluster a row is in."
        )
    if feedback and not needs.is_complete:
        raise ValueError(
            "feedback=True is for complete responses other than survival times. In a survival "
            "model, give a covariate that changes as rows with entry=. Otherwise fit the observed "
            "rows with PanelLogit or PanelProbit."
        )
    if (needs.is_dynamic or needs.has_schedule or feedback) and given.get("time") is None:
        raise TypeError("time is required: the column or values that order the rows of a cluster.")
    if given.get("slopes") is not None and feedback:
        raise ValueError(
            "slopes cannot be used with feedback=True. Leave one out, or give a slope to each of "
            "a few wider groups in the formula, as in C(region):year."
        )
