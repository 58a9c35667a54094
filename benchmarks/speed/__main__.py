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
from importlib.util import find_spec

import pandas as pd

from benchmarks import peers
from benchmarks.common import RESULTS
from benchmarks.speed.cases import ALL, SMALL, Case
from benchmarks.speed.fits import call_in_r, data_for, timed_call
from benchmarks.speed.memory import peak_megabytes

# Short cases are repeated for about this long.
_SECONDS, _MOST_RUNS = 3.0, 7


def _seconds_in_r(package: str, call: str, path: str) -> float:
    script = f"""
    suppressMessages(library({package})); d <- read.csv('{path}', colClasses = 'numeric')
    times <- c()
    while (sum(times) < {_SECONDS} && length(times) < {_MOST_RUNS})
      times <- c(times, system.time(vcov({call}))[['elapsed']])
    cat(min(times))
    """
    return float(subprocess.check_output(["Rscript", "-e", script]))


def measure_here(case: Case) -> list[float]:
    """Return the least time in seconds, and the process's peak memory in MB."""
    data, times = data_for(case), []
    if in_r := call_in_r(case):
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            data.to_csv(file.name, index=False, float_format="%.10g")
            return [_seconds_in_r(*in_r, file.name), peak_megabytes(resource.RUSAGE_CHILDREN)]
    warnings.simplefilter("ignore")
    timed_call(case, data_for(case._replace(N=SMALL)))()  # Imports and compilation.
    while sum(times) < _SECONDS and len(times) < _MOST_RUNS:
        # Results keep what they have found, so each run has new ones.
        call, start = timed_call(case, data), time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return [min(times), peak_megabytes(resource.RUSAGE_SELF)]


def _lacking(case: Case) -> str | None:
    if (in_r := call_in_r(case)) and not peers.has_r(in_r[0]):
        return f"R with {in_r[0]}"
    return case.tool if case.tool == "pyfixest" and not find_spec(case.tool) else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="print the cases that hold one of these words")
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    settings = parser.parse_args()
    if settings.case:
        print(json.dumps(measure_here(Case(*settings.case))))
        return
    rows = []
    for case in ALL:
        if settings.only and not any(word in str(case) for word in settings.only):
            continue
        if lacking := _lacking(case):
            print(f"Skipping {case.tool}: install {lacking} to time it.")
            continue
        command = [sys.executable, "-m", "benchmarks.speed", "--case", json.dumps(case)]
        measured = json.loads(subprocess.check_output(command).splitlines()[-1])
        print(*case, *(f"{value:.4g}" for value in measured), flush=True)
        rows.append([*case, *measured])
    # Times from different runs cannot be compared, so only a whole run is saved.
    if not settings.only:
        table = pd.DataFrame(rows, columns=[*Case._fields, "seconds", "peak_mb"])
        table.to_csv(RESULTS / "speed.csv", index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
