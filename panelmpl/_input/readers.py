"""The two ways in: a formula with a data frame, and arrays."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from panelmpl._input.arguments import choice, flag, whole_number
from panelmpl._input.assembly import Assembly
from panelmpl._input.calls import Parser, allow_for_lagged_response, parse_in_time
from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import Columns, as_frame, has_index
from panelmpl._input.columns.plain import as_array
from panelmpl._input.effects import holds_labels, with_a_role_each
from panelmpl._input.formulas.design import Term
from panelmpl._input.formulas.expressions import Expression
from panelmpl._input.formulas.spelling import advice, reject_lost_powers
from panelmpl._input.sample import Needs, Sample, Specification


def require_compatible(needs: Needs, given: Mapping[str, Any], feedback: bool) -> None:
    if given["groups"] is None and needs.response != "time":
        raise TypeError(
            "groups is required: the column or values that say which cluster a row is in."
        )
    if given.get("upper_bound") is not None and given.get("status") is not None:
        raise TypeError(
            "upper_bound says which rows failed: it is NaN in the others. Leave status out."
        )
    if given.get("upper_bound") is not None and given.get("entry") is not None:
        raise ValueError(
            "upper_bound cannot be used with entry, since a covariate may then change within an "
            "interval. Give each subject one row, from time zero."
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


def from_formula(
    formula: Any,
    data: Columns,
    subset: Any,
    scope: Mapping[str, Any],
    needs: Needs,
    parser: Parser = Expression.parse,
    **arguments: Any,
) -> Sample:
    left, right = _parse(formula, "formula", data)
    if len(left) != 1 or len(left[0]) != 1:
        raise ValueError(f"The formula needs one response, as in 'y ~ x'; it is {formula!r}.")
    data = data if subset is None else data.subset(subset)
    spec = Specification(left[0][0], [term for term in right if term], formula)
    parse = partial(parse_in_time, data=data, scope=scope, spec=spec, parser=parser)
    response = parse(spec.response)
    expressions = {code: parse(code) for term in right for code in term}
    return _read(spec, data, response, expressions, parse, needs, **arguments)


def from_arrays(endog: Any, exog: Any, needs: Needs, **arguments: Any) -> Sample:
    if isinstance(endog, str):
        raise TypeError(
            "The constructor takes arrays. For a formula, call "
            f"from_formula({endog!r}, data, groups=...)."
        )
    frame = exog_frame(exog, len(endog))
    if has_index(endog) and not has_index(exog):
        frame = frame.set_axis(endog.index) if len(frame) == len(endog) else frame
    # Where the rows have no labels of their own, a Series can only be taken in its own order.
    is_unlabelled = not has_index(endog) and frame.index.equals(pd.RangeIndex(len(frame)))
    data = Columns(frame, by_position=is_unlabelled)
    response = data.resolve(endog, "endog")
    names = [name for name in frame.columns if not _is_constant(data[name])]
    name = "y" if response.name == "endog" else str(response.name)
    spec = Specification(name, [(name,) for name in names], array_columns=list(frame.columns))
    expressions = {name: Expression.of_column(name) for name in names}
    parse = partial(parse_in_time, data=data, scope={}, spec=spec)
    return _read(spec, data, response, expressions, parse, needs, **arguments)


def exog_frame(exog: Any, n_rows: int = 0) -> pd.DataFrame:
    """Return the array form's covariates with text names, x1, x2, ... if they have none."""
    if exog is None:
        return pd.DataFrame(index=pd.RangeIndex(n_rows))
    if hasattr(exog, "to_frame") and not hasattr(exog, "columns"):
        frame = as_frame(exog.to_frame(exog.name or "x1"))
    elif hasattr(exog, "columns") or isinstance(exog, Mapping):
        frame = as_frame(exog)
    elif isinstance(exog, patsy.DesignMatrix):
        frame = pd.DataFrame(np.asarray(exog), columns=exog.design_info.column_names)
    else:
        frame = pd.DataFrame(as_array(exog)).rename(columns=lambda k: f"x{k + 1}")
    flags = {
        name: float for name, dtype in frame.dtypes.items() if pd.api.types.is_bool_dtype(dtype)
    }
    return (frame.astype(flags) if flags else frame).rename(columns=str)


def _is_constant(column: pd.Series) -> bool:
    return coding.is_numeric(column) and len(column) > 1 and 0 != column.min() == column.max()


def _parse(formula: Any, argument: str, data: Columns) -> tuple[list[Term], list[Term]]:
    if not isinstance(formula, str):
        raise TypeError(
            f"{argument} must be a string, such as 'y ~ x', not {type(formula).__name__}."
        )
    try:
        parsed = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(
            f"Cannot read {argument}={formula!r}: {error}\n{advice(formula, data)}".strip()
        ) from None
    reject_lost_powers(formula)
    left, right = (
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (parsed.lhs_termlist, parsed.rhs_termlist)
    )
    for code in (code for term in right for code in term):
        if "|" in code and "(" not in code.split("|")[0]:
            raise ValueError(
                f"{argument} holds {code!r}. Pass the clusters as groups=, not after '|'."
            )
    return left, right


def _read(
    spec: Specification,
    data: Columns,
    response: Expression | pd.Series,
    expressions: dict[str, Expression],
    parse: Callable[[str], Expression],
    needs: Needs,
    missing: str,
    missing_formula: str | None = None,
    informative: Any = False,
    lags: Any = 1,
    feedback: Any = None,
    separation: Any = "raise",
    **given: Any,
) -> Sample:
    spec.by_position = data.by_position
    choice("missing", missing, ["drop", "raise"])
    spec.feedback = feedback is not None and flag("feedback", feedback)
    spec.drops_separated = choice("separation", separation, ["raise", "drop"]) == "drop"
    for name, (default, checked) in needs.settings.items():
        spec.settings[name] = checked(given.pop(name, default))
    given = with_a_role_each(given, data)
    require_compatible(needs, given, spec.feedback)
    if needs.is_dynamic:
        spec.n_lags = whole_number("lags", lags, most=needs.most_lags)
    if feedback is None and isinstance(response, Expression):
        expressions = allow_for_lagged_response(spec, response, expressions, needs, given)
    if needs.has_schedule:
        spec.informative = flag("informative", informative)
        missing_formula = "1" if missing_formula is None else missing_formula
    if missing_formula is not None:
        left, spec.missing_terms = _parse(missing_formula, "missing_formula", data)
        codes = [code for term in spec.missing_terms for code in term]
        added = {code: expressions.get(code) or parse(code) for code in codes}
        if left or any(spec.response in (e.code, *e.columns) for e in added.values()):
            raise ValueError(
                "missing_formula is a right-hand side of covariates, such as 'x + z'. "
                f"Leave out {spec.response!r}: the model always adds it."
            )
        spec.missing_formula, expressions = missing_formula, expressions | added
    elif needs.models_missing:
        spec.missing_terms = [(), *spec.terms]
    given = {role: value for role, value in given.items() if value is not None}
    for role, value in given.items():
        spec.arguments[role] = value if isinstance(value, str) else None
        if holds_labels(role) and data.are_names(value):
            spec.arguments[role] = list(value)
        elif (
            role != "groups"
            and isinstance(value, str)
            and not (value in data or re.fullmatch(r"[\w. ]*", value))
        ):
            spec.computed[role] = parse(value.strip())
    return Assembly(spec, data, given, needs).read(
        response, list(expressions.values()), missing == "raise"
    )
