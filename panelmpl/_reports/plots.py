"""Figures. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from itertools import cycle, zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np

from panelmpl._inference.analysis import Analysis
from panelmpl._inference.likelihood_ratio import LikelihoodRatios
from panelmpl._inference.means.curves import SurvivalCurves
from panelmpl._inference.statistics import PLAIN

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES, _LONGEST_ARM = 12, 24


def figure_and_axes(
    ax: Any, count: int, size: tuple[float, float] = (4.4, 3.8)
) -> tuple[Figure, list[Any]]:
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError:
            raise ImportError(
                "Plots need matplotlib. Install panelmpl with its 'plot' extra."
            ) from None
        columns = min(count, 3)
        rows = -(-count // columns)
        figure = plt.figure(
            figsize=(max(size[0] * columns, 6), size[1] * rows), layout="constrained"
        )
        return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    axes = list(np.ravel(ax))
    if len(axes) != count:
        raise ValueError(f"ax must hold {count} axes, one for each panel, not {len(axes)}.")
    return axes[0].figure, axes


def as_written(figure: Figure, axes: Sequence[Any]) -> Figure:
    """Keep matplotlib from reading a label such as "$10k-$20k" as mathematics."""
    for panel in axes:
        legend = panel.get_legend()
        texts = [
            panel.title,
            panel.xaxis.label,
            panel.yaxis.label,
            *panel.get_xticklabels(),
            *panel.get_yticklabels(),
        ]
        for text in texts + (legend.get_texts() if legend else []):
            if "$" in text.get_text() and "\\mathdefault" not in text.get_text():
                text.set_parse_math(False)
    return figure


def legend(panel: Any, artists: Sequence[Any], **style: Any) -> None:
    """matplotlib skips a label that starts with an underscore, so the texts are set afterwards."""
    own = [
        artist for artist in artists if not re.match(r"_(child|container)\d", artist.get_label())
    ]
    texts = panel.legend(own, [" "] * len(own), frameon=False, **style).get_texts()
    for text, artist in zip(texts, own, strict=True):
        text.set_text(artist.get_label())


def plot_profiles(fits: Sequence[Analysis], names: Sequence[str], alpha: float, ax: Any) -> Figure:
    def curves_of(analysis: Analysis) -> tuple[list[Any], str]:
        ratios, positions = LikelihoodRatios(analysis), map(analysis.description.position, names)
        found = [
            (ratios.profile(k), ratios.interval(k, alpha), ratios.cutoff(k, alpha))
            for k in positions
        ]
        return found, ratios.kind

    by_fit, kinds = zip(*(fit.run(curves_of) for fit in fits), strict=True)
    curves, (figure, axes) = zip(*by_fit, strict=True), figure_and_axes(ax, len(names))
    is_plain = set(kinds) == {PLAIN}
    for name, panel, own in zip(names, axes, curves, strict=True):
        cutoffs = {cutoff for *_, cutoff in own}
        floor = -max(4.0, max(cutoffs) + 1)
        for cutoff in cutoffs:
            panel.axhline(-cutoff, color="0.6", linewidth=0.8)
        styles = cycle(["-", "--", ":", "-."])
        for fit, kind, (points, ends, cutoff), style in zip(fits, kinds, own, styles, strict=False):
            label = fit.estimator.title + f"\n({kind})" * (not is_plain)
            (line,) = panel.plot(*points, style, label=label[0].upper() + label[1:])
            finite = [end for end in ends if np.isfinite(end)]
            panel.vlines(
                finite, floor, -cutoff, colors=line.get_color(), linestyles=style, linewidth=1
            )
        height = "Relative log-likelihood" if is_plain else "Minus half the statistic"
        panel.set(xlabel=name, ylabel=height, ylim=(floor, 1.0 if is_plain else -floor / 3))
    axes[0].legend(loc="upper left", frameon=False, fontsize="small")
    return as_written(figure, axes)


def plot_survival(
    analysis: Analysis, exog: Any, groups: Any, by: Any, times: Any, alpha: float | None, ax: Any
) -> Figure:
    source, steps = SurvivalCurves(analysis, times), []
    if by is not None:
        if exog is not None:
            raise ValueError("by averages the model's own rows. Pass either it or exog.")
        curves, steps = map(list, zip(*source.by_arm(by, alpha), strict=True))
    else:
        curves = list(
            source.by_first_covariate() if exog is None else source.with_bands(exog, groups, alpha)
        )
    figure, (panel,) = figure_and_axes(ax, 1, (6.4, 4.2 + 0.2 * min(len(curves), _MOST_CURVES)))
    colours = {}
    for (label, (curve, *band)), observed in zip_longest(curves, steps):
        (line,) = panel.plot(source.times, curve, label=label)
        colours[label] = line.get_color()
        if band:
            panel.fill_between(source.times, *band, color=line.get_color(), alpha=0.15, linewidth=0)
        if observed is not None:
            label = f"{label}, Kaplan-Meier"
            panel.step(*observed, where="post", color=line.get_color(), linewidth=0.8, label=label)
    panel.set(
        xlabel=analysis.description.specification.label,
        ylabel="Survival probability",
        ylim=(0, 1.02),
    )
    if len(curves) <= _MOST_CURVES:
        legend(panel, panel.lines)
    ticks = [
        tick for tick in panel.get_xticks() if source.times.min() <= tick <= source.times.max()
    ]
    if 0 < len(counts := source.at_risk(np.array(ticks))) <= _MOST_CURVES:
        _write_at_risk(panel, ticks, counts, colours)
    return as_written(figure, [panel])


def _write_at_risk(
    panel: Any, ticks: Sequence[float], counts: Mapping[str, Any], colours: Mapping[str, Any]
) -> None:
    """The table hangs under the axis, so that it follows any `ax` that a user gave."""

    def write(text: str, x: float, line: int, scale: str, **style: Any) -> None:
        offset, place = (-22 * (scale != "data"), -44 - 13 * line), (scale, "axes fraction")
        style |= {"fontsize": "small", "annotation_clip": False, "parse_math": False}
        panel.annotate(text, (x, 0), offset, place, "offset points", **style)

    write("At risk", 0, 0, "axes fraction", ha="right", fontweight="bold")
    for line, (name, own) in enumerate(counts.items(), start=1):
        colour = colours.get(name, "black")
        short = name if len(name) <= _LONGEST_ARM else "…" + name[1 - _LONGEST_ARM :]
        write(short, 0, line, "axes fraction", ha="right", color=colour)
        for tick, count in zip(ticks, own, strict=True):
            write(f"{count:,.0f}", tick, line, "data", ha="center", color=colour)
