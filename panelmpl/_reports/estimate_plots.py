"""Figures of estimates with their intervals: forest plots and event studies."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelmpl._inference import wald
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.event_study import EventStudy, event_studies
from panelmpl._inference.ratios import ratios
from panelmpl._input.arguments import choice
from panelmpl._reports.comparison import spellings
from panelmpl._reports.plots import as_written, figure_and_axes, legend

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS = "osD^vP"
_LABEL_WIDTH, _MOST_TICKS = 34, 17
# The share of the room between two terms, or periods, over which the fits are spread.
_SPREAD = 0.6


def plot_coefficients(fits: Mapping[str, Analysis], terms: Any, alpha: float, ax: Any) -> Figure:
    names = _names(list(fits.values()), terms)
    kind = _shared_ratio(list(fits.values()), names)
    same = spellings([*names, *(name for fit in fits.values() for name in fit.description.names)])
    names = list(dict.fromkeys(same[name] for name in names))
    labels = [
        textwrap.fill(name.replace(":", ": "), _LABEL_WIDTH).replace(": ", ":") for name in names
    ]
    lines = max(label.count("\n") + 1 for label in labels)
    height = max(0.3, 0.19 * lines + 0.06, 0.16 * len(fits)) * len(names) + 0.9 + 0.22 * len(fits)
    figure, (panel,) = figure_and_axes(ax, 1, (7.0, height))
    panel.axvline(1.0 if kind else 0.0, color="0.6", linewidth=0.8)
    for (label, fit), shift, marker in zip(
        fits.items(), _shifts(len(fits)), cycle(_MARKERS), strict=False
    ):
        table = ratios(fit, kind, alpha) if kind else wald.coefficients(fit, alpha)
        table = table.rename(same).reindex(names)
        places = np.arange(len(names)) + shift
        panel.errorbar(
            table["estimate"], places, xerr=_reaches(table), fmt=marker, markersize=4.5, label=label
        )
    if kind:
        _on_a_log_scale(panel)
    panel.set_yticks(range(len(names)), labels)
    what = f"{kind.capitalize()} ratio" if kind else "Coefficient"
    panel.set(xlabel=f"{what}, with {100 * (1 - alpha):g}% interval", ylim=(len(names) - 0.5, -0.5))
    if len(fits) > 1:
        legend(panel, panel.containers, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.2)
    return as_written(figure, [panel])


def _names(fits: Sequence[Analysis], terms: Any) -> list[str]:
    """A term of the formula stands for all its columns."""
    by_term: dict[str, dict[str, None]] = {}
    for description in (fit.description for fit in fits):
        for column, places in zip(description.design, description.predictors.T, strict=True):
            for k in () if column.is_hidden else places:
                by_term.setdefault(column.term, {})[description.names[k]] = None
    everything = [name for fit in fits for name in fit.description.names[fit.description.shown]]
    if terms is None:
        return list(dict.fromkeys([name for own in by_term.values() for name in own] or everything))
    known = {name: {name: None} for name in everything} | by_term
    wanted = [terms] if isinstance(terms, str) else list(terms)
    if not wanted:
        raise ValueError("terms is empty. Name some, or leave it out for all the slopes.")
    return list(
        dict.fromkeys(name for term in wanted for name in known[choice("terms", term, known)])
    )


def _shared_ratio(fits: Sequence[Analysis], names: list[str]) -> str:
    """Return the first kind of ratio that every fit has for all of these parameters."""
    for fit in fits:
        if set(names) & set(fit.description.names[fit.description.n_slopes :]):
            return ""
    kinds = fits[0].setup.family.ratios
    return next(
        (kind for kind in kinds if all(kind in own.setup.family.ratios for own in fits)), ""
    )


def _on_a_log_scale(panel: Any) -> None:
    from matplotlib import ticker

    panel.set_xscale("log")
    low, high = panel.get_xlim()
    steps = (1, 2, 5) if high / low < 300 else (1,)
    locator = (
        ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
        if high / low < 6
        else ticker.LogLocator(subs=steps)
    )
    panel.set_xticks([tick for tick in locator.tick_values(low, high) if low <= tick <= high])
    panel.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    panel.xaxis.set_minor_locator(ticker.NullLocator())


def plot_event_study(analysis: Analysis, alpha: float, ax: Any) -> Figure:
    studies = event_studies(analysis, alpha)
    figure, axes = figure_and_axes(ax, len(studies), (6.4, 3.9))
    for study, panel in zip(studies, axes, strict=True):
        _draw_paths(study, panel)
        response = textwrap.shorten(
            analysis.description.specification.response, 44, placeholder="…"
        )
        panel.set(
            xlabel=f"Periods since {study.event.first.code}",
            ylabel=f"Coefficient, with {100 * (1 - alpha):g}% interval",
        )
        panel.set_title("\n".join(filter(None, [response, study.test])), fontsize="medium")
    return as_written(figure, axes)


def _draw_paths(study: EventStudy, panel: Any) -> None:
    references, window = study.event.references, study.event.window
    panel.axhline(0.0, color="0.6", linewidth=0.8)
    panel.axvline(-0.5, color="0.6", linewidth=0.8, linestyle="--")
    paths = zip(study.paths.items(), _shifts(len(study.paths)), cycle(_MARKERS), strict=False)
    for (label, table), shift, marker in paths:
        label = textwrap.fill(f"× {label}" if label else "main effect", _LABEL_WIDTH)
        panel.errorbar(
            table.index + shift,
            table["estimate"],
            _reaches(table),
            fmt=marker,
            markersize=4.5,
            label=label,
        )
    panel.plot(
        references, [0.0] * len(references), "o", color="0.3", markerfacecolor="white", markersize=5
    )
    periods = [*references, *(period for table in study.paths.values() for period in table.index)]
    low, high = min(periods), max(periods)
    step = -(-(high - low + 1) // _MOST_TICKS)
    ends = {} if window is None else {window[0]: "≤", window[1]: "≥"}
    ticks = [
        k
        for k in range(low, high + 1)
        if k in ends or (k % step == 0 and all(abs(k - end) >= step for end in ends))
    ]
    panel.set_xticks(ticks, [f"{ends.get(k, '')}{k}".replace("-", "−") for k in ticks])
    if list(study.paths) != [""]:
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def _shifts(count: int) -> np.ndarray:
    return (np.arange(count) - (count - 1) / 2) * _SPREAD / count


def _reaches(table: pd.DataFrame) -> np.ndarray:
    return np.array([table["estimate"] - table["lower"], table["upper"] - table["estimate"]])
