"""Refuse the arguments that a model needs and lacks, or cannot take together."""

from collections.abc import Mapping
from typing import Any

from panelmpl._input.columns.frames import Columns
from panelmpl._input.sample import Needs


def require_compatible(
    needs: Needs, data: Columns, given: Mapping[str, Any], feedback: bool
) -> None:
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
    if (needs.most_lags or needs.has_schedule or feedback) and given.get("time") is None:
        raise TypeError("time is required: the column or values that order the rows of a cluster.")
    if given.get("absorb") is None:
        return
    if not needs.can_absorb:
        raise ValueError(
            "absorb is for the binary, ordered and count models that have no missingness model. "
            "Here, add the second set to the formula as a factor, such as C(year)."
        )
    if data.are_names(given["absorb"]) and len(given["absorb"]) > 1:
        raise ValueError(
            "absorb takes one set of effects, beside those of groups. Add any third as a factor, "
            "such as C(year). For an effect of each combination, pass groupby(...).ngroup()."
        )
    if feedback:
        raise ValueError(
            "absorb cannot be used with feedback=True. Add the second set to the formula as a "
            "factor, such as C(year)."
        )
