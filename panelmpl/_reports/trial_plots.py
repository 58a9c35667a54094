"""Figures of a trial: its arms over time, its missed visits, and what hangs on those."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.attendance import Visit, attendance
from panelmpl._inference.means.table import MeanTable
from panelmpl._input.arguments import choice
from panelmpl._reports.plots import as_written, figure_and_axes, legend

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VISITS = {
    Visit.ATTENDED: ("#4477aa", "Attended"),
    Visit.MISSED: ("#ee8833", "Missed, seen later"),
    Visit.NEVER_SEEN_AGAIN: ("#dddddd", "Not seen again"),
}
_MOST_LABELLED_CELLS, _MOST_BARS = 9, 12


def plot_means(table: MeanTable, alpha: float, ax: Any) -> Figure:
    frame = table.frame(alpha)
    index, last = frame.index, frame.index.nlevels - 1
    has_panels = table.by_category and last > 0
    counts = [index.get_level_values(k).nunique() for k in range(last + 1 - has_panels)]
    across = last if table.in_time else max(reversed(range(len(counts))), key=counts.__getitem__)
    values = index.get_level_values(across)
    is_numeric = values.dtype.kind in "iuf" and (table.in_time or counts[across] > 2)
    codes, ticks = pd.factorize(values)
    places = ticks.to_numpy(float) if is_numeric else np.arange(len(ticks))
    panels = table.labels(range(last)) if has_panels else [""] * len(index)
    frame = frame.assign(x=places[codes], line=table.labels({across, *[last] * has_panels}))
    parts = frame.groupby(np.array(panels), sort=False)
    figure, axes = figure_and_axes(ax, len(parts), (4.4, 3.8) if has_panels else (6.4, 4.0))
    for (title, part), panel in zip(parts, axes, strict=True):
        if table.steps:
            panel.axhline(1.0 * table.is_ratio, color="0.6", linewidth=0.8)
        artists = _draw_means(panel, part, places, table.in_time and len(ticks) > _MOST_BARS)
        if not is_numeric:
            others = set(range(last + 1)) - {across}
            names = dict(zip(codes, table.labels(others), strict=True)).values()
            panel.set_xticks(places, [name.split(" = ", 1)[-1] for name in names])
            panel.set_xlim(-0.5, len(places) - 0.5)
        elif len(ticks) <= _MOST_BARS and not table.in_time:
            panel.set_xticks(places)
        ylabel = textwrap.fill(f"{table.title}, with {100 * (1 - alpha):g}% interval", 45)
        panel.set(title=title, xlabel=values.name or "", ylabel=ylabel)
        if panel is axes[0] and part["line"].any():
            legend(panel, artists)
    return as_written(figure, axes)


def _draw_means(panel: Any, cells: pd.DataFrame, places: Array, as_bands: bool) -> list[Any]:
    lines, artists = cells.groupby(cells["line"].to_numpy(), sort=False), []
    room = 0.25 * np.diff(places).min(initial=max(np.ptp(places), 1.0)) / len(lines)
    for k, (label, own) in enumerate(lines):
        x, estimate, lower, upper = (
            own[name].to_numpy() for name in ("x", "estimate", "lower", "upper")
        )
        if as_bands:
            artists += panel.plot(x, estimate, label=label)
            panel.fill_between(
                x, lower, upper, color=artists[-1].get_color(), alpha=0.15, linewidth=0
            )
        else:
            x, reach = x + room * (k - (len(lines) - 1) / 2), np.abs([lower, upper] - estimate)
            style = f"{'osD^vP'[k % 6]}{'-' * (len(x) > 2)}"
            artists.append(panel.errorbar(x, estimate, reach, fmt=style, capsize=3, label=label))
    return artists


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
    terms, null = list(table["term"].unique()), table.attrs.get("null", 0.0)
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
            _heat_map(panel, rows, null, *held[:2])
            panel.set(xlabel=_symbol(held[0], table), ylabel=_symbol(held[1], table))
            panel.set_title(f"{title}\np-values, bold where significant", fontsize="medium")
        else:
            _intervals(panel, rows, null, held[0])
            panel.set(xlabel="Log odds ratio of being missing, 1 against 0", ylabel=title)
    return as_written(figure, axes)


def _intervals(panel: Any, rows: pd.DataFrame, null: float, held: str) -> None:
    rows, values = rows.sort_values(held), np.unique(rows[held])
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    gap = max(np.ptp(finite) / 4, 1.0)
    ends = finite[0] - gap, finite[-1] + gap
    ticks = np.concatenate([finite[:: len(finite) // 10 + 1], values[np.isinf(values)]])
    reach = [rows["estimate"] - rows["lower"], rows["upper"] - rows["estimate"]]
    panel.axhline(null, color="0.6", linewidth=0.8)
    panel.errorbar(rows[held].clip(*ends), rows["estimate"], reach, fmt="o", capsize=3)
    panel.set_xticks(np.clip(ticks, *ends), [_number(tick) for tick in ticks])


def _heat_map(panel: Any, rows: pd.DataFrame, null: float, across: str, up: str) -> None:
    """Colour the estimates, and draw a line between cells whose verdicts differ."""
    grid = rows.drop_duplicates([across, up]).pivot(index=up, columns=across)
    estimate, pvalue, lower, upper = (
        grid[name].to_numpy(float) for name in ("estimate", "pvalue", "lower", "upper")
    )
    verdict = 1 * (lower > null) - 1 * (upper < null)
    reach = 1.3 * np.abs(estimate - null).max(initial=1e-300, where=np.isfinite(estimate))
    image = panel.imshow(
        estimate, "RdBu_r", vmin=null - reach, vmax=null + reach, origin="lower", aspect="auto"
    )
    panel.figure.colorbar(image, ax=panel, label="Estimate")
    line = {"colors": "black", "linewidth": 2.5, "capstyle": "projecting"}
    i, j = np.nonzero(np.diff(verdict, axis=0))
    panel.hlines(i + 0.5, j - 0.5, j + 0.5, **line)
    i, j = np.nonzero(np.diff(verdict, axis=1))
    panel.vlines(j + 0.5, i - 0.5, i + 0.5, **line)
    for (i, j), p in np.ndenumerate(pvalue if len(pvalue) <= _MOST_LABELLED_CELLS else []):
        text = "" if np.isnan(p) else "<.001" if p < 0.001 else f"{p:.3f}".lstrip("0")
        colour = "white" if abs(estimate[i, j] - null) > 0.6 * reach else "black"
        weight = "bold" if verdict[i, j] else "normal"
        panel.text(j, i, text, ha="center", va="center", size=8, color=colour, weight=weight)
    step = len(grid.index) // 12 + 1
    for axis, values in ((panel.xaxis, grid["estimate"].columns), (panel.yaxis, grid.index)):
        axis.set_ticks(range(0, len(values), step), [_number(value) for value in values[::step]])


def _symbol(column: str, table: pd.DataFrame) -> str:
    return f"γ₂ for {table.attrs.get('by') or 'group'} = {column.removeprefix('gamma2_')}"


def _number(value: float) -> str:
    return f"{value:g}".replace("inf", "∞")
