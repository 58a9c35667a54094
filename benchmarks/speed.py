"""Time panelmpl and its peers on the same data, from formula to standard errors.

Each case runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import pandas as pd
import statsmodels.api as sm
from statsmodels.discrete.conditional_models import ConditionalLogit

import panelmpl
from benchmarks import peers, speed_data
from benchmarks.common import RESULTS

LARGE, SMALL = 100_000, 250
BINARY, SURVIVAL = "y ~ " + " + ".join(speed_data.COVARIATES), "time ~ x1 + x2"
IN_R = {
    "clogit": f"clogit({BINARY} + strata(id), d)",
    "coxph": "coxph(Surv(time, event) ~ x1 + x2 + strata(id), d)",
}
# A case is a tool, its method, the number of clusters, and a variant of the data or model.
CASES = [
    ("pyfixest", "feglm", LARGE, ""),
    *(("PanelLogit", method, LARGE, "") for method in ("mpl", "conditional")),
    ("clogit", "exact", LARGE, ""),
    *(("PanelLogitMNAR", method, LARGE, "") for method in ("mpl", "mcmpl")),
    ("coxph", "efron", LARGE, ""),
    *(("StratWeibull", method, LARGE, "") for method in ("mpl", "mcmpl")),
    ("ConditionalLogit", "bfgs", SMALL, ""),
    *((model, "mcmpl", SMALL, "") for model in ("PanelLogit", "PanelLogitMNAR", "StratWeibull")),
    ("PHReg", "breslow", SMALL, ""),
]
RUN_ONCE = [
    *((model, "mpl", LARGE, "") for model in ("PanelProbit", "PanelProbitMNAR")),
    ("PanelLogitMNAR", "conditional", LARGE, ""),
    *(
        (model, "mpl", LARGE // 10, "")
        for model in ("StratLogLogistic", "StratLogNormal", "StratGamma")
    ),
    *(
        (model, "mpl", LARGE, "")
        for model in ("DynamicPanelLogit", "DynamicPanelProbit", "PanelAR1")
    ),
    ("StratLogLogistic", "mcmpl", LARGE // 10, ""),
    ("PanelLogitDropout", "orthogonal", 1000, ""),
    ("PanelLogitDropout", "orthogonal", 1000, "informative"),
    ("PanelLogit", "orthogonal", SMALL, ""),
    ("PanelLogit", "orthogonal", LARGE // 10, "R=100"),
    ("PanelLogit", "integrated", LARGE // 10, ""),
    ("PanelLogitMNAR", "mcmpl", SMALL, "intercept"),
    ("PanelLogit", "mpl", LARGE, "C(year)"),
    ("PanelLogit", "mcmpl", LARGE, ""),
    ("PanelLogit", "mcmpl", LARGE, "R=2000"),
    *((model, "mcmpl", LARGE, "uneven") for model in ("PanelLogit", "StratWeibull")),
    ("PanelLogit", "conditional", LARGE, "uneven"),
    *((model, "mpl", 10 * LARGE, "") for model in ("PanelLogit", "PanelLogitMNAR", "StratWeibull")),
]


def data_for(tool: str, n_clusters: int, variant: str) -> pd.DataFrame:
    if tool.endswith("Dropout"):
        return speed_data.trial(n_clusters)
    if tool.startswith("Strat") or tool in ("coxph", "PHReg"):
        return speed_data.survival(n_clusters, variant == "uneven")
    return speed_data.binary(n_clusters, "MNAR" in tool, variant == "uneven")


def fitter(tool: str, method: str, variant: str) -> Callable[[pd.DataFrame], Any]:
    if tool == "pyfixest":
        import pyfixest

        return lambda d: pyfixest.feglm(f"{BINARY} | id", d, family="logit", vcov="iid").se()
    if tool == "ConditionalLogit":
        return lambda d: ConditionalLogit.from_formula(f"{BINARY} - 1", d, groups="id").fit().bse
    if tool == "PHReg":
        return lambda d: sm.PHReg.from_formula(SURVIVAL, d, status="event", strata="id").fit().bse
    formula, options = BINARY + " + C(year)" * (variant == "C(year)"), {}
    if tool.startswith("Strat"):
        formula, options = SURVIVAL, {"status": "event"}
    elif tool.startswith("Dynamic") or tool == "PanelAR1":
        formula = formula.replace("y ~", "level ~") if tool == "PanelAR1" else formula
        options = {"time": "period"}
    elif tool.endswith("Dropout"):
        formula = "y ~ visit + visit:treated + visit:age"
        options = {"time": "visit", "informative": variant == "informative"}
    elif variant == "intercept":
        options = {"missing_formula": "x"}
    model, samples = getattr(panelmpl, tool), int(variant[2:]) if "R=" in variant else 500
    return lambda d: model.from_formula(formula, d, "id", **options).fit(method, samples).bse


def measure_here(
    tool: str, method: str, n_clusters: int, variant: str, repeats: int
) -> list[float]:
    """Return the least time in seconds, and the process's peak memory in MB."""
    warnings.simplefilter("ignore")
    data, times = data_for(tool, n_clusters, variant), []
    if tool in IN_R:
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            data.to_csv(file.name, index=False)
            timing = f"replicate({repeats}, system.time(vcov({IN_R[tool]}))[['elapsed']])"
            script = f"library(survival); d <- read.csv('{file.name}'); cat(min({timing}))"
            seconds = float(subprocess.check_output(["Rscript", "-e", script]))
        return [seconds, _megabytes(resource.RUSAGE_CHILDREN)]
    fit = fitter(tool, method, variant)
    fit(data_for(tool, SMALL, variant.replace("uneven", "")))  # Imports and compilation.
    for _ in range(repeats):
        start = time.perf_counter()
        fit(data)
        times.append(time.perf_counter() - start)
    return [min(times), _megabytes(resource.RUSAGE_SELF)]


def _megabytes(who: int) -> float:
    return resource.getrusage(who).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    if case := parser.parse_args().case:
        print(json.dumps(measure_here(*case)))
        return
    rows = []
    for case in CASES + RUN_ONCE:
        tool, _, n_clusters, _ = case
        if (tool in IN_R and not peers.has_r()) or (tool == "pyfixest" and not find_spec(tool)):
            print(
                f"Skipping {tool}: install {'R with survival' if tool in IN_R else tool} to time "
                "it."
            )
            continue
        repeats = 1 if case in RUN_ONCE else 7 if n_clusters == SMALL else 2
        command = [sys.executable, "-m", "benchmarks.speed", "--case", json.dumps([*case, repeats])]
        rows.append([*case, *json.loads(subprocess.check_output(command).splitlines()[-1])])
        print(*rows[-1], flush=True)
    columns = ["tool", "method", "N", "variant", "seconds", "peak_mb"]
    pd.DataFrame(rows, columns=columns).to_csv(
        RESULTS / "speed.csv", index=False, float_format="%.4g"
    )


if __name__ == "__main__":
    main()
