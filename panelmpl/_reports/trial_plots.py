"""Figures about missed visits: who missed them, and what hangs on the responses not seen."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelmpl._inference.analysis import Analysis
from panelmpl._inference.attendance import Visit, attendance
from panelmpl._input.arguments import choice
from panelmpl._reports.plots import as_written, figure_and_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VISITS = {
    Visit.ATTENDED: ("#4477aa", "Attended"),
    Visit.MISSED: ("#ee8833", "Missed, seen later"),
    Visit.NEVER_SEEN_AGAIN: ("#dddddd", "Not seen again"),
}
_MOST_LABELLED_CELLS = 9


def plot_missing(analysis: Analysis, by: Any, ax: Any) -> Figure:
    visits, groups = attendance(analysis.setup, by)
    figure, axes = figure_and_axes(ax, len(groups))
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    colours = ListedColormap([colour for colour, _ in _VISITS.values()])
    for (name, kinds), panel in zip(groups.items(), axes, strict=True):
        extent = -0.5, len(visits) - 0.5, len(kinds), 0
        panel.imshow(
            kinds, colours, vmin=0, vmax=2, aspect="auto", interpolation="nearest", extent=extent
        )
        completed = np.sum(kinds[:, -1] == Visit.ATTENDED)
        panel.set_xticks(range(len(visits)), visits)
        panel.set(
            title=f"{name}: {completed} of {len(kinds)} completed",
            xlabel="Visit",
            ylabel="Subjects",
        )
    keys = [Patch(color=colour, label=label) for colour, label in _VISITS.values()]
    if ax is None:
        figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    else:
        axes[-1].legend(handles=keys, fontsize="small")
    return as_written(figure, axes)


def plot_sensitivity(table: pd.DataFrame, names: Any, ax: Any) -> Figure:
    terms = list(table["term"].unique())
    names = (
        terms if names is None else [choice("name", str(n), terms) for n in np.atleast_1d(names)]
    )
    held = [column for column in table if column.startswith("gamma2")]
    parts = [(name, table[table["term"] == name]) for name in names]
    # A map has two axes, so the values of any further groups get panels of their own.
    for column in held[2:]:
        parts = [
            (f"{title}, {_symbol(column, table)} = {_number(value)}", part)
            for title, rows in parts
            for value, part in rows.groupby(column)
        ]
    figure, axes = figure_and_axes(ax, len(parts), (5.6, 4.8) if held[1:] else (4.4, 3.8))
    for (title, rows), panel in zip(parts, axes, strict=True):
        if held[1:]:
            _heat_map(panel, rows, *held[:2])
            panel.set(xlabel=_symbol(held[0], table), ylabel=_symbol(held[1], table))
            panel.set_title(f"{title}\np-values, bold where significant", fontsize="medium")
        else:
            _intervals(panel, rows, held[0])
            panel.set(xlabel="Log odds ratio of being missing, 1 against 0", ylabel=title)
    return as_written(figure, axes)


def _intervals(panel: Any, rows: pd.DataFrame, held: str) -> None:
    rows, values = rows.sort_values(held), np.unique(rows[held])
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    gap = max(np.ptp(finite) / 4, 1.0)
    ends = finite[0] - gap, finite[-1] + gap
    ticks = np.concatenate([finite[:: len(finite) // 10 + 1], values[np.isinf(values)]])
    reach = [rows["estimate"] - rows["lower"], rows["upper"] - rows["estimate"]]
    panel.axhline(0, color="0.6", linewidth=0.8)
    panel.errorbar(rows[held].clip(*ends), rows["estimate"], reach, fmt="o", capsize=3)
    panel.set_xticks(np.clip(ticks, *ends), [_number(tick) for tick in ticks])


def _heat_map(panel: Any, rows: pd.DataFrame, across: str, up: str) -> None:
    """Colour the estimates, and draw a line between cells whose verdicts differ."""
    grid = rows.drop_duplicates([across, up]).pivot(index=up, columns=across)
    estimate, pvalue, lower, upper = (
        grid[name].to_numpy(float) for name in ("estimate", "pvalue", "lower", "upper")
    )
    verdict = 1 * (lower > 0) - 1 * (upper < 0)
    reach = 1.3 * np.abs(estimate).max(initial=1e-300, where=np.isfinite(estimate))
    image = panel.imshow(estimate, "RdBu_r", vmin=-reach, vmax=reach, origin="lower", aspect="auto")
    panel.figure.colorbar(image, ax=panel, label="Estimate")
    line = {"colors": "black", "linewidth": 2.5, "capstyle": "projecting"}
    i, j = np.nonzero(np.diff(verdict, axis=0))
    panel.hlines(i + 0.5, j - 0.5, j + 0.5, **line)
    i, j = np.nonzero(np.diff(verdict, axis=1))
    panel.vlines(j + 0.5, i - 0.5, i + 0.5, **line)
    for (i, j), p in np.ndenumerate(pvalue if len(pvalue) <= _MOST_LABELLED_CELLS else []):
        text = "" if np.isnan(p) else "<.001" if p < 0.001 else f"{p:.3f}".lstrip("0")
        colour = "white" if abs(estimate[i, j]) > 0.6 * reach else "black"
        weight = "bold" if verdict[i, j] else "normal"
        panel.text(j, i, text, ha="center", va="center", size=8, color=colour, weight=weight)
    step = len(grid.index) // 12 + 1
    for axis, values in ((panel.xaxis, grid["estimate"].columns), (panel.yaxis, grid.index)):
        axis.set_ticks(range(0, len(values), step), [_number(value) for value in values[::step]])


def _symbol(column: str, table: pd.DataFrame) -> str:
    return f"γ₂ for {table.attrs.get('by') or 'group'} = {column.removeprefix('gamma2_')}"


def _number(value: float) -> str:
    return f"{value:g}".replace("inf", "∞")
