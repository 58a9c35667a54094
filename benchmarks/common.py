"""What the study scripts share."""

import argparse
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from panelmpl.simulation import run_study

RESULTS = Path(__file__).parent / "results"
# A cell: its labels, its generator, its estimators, the true values and its sample count.
Cell = tuple[dict[str, Any], Any, dict[str, Any], dict[str, Any], int]


def indicator(happened: float) -> list[float]:
    """Return an estimate and error whose bias, against a true 0, is how often it happened."""
    return [float(happened), 0.0]


def intervals(
    results: Any, names: Iterable[str], others: Mapping[str, Any] = {}, **shares: float
) -> pd.DataFrame:
    """Return some of a fit's intervals, any `others`, and `shares` as in `indicator`."""
    if not results.converged:
        raise RuntimeError("The fit did not converge")
    ends = results.conf_int()
    rows = {name: [results.params[name], results.bse[name], *ends.loc[name]] for name in names}
    rows |= {name: list(row) for name, row in others.items()}
    rows |= {name: [*indicator(share), 0.0, 0.0] for name, share in shares.items()}
    return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "std_err", "lower", "upper"])


def with_share(results: Any, name: str, phrase: str) -> pd.DataFrame:
    """Add whether the summary has a phrase, as a parameter whose bias is then its share."""
    found = phrase in results.summary().extra_txt
    rows = [[results.params[name], results.bse[name]], indicator(found)]
    return pd.DataFrame(rows, [name, "share"], ["estimate", "std_err"])


def study_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    parser.add_argument("--seed", type=int, default=0, help="publish from one that is new")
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
    """Run one cell of a study, with a stream of its own, and resume it if it was begun."""
    print(name, flush=True)
    table = run_study(
        generator,
        estimators,
        truth,
        nrep=nrep,
        rng=zlib.crc32(name.encode(), settings.seed),
        n_jobs=settings.jobs,
        checkpoint=settings.checkpoints / f"{name}.{settings.seed}.jsonl",
    )
    return table.reset_index()


def save(tables: list[pd.DataFrame], name: str, seed: int) -> None:
    table = pd.concat(tables).assign(seed=seed)
    table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.4g")


def run_studies(studies: Sequence[Callable[[], Iterator[Cell]]], description: str | None) -> None:
    """Run the studies named on the command line, or all, and save each under its name."""
    by_name, parser = {study.__name__: study for study in studies}, study_parser(description)
    parser.add_argument("studies", nargs="*", default=list(by_name), help=", ".join(by_name))
    parser.add_argument("--only", default="", help="print the cells with this in their names")
    settings = parser.parse_args()
    for study in settings.studies:
        tables = []
        for labels, *cell in by_name[study]():
            name = "_".join([study, *(str(v) for v in labels.values() if not isinstance(v, float))])
            if settings.only in name:
                table = run_cell(name, *cell, settings)
                tables.append(pd.concat([pd.DataFrame(labels, table.index), table], axis=1))
        # A file is one whole run. Repeating only the cells that missed would flatter it.
        if settings.only:
            print(*(table.to_string(index=False) for table in tables), sep="\n")
        else:
            save(tables, study, settings.seed)
