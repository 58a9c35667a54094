"""Time an event study of 30 cohorts, 40 periods and a million rows, beside fixest's `sunab`.

fixest is timed if `Rscript` is on the path. One copy of its dummies takes 9 GB at that size, so the
two are compared on a tenth of the rows.
"""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

import panelmpl
from benchmarks.common import RESULTS
from benchmarks.speed.memory import peak_megabytes

_PERIODS, _COHORTS = 40, 30
_IN_R = """
suppressMessages(library(fixest)); setFixest_nthreads(2)
d <- read.csv(commandArgs(TRUE)[1]); d$first[is.na(d$first)] <- 10000
seconds <- system.time(
  b <- coef(feols(y ~ x + sunab(first, t) | id + t, d, cluster = ~id))
)[["elapsed"]]
cat(seconds, b[["t::0"]])
"""


def panel(n_rows: int) -> pd.DataFrame:
    rng, (ids, t) = np.random.default_rng(43), np.divmod(np.arange(n_rows), _PERIODS)
    starts = np.append(6 + np.arange(_COHORTS), [np.nan] * 10)
    first, x = starts[ids % len(starts)], rng.normal(size=n_rows)
    effect = np.where(t >= first, 0.1 * (t - first) + first / 20, 0.0)
    y = x + effect + np.sin(t) + np.cos(ids) + rng.normal(size=n_rows)
    return pd.DataFrame({"id": ids, "t": t, "first": first, "x": x, "y": y})


def measure(tool: str, n_rows: int) -> list[float]:
    """Return the seconds, the peak megabytes and the first effect."""
    data = panel(n_rows)
    if tool == "sunab":
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            data.to_csv(file.name, index=False)
            printed = subprocess.check_output(["Rscript", "-e", _IN_R, file.name], text=True)
        seconds, effect = map(float, printed.split())
        return [seconds, peak_megabytes(resource.RUSAGE_CHILDREN), effect]
    start, term = time.perf_counter(), f"{tool}(first)"
    model = panelmpl.PanelNormal.from_formula(f"y ~ x + {term}", data, "id", time="t", absorb="t")
    effect = model.fit().params[term + "[T.0]" * (tool == "event")]
    return [time.perf_counter() - start, peak_megabytes(resource.RUSAGE_SELF), effect]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", nargs=2, help="measure one tool and size in this process")
    if case := parser.parse_args().case:
        print(json.dumps(measure(case[0], int(case[1]))))
        sys.exit()
    cases = [("event", 10**6), ("att", 10**6), ("event", 10**5)]
    cases += [("sunab", 10**5)] * bool(shutil.which("Rscript"))
    command = [sys.executable, "-m", "benchmarks.speed.staggered", "--case"]
    rows = [
        [*own, *json.loads(subprocess.check_output([*command, *map(str, own)]))] for own in cases
    ]
    table = pd.DataFrame(rows, columns=["tool", "rows", "seconds", "megabytes", "estimate"])
    table.to_csv(RESULTS / "staggered_speed.csv", index=False, float_format="%.6g")
    print(table)
