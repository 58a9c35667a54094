"""From a file in `results/` to Markdown."""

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


def span(shares: pd.Series) -> str:
    """Return the least and the most, as in "92% to 98%"."""
    return " to ".join(dict.fromkeys(f"{share:.0%}" for share in (shares.min(), shares.max())))
