"""Tables as cells of text."""

import html
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable
from statsmodels.stats.contrast import ContrastResults

from panelmpl._reports.markup import csv_text, html_row, latex_text, without_mathematics


@dataclass(frozen=True)
class Table:
    """Cells of text. The first column holds labels, and `header` may be empty."""

    header: list[str]
    rows: list[list[str]]

    @property
    def lines(self) -> list[list[str]]:
        return [self.header, *self.rows] if self.header else self.rows

    @property
    def alignments(self) -> str:
        width = len(self.lines[0])
        return "l" + "r" * (width - 1) if self.header else ("lr" * width)[:width]

    @classmethod
    def of(cls, table: SimpleTable) -> "Table":
        width = max(map(len, table))
        lines = [[str(cell.data) for cell in row] + [""] * (width - len(row)) for row in table]
        return cls(lines[0], lines[1:]) if table[0][-1].datatype == "header" else cls([], lines)

    def as_simple_table(self) -> SimpleTable:
        return TextTable(self.rows, self.header or None)

    def as_html(self, caption: str = "") -> str:
        text = ['<table class="simpletable">']
        text += [f"<caption>{html.escape(caption)}</caption>"] * bool(caption)
        text += [html_row(line, self.alignments, line is self.header) for line in self.lines]
        return "\n".join([*text, "</table>"])

    def as_latex(self) -> str:
        lines = [
            " & ".join(map(latex_text, line)) + r" \\" if any(line) else r"\midrule"
            for line in self.lines
        ]
        lines = [lines[0], r"\midrule", *lines[1:]] if self.header else lines
        opening = rf"\begin{{tabular}}{{{self.alignments}}}"
        return "\n".join([opening, r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"])


class TextTable(SimpleTable):
    """A statsmodels table whose cells stay text in every form. The forms take no options."""

    def as_html(self, **options: Any) -> str:
        return without_mathematics(Table.of(self).as_html(self.title or ""))

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        table = Table.of(self).as_latex()
        return f"\\begin{{center}}\n{table}\n\\end{{center}}" if center else table

    def as_csv(self, **options: Any) -> str:
        return csv_text([[self.title]] * bool(self.title) + Table.of(self).lines)


class Contrasts(ContrastResults):
    """statsmodels' results of a test, with a summary whose labels stay text."""

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        if isinstance(table := super().summary(*args, **kwargs), SimpleTable):
            table.__class__ = TextTable
        return table


def number(value: float, digits: int = 4) -> str:
    """Show a number in a few characters, without ever rounding it away to zero."""
    if np.isnan(value):
        return ""
    if value == 0 or np.isinf(value) or 10.0 ** (1 - digits) <= abs(value) < 1e5:
        return f"{value:.{digits}f}"
    return f"{value:#.2g}" if 1e-4 <= abs(value) < 1 else f"{value:.2e}"


_EXTRAS = {
    "df": lambda df: f"{df:.1f}" if np.isfinite(df) else "",
    "MC err": lambda error: f"{error:.1e}" if error > 0 else number(error, 0),
}


def coefficient_table(
    caption: str,
    frame: pd.DataFrame,
    alpha: float,
    first: str = "coef",
    float_format: str | None = None,
) -> Table:
    """Format estimates, errors, z, p and interval ends, then any columns `df` and `MC err`."""
    letter, extras = "t" if "df" in frame else "z", list(frame.columns[6:])
    header = [caption, first, "std err", letter, f"P>|{letter}|"]
    header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", *extras]
    rows = []
    for name, (estimate, error, z, p, lower, upper, *rest) in zip(
        frame.index, frame.to_numpy(float), strict=True
    ):
        test = ["", ""] if np.isnan(z) else [f"{z:.3f}", f"{p:.3f}"]
        cells = [str(name), number(estimate) or "nan", number(error), *test]
        cells += [number(lower, 3), number(upper, 3)]
        rows.append(cells + [_EXTRAS[key](value) for key, value in zip(extras, rest, strict=True)])
    if float_format is not None:
        for row, values in zip(rows, frame.to_numpy(float), strict=True):
            row[1:] = ["" if np.isnan(value) else float_format % value for value in values]
    return Table(header, rows)
