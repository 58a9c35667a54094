"""Reports as text, HTML and LaTeX, in which labels always stay text."""

import html
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, repeat
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from panelmpl._reports.markup import csv_text, latex_text, without_mathematics
from panelmpl._reports.tables import Table

_WIDTH = 78


class Displayed:
    """In a notebook or in IPython, this shows its summary."""

    def summary(self) -> Any:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(str(self.summary()))


class Report(summary.Summary):
    """A statsmodels summary: a title, facts in two columns, tables and notes.

    A row of empty cells is a rule across its table.
    """

    def __init__(
        self, title: str, facts: Sequence[tuple[str, str]], tables: list[Table], notes: list[str]
    ) -> None:
        super().__init__()
        half = (len(facts) + 1) // 2
        cells = [[f"{label}:", value] for label, value in facts] + [["", ""]]
        top = [Table([], [cells[k] + cells[half + k] for k in range(half)])] if facts else []
        self.tables = [part.as_simple_table() for part in top + tables]
        self.title, self.extra_txt = title, "\n".join(notes)

    @property
    def _parts(self) -> list[Table]:
        """Users edit `tables`, as in statsmodels, so every form is made from those."""
        return [Table.of(table) for table in self.tables if len(table)]

    @property
    def _heading(self) -> str:
        return str(next((table.title for table in self.tables[:1] if table.title), self.title))

    @property
    def _notes(self) -> list[str]:
        return str(self.extra_txt or "").splitlines()

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes below the tables."""
        self.extra_txt = "\n".join([*self._notes, *etext])

    def as_text(self) -> str:
        """Return the report as plain text."""
        parts = self._parts

        def widths_of(part: Table) -> list[int]:
            """Tables with headers and the same number of columns line up with each other."""
            alike = [other for other in parts if len(other.header) == len(part.header) > 0]
            return _widths([line for other in alike or [part] for line in other.lines])

        own = [widths_of(part) for part in parts]
        total = max([_WIDTH, *(sum(widths) + 2 * (len(widths) - 1) for widths in own)])
        text = [self._heading.center(total).rstrip()] * bool(self._heading) + ["=" * total]
        for part, widths in zip(parts, own, strict=True):
            spare = total - sum(widths) - 2 * (len(widths) - 1)
            second = spare // 2 if not part.header and len(widths) > 2 else 0
            widths[0] += spare - second
            widths[min(2, len(widths) - 1)] += second
            lines = [_aligned(line, widths, part.alignments) or "-" * total for line in part.lines]
            text += [lines[0], "-" * total, *lines[1:]] if part.header else lines
            text.append("=" * total)
        for k, note in enumerate(self._notes, start=1):
            text += textwrap.wrap(
                f"[{k}] {note}", total, subsequent_indent="    ", break_on_hyphens=False
            )
        return "\n".join(text)

    def as_html(self) -> str:
        """Return the report as HTML."""
        tables = [part.as_html(self._heading * (k == 0)) for k, part in enumerate(self._parts)]
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return without_mathematics("\n".join([*tables, *notes]))

    def as_latex(self) -> str:
        """Return the report as LaTeX; it needs the booktabs package."""
        text = [r"\begin{center}"]
        text += [rf"\textbf{{{latex_text(self._heading)}}}", ""] * bool(self._heading)
        text += [part.as_latex() + "\n" for part in self._parts]
        notes = [latex_text(note) + r"\par" for note in self._notes]
        return "\n".join([*text, r"\end{center}", *notes])

    def as_csv(self) -> str:
        """Return the report as CSV. A label that a spreadsheet would run gets a leading quote."""
        lines = [[self._heading]] * bool(self._heading)
        lines += [line for part in self._parts for line in part.lines]
        return csv_text(lines + [[note] for note in self._notes])


class FrameReport(summary2.Summary):
    """The same report in the form of `summary2`, whose tables are data frames."""

    def __init__(self, report: Report, coefficients: pd.DataFrame) -> None:
        super().__init__()
        self.title, self.extra_txt = report.title, report.extra_txt.splitlines()
        self.add_df(pd.DataFrame(report.tables[0].data), index=False, header=False)
        self.add_df(coefficients)
        self._original, self._formatted = coefficients.copy(), report.tables[1:]

    def _current(self) -> Report:
        report = Report(self.title or "", [], [], self.extra_txt)
        # A frame that was put straight into `tables` has no settings.
        settings: Iterable[Mapping[str, Any]] = chain(self.settings, repeat({}))
        for frame, own in zip(self.tables, settings, strict=False):
            is_original = frame.equals(self._original)
            report.tables += self._formatted if is_original else [_from_frame(frame, own)]
        return report

    def as_text(self) -> str:
        """Return the report as plain text."""
        return self._current().as_text()

    def as_html(self) -> str:
        """Return the report as HTML."""
        return self._current().as_html()

    def as_latex(self, label: str = "") -> str:
        """Return the report as LaTeX, with a `label` if one is given."""
        return self._current().as_latex() + (f"\n\\label{{{label}}}" if label else "")


def _from_frame(frame: pd.DataFrame, settings: Mapping[str, Any]) -> SimpleTable:
    def shown(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return "" if np.isnan(value) else str(settings.get("float_format", "%.4f") % value)

    labelled = bool(settings.get("index", True))
    rows = [[shown(value) for value in row] for row in frame.itertuples(index=labelled)]
    header = [""] * labelled + [str(name) for name in frame.columns]
    return Table(header if settings.get("header", True) else [], rows).as_simple_table()


def _widths(lines: list[list[str]]) -> list[int]:
    return [max(map(len, column)) for column in zip(*lines, strict=True)]


def _aligned(line: list[str], widths: list[int], alignments: str) -> str:
    cells = zip(line, widths, alignments, strict=True)
    return "  ".join(
        cell.ljust(w) if side == "l" else cell.rjust(w) for cell, w, side in cells
    ).rstrip()
