"""The two ways in: a formula with a data frame, and arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from panelmpl._input import coding
from panelmpl._input.arguments import choice
from panelmpl._input.design import Term
from panelmpl._input.expressions import Columns, Expression
from panelmpl._input.factors import response_column
from panelmpl._input.frames import as_frame, subset_rows
from panelmpl._input.sample import Needs, Sample, Specification, read_sample


def from_formula(
    formula: Any,
    frame: pd.DataFrame,
    subset: Any,
    scope: Mapping[str, Any],
    needs: Needs,
    **arguments: Any,
) -> Sample:
    left, right = _parse(formula, "formula")
    if len(left) != 1 or len(left[0]) != 1:
        raise ValueError(f"The formula needs one response, as in 'y ~ x'; it is {formula!r}.")
    data = Columns(frame, None if subset is None else subset_rows(frame, subset))
    response = Expression.parse(left[0][0], data, scope)
    spec = Specification(response.code, [term for term in right if term], formula)
    expressions = {code: Expression.parse(code, data, scope) for term in right for code in term}
    return _read(
        spec, data, response_column(response, data), expressions, scope, needs, **arguments
    )


def from_arrays(endog: Any, exog: Any, needs: Needs, **arguments: Any) -> Sample:
    if isinstance(endog, str):
        raise TypeError(
            "The constructor takes arrays. For a formula, call "
            f"from_formula({endog!r}, data, groups=...)."
        )
    frame = exog_frame(exog, len(endog))
    if isinstance(endog, pd.Series | pd.DataFrame) and not isinstance(
        exog, pd.Series | pd.DataFrame
    ):
        frame = frame.set_axis(endog.index) if len(frame) == len(endog) else frame
    data = Columns(frame)
    response = data.resolve(endog, "endog")
    names = [name for name in frame.columns if not _is_constant(data[name])]
    name = "y" if response.name == "endog" else str(response.name)
    spec = Specification(name, [(name,) for name in names], array_columns=list(frame.columns))
    expressions = {name: Expression.of_column(name) for name in names}
    return _read(spec, data, response, expressions, {}, needs, **arguments)


def exog_frame(exog: Any, n_rows: int = 0) -> pd.DataFrame:
    """Return the array form's covariates with text names, x1, x2, ... if they have none."""
    if exog is None:
        return pd.DataFrame(index=pd.RangeIndex(n_rows))
    if isinstance(exog, pd.Series):
        frame = exog.to_frame("x1" if exog.name is None else exog.name)
    elif hasattr(exog, "columns") or isinstance(exog, Mapping):
        frame = as_frame(exog)
    elif isinstance(exog, patsy.DesignMatrix):
        frame = pd.DataFrame(np.asarray(exog), columns=exog.design_info.column_names)
    else:
        frame = pd.DataFrame(np.asarray(exog)).rename(columns=lambda k: f"x{k + 1}")
    flags = {
        name: float for name, dtype in frame.dtypes.items() if pd.api.types.is_bool_dtype(dtype)
    }
    return (frame.astype(flags) if flags else frame).rename(columns=str)


def _is_constant(column: pd.Series) -> bool:
    return coding.is_numeric(column) and len(column) > 1 and 0 != column.min() == column.max()


def _parse(formula: Any, argument: str) -> tuple[list[Term], list[Term]]:
    if not isinstance(formula, str):
        raise TypeError(
            f"{argument} must be a string, such as 'y ~ x', not {type(formula).__name__}."
        )
    try:
        parsed = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read {argument}={formula!r}: {error}") from None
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
    response: pd.Series,
    expressions: dict[str, Expression],
    scope: Mapping[str, Any],
    needs: Needs,
    missing: str,
    missing_formula: str | None = None,
    **given: Any,
) -> Sample:
    choice("missing", missing, ["drop", "raise"])
    if given["groups"] is None:
        raise TypeError(
            "groups is required: the column or values that say which cluster a row is in."
        )
    if "time" in needs.options and given.get("time") is None:
        raise TypeError("time is required: the column or values that order the rows of a cluster.")
    if missing_formula is not None:
        left, spec.missing_terms = _parse(missing_formula, "missing_formula")
        codes = [code for term in spec.missing_terms for code in term]
        added = {
            code: expressions.get(code) or Expression.parse(code, data, scope) for code in codes
        }
        if left or any(spec.response in (e.code, *e.columns) for e in added.values()):
            raise ValueError(
                "missing_formula is a right-hand side of covariates, such as 'x + z'. "
                f"Leave out {spec.response!r}: the model always adds it."
            )
        spec.missing_formula, expressions = missing_formula, expressions | added
    return read_sample(spec, data, response, list(expressions.values()), given, needs, missing)
