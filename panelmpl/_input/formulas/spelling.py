"""Our spelling of what users bring from R's formulas."""

import re

from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from panelmpl._input.columns.frames import Columns

_ADVICE = {
    r"Surv\(": "Write 'time ~ x', and pass the event column as status=.",
    r"(strata|cluster|frailty)\(": "Pass the clusters as groups=.",
    r"offset\(": "Pass it as offset=, for example offset='np.log(weeks)'.",
    r"(as\s*\.\s*)?(factor|ordered)\(": "Write C(x) for a categorical covariate.",
    r"(log|log1p|log2|log10|exp|sqrt)\(": "Functions come from NumPy, as in np.log(x).",
    r"poly\(": "Write x + I(x**2), or a spline such as bs(x, df=4).",
    r"ns\(": "Write cr(x, df=4, constraints='center') for a natural spline.",
    r"%\s*in\s*%": "Write x.isin([...]).",
    r"(TRUE|FALSE)\b": "Write True and False.",
    r"[ic]\.\w|\w*#": "Write C(x) for a categorical covariate, and x:z for an interaction.",
    r"!(?!=)": "Write ~ for 'not'.",
    r"ifelse\(": "Write np.where(condition, a, b).",
    r"(?<![\w)\]])\.(?!\w)": "There is no '.' for all columns: list the covariates.",
    r"\S*\s*\^": "Powers are written **, as in I(age**2) or (a + b)**2.",
}


def advice(code: str, data: Columns) -> str:
    """Return what to write in place of `code`, which cannot be evaluated; '' if unknown."""
    for name in dotted_columns(code, data):
        return f"A name with a dot goes inside Q(), as in Q({name!r})."
    hints = (hint for pattern, hint in _ADVICE.items() if re.search(rf"(?<![\w.]){pattern}", code))
    return next(hints, "")


def dotted_columns(code: str, data: Columns) -> list[str]:
    unquoted = re.sub(r"'[^']*'|\"[^\"]*\"", "", code)
    return [name for name in re.findall(r"[\w.]*\.[\w.]*", unquoted) if name in data]


def reject_lost_powers(formula: str) -> None:
    """Outside I(), a variable times itself is that variable."""
    pending = [parse_formula(formula)]
    while pending:
        node: ParseNode = pending.pop()
        pending += node.args
        codes = [part.token.extra for part in node.args if part.type == "PYTHON_EXPR"]
        is_power = node.type == "**" and node.args[0].type == "PYTHON_EXPR"
        if is_power or (node.type in ("*", ":") and len(codes) == 2 and codes[0] == codes[1]):
            power = node.args[1].token.extra if is_power else 2
            raise ValueError(
                f"In a formula {node.origin.relevant_code()!r} is just {codes[0]!r}, so the power "
                f"is lost. Write I({codes[0]}**{power})."
            )
