"""From a file in `results/` to a Markdown table."""

from collections.abc import Iterable, Sequence

import pandas as pd

from benchmarks.common import RESULTS


def read(name: str) -> pd.DataFrame:
    labels = ("model", "variant", "missing")
    table = pd.read_csv(RESULTS / f"{name}.csv", dtype=dict.fromkeys(labels, object))
    return table.fillna({label: "" for label in labels if label in table})


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        return f"{value:.3f}".replace("-", "−") if isinstance(value, float) else str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)


def columns(table: pd.DataFrame, *names: str) -> str:
    header = [
        {"sd": "SD", "rmse": "RMSE", "estimator": "method"}.get(n, n.replace("_", " "))
        for n in names
    ]
    return markdown(header, table[list(names)].itertuples(index=False))
