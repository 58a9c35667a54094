"""Fit Dask DataFrames: time fifty million rows, and set each model beside its fit in memory."""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import pandas as pd
from distributed import Client, LocalCluster

from benchmarks.common import RESULTS
from benchmarks.speed import inputs
from benchmarks.speed.cases import HUGE, LARGE, ON_DASK, Case
from benchmarks.speed.fits import data_for, fitter

_BLOCKS = 5
# Enough for two parts.
_COMPARED_CLUSTERS = 120_000


def _write(folder: Path) -> None:
    """Each file has one period of a block of clusters, so every cluster is in ten files."""
    for block in range(_BLOCKS):
        data = inputs.panel(HUGE, "PanelLogit", "", seed=block)
        data["id"] += block * HUGE
        for period, rows in data.groupby("period"):
            rows.to_parquet(folder / f"{block}-{period}.parquet", index=False)


def _timed(data: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    results = fitter(Case("PanelLogit", "default", LARGE))(data)
    return time.perf_counter() - start, results


def dask_speed() -> Iterator[dict[str, Any]]:
    for count, runs in [(LARGE, 5), (HUGE, 2)]:
        data = data_for(Case("PanelLogit", "default", count))
        seconds = min(_timed(data)[0] for _ in range(runs))
        yield {"where": "a sorted frame in memory", "rows": len(data), "seconds": seconds}
    del data
    settings = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "4GB"}
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder))
        start = time.perf_counter()
        _timed(pd.concat(map(pd.read_parquet, sorted(Path(folder).glob("0-*"))), ignore_index=True))
        seconds = time.perf_counter() - start
        yield {
            "where": "ten of the files, in memory",
            "rows": HUGE * inputs.SIZE,
            "seconds": seconds,
        }
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, **settings)
        with cluster, Client(cluster) as client:
            workers = client.scheduler_info()["workers"].keys()
            seconds, results = _timed(dd.read_parquet(folder))
            assert client.scheduler_info()["workers"].keys() == workers, "A worker was restarted."
    print(results.summary())
    yield {"where": "all fifty, on Dask", "rows": _BLOCKS * HUGE * inputs.SIZE, "seconds": seconds}


def dask_agreement() -> Iterator[dict[str, Any]]:
    for case in ON_DASK:
        data, fit = data_for(case._replace(N=_COMPARED_CLUSTERS)), fitter(case)
        shuffled = data.sample(frac=1, random_state=1).reset_index(drop=True)
        ours, whole = fit(dd.from_pandas(shuffled, 7)), fit(data)
        yield {
            "model": case.tool,
            "variant": case.variant,
            "method": ours.method,
            "gap": ((ours.params - whole.params) / whole.bse).abs().max(),
            "errors": (ours.bse / whole.bse - 1).abs().max(),
        }


if __name__ == "__main__":
    runs = {run.__name__: run for run in (dask_speed, dask_agreement)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", default=list(runs), help=", ".join(runs))
    for name in parser.parse_args().runs:
        table = pd.DataFrame(runs[name]())
        table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.4g")
        print(table)
