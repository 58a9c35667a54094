"""Reports as text, HTML and LaTeX, in which labels always stay text."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_LATEX = str.maketrans(
    {c: f"\\{c}" for c in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)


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
        return "l" + "r" * (len(self.header) - 1) if self.header else "lrlr"


def number(value: float, digits: int = 4) -> str:
    """Show a number in a few characters, without ever rounding it away to zero."""
    if np.isnan(value):
        return ""
    if value == 0 or np.isinf(value) or 10.0 ** (1 - digits) <= abs(value) < 1e5:
        return f"{value:.{digits}f}"
    return f"{value:#.2g}" if 1e-4 <= abs(value) < 1 else f"{value:.2e}"


def coefficient_table(
    caption: str,
    frame: pd.DataFrame,
    alpha: float,
    first: str = "coef",
    float_format: str | None = None,
) -> Table:
    """Format estimates, errors, z, p, interval ends and, if given, Monte Carlo errors."""
    header = [
        caption,
        first,
        "std err",
        "z",
        "P>|z|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
        "MC err",
    ]
    rows = []
    for name, (estimate, error, z, p, *rest) in zip(
        frame.index, frame.to_numpy(float), strict=True
    ):
        test = ["", ""] if np.isnan(z) else [f"{z:.3f}", f"{p:.3f}"]
        ends, simulation = (
            [number(end, 3) for end in rest[:2]],
            [f"{e:.1e}" if e > 0 else number(e, 0) for e in rest[2:]],
        )
        rows.append(
            [str(name), number(estimate) or "nan", number(error), *test, *ends, *simulation]
        )
    if float_format is not None:
        for row, values in zip(rows, frame.to_numpy(float), strict=True):
            row[1:] = ["" if np.isnan(value) else float_format % value for value in values]
    return Table(header[: frame.shape[1] + 1], rows)


class Report(summary.Summary):
    """A statsmodels summary: a title, facts in two columns, tables and notes."""

    def __init__(
        self, title: str, facts: Sequence[tuple[str, str]], tables: list[Table], notes: list[str]
    ) -> None:
        super().__init__()
        half = (len(facts) + 1) // 2
        cells = [[f"{label}:", value] for label, value in facts] + [["", ""]]
        top = [Table([], [cells[k] + cells[half + k] for k in range(half)])] if facts else []
        self.title, self._parts = title, top + tables
        self.tables = [SimpleTable(part.rows, part.header or None) for part in self._parts]
        self.extra_txt = "\n".join(notes)

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes below the tables."""
        self.extra_txt = "\n".join([*self.extra_txt.splitlines(), *etext])

    def as_text(self) -> str:
        """Return the report as plain text."""
        body = [line for part in self._parts if part.header for line in part.lines]
        own = [_widths(body if part.header else part.lines) for part in self._parts]
        total = max(_WIDTH, *(sum(widths) + 2 * (len(widths) - 1) for widths in own))
        text = [self.title.center(total).rstrip(), "=" * total]
        for part, widths in zip(self._parts, own, strict=True):
            spare = total - sum(widths) - 2 * (len(widths) - 1)
            widths[0] += spare if part.header else spare - spare // 2
            widths[2] += 0 if part.header else spare // 2
            lines = [_aligned(line, widths, part.alignments) for line in part.lines]
            text += [lines[0], "-" * total, *lines[1:]] if part.header else lines
            text.append("=" * total)
        for k, note in enumerate(self.extra_txt.splitlines(), start=1):
            text += textwrap.wrap(
                f"[{k}] {note}", total, subsequent_indent="    ", break_on_hyphens=False
            )
        return "\n".join(text)

    def as_html(self) -> str:
        """Return the report as HTML."""
        text = []
        for part in self._parts:
            text.append('<table class="simpletable">')
            if part is self._parts[0]:
                text.append(f"<caption>{html.escape(self.title)}</caption>")
            for line in part.lines:
                tags = [
                    "th" if line is part.header or side == "l" else "td" for side in part.alignments
                ]
                cells = (
                    f"<{tag}>{html.escape(cell)}</{tag}>"
                    for tag, cell in zip(tags, line, strict=True)
                )
                text.append(f"<tr>{''.join(cells)}</tr>")
            text.append("</table>")
        return "\n".join(
            text + [f"<p>{html.escape(note)}</p>" for note in self.extra_txt.splitlines()]
        )

    def as_latex(self) -> str:
        """Return the report as LaTeX; it needs the booktabs package."""
        text = [r"\begin{center}", rf"\textbf{{{self.title.translate(_LATEX)}}}", ""]
        for part in self._parts:
            lines = [
                " & ".join(cell.translate(_LATEX) for cell in line) + r" \\" for line in part.lines
            ]
            lines = [lines[0], r"\midrule", *lines[1:]] if part.header else lines
            text += [rf"\begin{{tabular}}{{{part.alignments}}}", r"\toprule", *lines]
            text += [r"\bottomrule", r"\end{tabular}", ""]
        notes = [note.translate(_LATEX) + r"\par" for note in self.extra_txt.splitlines()]
        return "\n".join([*text, r"\end{center}", *notes])


class FrameReport(summary2.Summary):
    """The same report in the form of `summary2`, whose tables are data frames."""

    def __init__(self, report: Report, frames: list[pd.DataFrame]) -> None:
        super().__init__()
        self.title, self.extra_txt, self._report = (
            report.title,
            report.extra_txt.splitlines(),
            report,
        )
        self.add_df(pd.DataFrame(report.tables[0].data), index=False, header=False)
        for frame in frames:
            self.add_df(frame)

    def _current(self) -> Report:
        self._report.title, self._report.extra_txt = self.title, "\n".join(self.extra_txt)
        return self._report

    def as_text(self) -> str:
        """Return the report as plain text."""
        return self._current().as_text()

    def as_html(self) -> str:
        """Return the report as HTML."""
        return self._current().as_html()

    def as_latex(self, label: str = "") -> str:
        """Return the report as LaTeX, with a `label` if one is given."""
        return self._current().as_latex() + (f"\n\\label{{{label}}}" if label else "")


def _widths(lines: list[list[str]]) -> list[int]:
    return [max(map(len, column)) for column in zip(*lines, strict=True)]


def _aligned(line: list[str], widths: list[int], alignments: str) -> str:
    cells = zip(line, widths, alignments, strict=True)
    return "  ".join(
        cell.ljust(w) if side == "l" else cell.rjust(w) for cell, w, side in cells
    ).rstrip()
