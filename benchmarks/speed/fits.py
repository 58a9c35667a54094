"""The data of each case, and the call that is timed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

import panelmpl
from benchmarks.effects import THREE_WAY
from benchmarks.speed import inputs
from benchmarks.speed.cases import Case

TERMS, FLOWS = " + ".join(inputs.COVARIATES), "y ~ x + z1"
_OPTIONS = {
    "periods": {"absorb": "period"},
    "weights": {"weights": "I(1.5 + id % 3)"},
    "intervals": {"status": None, "upper_bound": "upper"},
    "gravity": {"absorb": THREE_WAY},
}
_RESPONSES = {"linear": "PanelNormal", "poisson": "PanelPoisson"}


def data_for(case: Case) -> pd.DataFrame:
    if "gravity" in case.variant:
        return inputs.gravity(case.N * inputs.SIZE)
    if case.tool.startswith("Strat") or case.tool == "coxph":
        return inputs.survival(case.N, case.variant)
    return inputs.panel(case.N, _RESPONSES.get(case.method, case.tool), case.variant)


def fitter(case: Case) -> Callable[[pd.DataFrame], Any]:
    tool, words = case.tool, case.variant.split()
    if tool == "pyfixest":
        import pyfixest

        formula = f"{FLOWS} | " + " + ".join(["id", *THREE_WAY]).replace(":", "^")
        return lambda d: pyfixest.fepois(formula, d, vcov={"CRV1": "id"}).se()
    formula = FLOWS if "gravity" in words else f"y ~ {TERMS}"
    formula += "".join(f" + {name}" for name in inputs.IDLE if "wide" in words)
    options: dict[str, Any] = {"status": "event"} if tool.startswith("Strat") else {}
    options |= {name: value for word in words for name, value in _OPTIONS.get(word, {}).items()}
    if any(part in tool for part in ("Dynamic", "AR1", "Dropout")):
        options["time"] = "period"
    model, method = getattr(panelmpl, tool), None if case.method == "default" else case.method
    return lambda d: model.from_formula(formula, d, "id", **options).fit(method)


def timed_call(case: Case, data: pd.DataFrame) -> Callable[[], Any]:
    """Return the fit, or a call on results that are fitted now."""
    fit = partial(fitter(case), data)
    if "get_margeff" in case.variant:
        return fit().get_margeff
    return partial(fit().get_means, {"x": [0, 1]}) if "get_means" in case.variant else fit


def call_in_r(case: Case) -> tuple[str, str] | None:
    """Return the package and the call on the data `d`, if the tool is R's."""
    if case.tool == "coxph":
        return "survival", f"coxph(Surv(y, event) ~ {TERMS} + strata(id), d, cluster = id)"
    if case.tool != "fixest":
        return None
    formula = f"y ~ {TERMS} | id" + " + period" * ("periods" in case.variant)
    calls = {"linear": "feols(", "poisson": "fepois("}
    call = calls.get(case.method, f"feglm(family = binomial('{case.method}'), ")
    return "fixest", f"{call}{formula}, d, cluster = ~id, nthreads = 2, notes = FALSE)"
