"""The data of each case, and the call that is timed."""

from collections.abc import Callable
from typing import Any

import pandas as pd
import statsmodels.api as sm
from statsmodels.discrete.conditional_models import ConditionalLogit

import panelmpl
from benchmarks.effects import THREE_WAY
from benchmarks.speed import inputs
from benchmarks.speed.cases import Case

BINARY, SURVIVAL = "y ~ " + " + ".join(inputs.COVARIATES), "time ~ x1 + x2"
FLOWS = "y ~ x + z1"
_OPTIONS = {
    "intercept": {"missing_formula": "x"},
    "informative": {"informative": True},
    "absorb": {"absorb": "level"},
    "slopes": {"slopes": "period"},
    "weights": {"weights": "I(1.5 + id % 3)"},
    "entry": {"entry": "entry"},
    "lags=2": {"lags": 2},
}


def data_for(case: Case) -> pd.DataFrame:
    if "gravity" in case.variant:
        return inputs.gravity(case.N * inputs.SIZE)
    if "workers" in case.variant:
        return inputs.linked(case.N, case.variant)
    if "trial" in case.variant:
        return inputs.trial(case.N)
    if case.tool.startswith("Strat") or case.tool in ("coxph", "PHReg"):
        return inputs.survival(case.N, case.variant)
    tool = "PanelNormal" if case.method == "feols" else case.tool
    return inputs.panel(case.N, tool, case.variant)


def fitter(case: Case) -> Callable[[pd.DataFrame], Any]:
    tool, words = case.tool, case.variant.split()
    if "gravity" in words or "workers" in words:
        return _absorbing(tool, THREE_WAY if "gravity" in words else ["level"])
    if tool == "pyfixest":
        import pyfixest

        if case.method == "feols":
            return lambda d: pyfixest.feols(f"{BINARY} | id", d, vcov="iid").se()
        return lambda d: pyfixest.feglm(f"{BINARY} | id", d, family="logit", vcov="iid").se()
    if tool == "ConditionalLogit":
        return lambda d: ConditionalLogit.from_formula(f"{BINARY} - 1", d, groups="id").fit().bse
    if tool == "PHReg":
        return lambda d: sm.PHReg.from_formula(SURVIVAL, d, status="event", strata="id").fit().bse
    formula = BINARY + " + C(level)" * ("C(level)" in words)
    options = {name: value for word in words for name, value in _OPTIONS.get(word, {}).items()}
    if tool.startswith("Strat"):
        formula, options["status"] = SURVIVAL, "event"
    elif "trial" in words:
        formula, options["time"] = "y ~ visit + visit:treated + visit:age", "visit"
    elif any(part in tool for part in ("Dynamic", "AR1", "Dropout")):
        options["time"] = "period"
    model, R = getattr(panelmpl, tool), next((int(w[2:]) for w in words if "R=" in w), 500)
    method = None if case.method == "default" else case.method
    if method is not None and "MNAR" in tool:
        options.setdefault("missing_formula", "0 + " + formula.split("~")[1])
    if method is not None and "Dropout" in tool:
        options["missing_formula"] = f"0 + I(0 * {options['time']} + 1)"
    errors = {} if method is None or "weights" in words else {"cov_type": "nonrobust"}
    errors |= {"cov_type": "cluster"} if "clustered" in words else {}
    return lambda d: model.from_formula(formula, d, "id", **options).fit(method, R, **errors)


def _absorbing(tool: str, sets: list[str]) -> Callable[[pd.DataFrame], Any]:
    if tool == "pyfixest":
        import pyfixest

        formula = f"{FLOWS} | " + " + ".join(["id", *sets]).replace(":", "^")
        return lambda d: pyfixest.fepois(formula, d, vcov={"CRV1": "id"}).se()
    build = getattr(panelmpl, tool).from_formula
    return lambda d: build(FLOWS, d, "id", absorb=sets).fit(cov_type="cluster").bse
