"""What the study scripts share."""

import argparse
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from panelmpl.simulation import run_study

RESULTS = Path(__file__).parent / "results"


def study_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    parser.add_argument("--checkpoints", type=Path, default=Path(".checkpoints"))
    return parser


def run_cell(
    name: str,
    generator: Callable[..., Any],
    estimators: Mapping[str, Callable[..., Any]],
    truth: Mapping[str, Any] | None,
    nrep: int,
    settings: argparse.Namespace,
) -> pd.DataFrame:
    """Run one cell of a study, seeded by its name, and resume it if it was begun."""
    print(name, flush=True)
    table = run_study(
        generator,
        estimators,
        truth,
        nrep=nrep,
        rng=zlib.crc32(name.encode()),
        n_jobs=settings.jobs,
        checkpoint=settings.checkpoints / f"{name}.jsonl",
    )
    return table.reset_index()


def save(tables: list[pd.DataFrame], name: str) -> None:
    pd.concat(tables).to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.4g")
