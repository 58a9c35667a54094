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

import pandas as pd

from benchmarks import peers
from benchmarks.common import RESULTS
from benchmarks.report.markdown import read
from benchmarks.speed.cases import ALL, COMPARED, DEFAULT_CALLS, SMALL, Case
from benchmarks.speed.fits import BINARY, data_for, fitter
from benchmarks.speed.memory import peak_megabytes

IN_R = {
    "clogit": ("survival", f"clogit({BINARY} + strata(id), d)"),
    "coxph": ("survival", "coxph(Surv(time, event) ~ x1 + x2 + strata(id), d)"),
    "glmer": ("lme4", f"glmer({BINARY} + (1 | id), d, binomial)"),
}
# Short cases are repeated for about this long.
_SECONDS, _MOST_RUNS = 3.0, 7
# A shared machine's speed drifts, so cases that are compared take turns, unless they are very long.
_ROUNDS, _VERY_LONG = 3, 60


def _timer_in_r(case: Case, path: str) -> Callable[[], float]:
    package, call = IN_R[case.tool]
    timing = f"system.time(vcov({call}))[['elapsed']]"
    script = f"suppressMessages(library({package})); d <- read.csv('{path}'); t <- {timing}"
    # A short fit is run again, since the first one loads code.
    script += f"; cat(if (t < {_SECONDS}) min(replicate(3, {timing})) else t)"
    return lambda: float(subprocess.check_output(["Rscript", "-e", script]))


def measure_here(case: Case) -> list[float]:
    """Return the least time in seconds, and the process's peak memory in MB."""
    data = data_for(case)
    if case.tool in IN_R:
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            data.to_csv(file.name, index=False)
            return [_timer_in_r(case, file.name)(), peak_megabytes(resource.RUSAGE_CHILDREN)]
    fit, times = fitter(case), []
    warnings.simplefilter("ignore")
    warm_up = case._replace(N=SMALL, variant=case.variant.replace("uneven", ""))
    fit(data_for(warm_up))  # Imports and compilation.
    if case in (own for own, _ in DEFAULT_CALLS):
        warnings.simplefilter("error")
    while sum(times) < _SECONDS and len(times) < _MOST_RUNS:
        start = time.perf_counter()
        fit(data)
        times.append(time.perf_counter() - start)
    return [min(times), peak_megabytes(resource.RUSAGE_SELF)]


def _lacking(tool: str) -> str | None:
    if tool in IN_R and not peers.has_r(IN_R[tool][0]):
        return f"R with {IN_R[tool][0]}"
    return tool if tool == "pyfixest" and not find_spec(tool) else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="time only the cases that hold one of these words")
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    settings = parser.parse_args()
    if settings.case:
        print(json.dumps(measure_here(Case(*settings.case))))
        return
    earlier = {Case(*row[:4]): row[4:] for row in read("speed").values.tolist() if settings.only}
    rows: dict[Case, list[float]] = {}
    for case in ALL + COMPARED * (_ROUNDS - 1):
        is_wanted = not settings.only or any(word in str(case) for word in settings.only)
        if not is_wanted or rows.get(case, [0])[0] > _VERY_LONG:
            continue
        if lacking := _lacking(case.tool):
            print(f"Skipping {case.tool}: install {lacking} to time it.")
            continue
        command = [sys.executable, "-m", "benchmarks.speed", "--case", json.dumps(case)]
        measured = json.loads(subprocess.check_output(command).splitlines()[-1])
        print(*case, *(f"{value:.4g}" for value in measured), flush=True)
        rows[case] = min(measured, rows.get(case, measured))
    rows = earlier | rows
    table = [[*case, *rows[case]] for case in ALL if case in rows]
    pd.DataFrame(table, columns=[*Case._fields, "seconds", "peak_mb"]).to_csv(
        RESULTS / "speed.csv", index=False, float_format="%.4g"
    )


if __name__ == "__main__":
    main()
