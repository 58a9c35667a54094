"""The one way in which text enters CSV, HTML and LaTeX, so that it stays text."""

import csv
import html
import io
import re
from collections.abc import Iterable

_HTML_RULE = "padding: 0; border-top: 1px solid"
_LATEX = str.maketrans(
    {c: f"\\{c}" for c in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)
# What a spreadsheet takes for a formula, unless it is a number with or without stars.
_FORMULA = re.compile(r"(?![-+]?([\d.]+(e[-+]?\d+)?|inf)\**$)\s*[-=+@]")


def csv_text(lines: Iterable[list[str]]) -> str:
    guarded = (["'" * bool(_FORMULA.match(cell)) + cell for cell in line] for line in lines)
    csv.writer(buffer := io.StringIO(), lineterminator="\n").writerows(guarded)
    return buffer.getvalue()


def latex_text(text: str) -> str:
    return text.translate(_LATEX)


def html_row(line: list[str], alignments: str, is_header: bool) -> str:
    cells = []
    for cell, side in zip(line, alignments, strict=True):
        tag = "th" if is_header or side == "l" else "td"
        style = f"text-align: {'left' if side == 'l' else 'right'}" if any(line) else _HTML_RULE
        cells.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"


def without_mathematics(markup: str) -> str:
    """Keep a notebook from reading "$10k-$20k" as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{markup}\n</div>'
