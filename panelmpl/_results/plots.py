"""Figures. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelmpl._input.new_rows import new_frame
from panelmpl._results.summary import METHOD_NAMES
from panelmpl._results.wald import critical_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from panelmpl._results.results import PanelResults

_MOST_CURVES = 12


def figure_and_axes(ax: Any, count: int) -> tuple[Figure, list[Any]]:
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError:
            raise ImportError(
                "Plots need matplotlib. Install panelmpl with its 'plot' extra."
            ) from None
        columns = min(count, 3)
        rows = -(-count // columns)
        figure = plt.figure(figsize=(max(4.4 * columns, 6), 3.8 * rows), layout="constrained")
        return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    axes = list(np.ravel(ax))
    if len(axes) != count:
        raise ValueError(f"ax must hold {count} axes, one for each parameter, not {len(axes)}.")
    return axes[0].figure, axes


def plot_profiles(
    fits: Sequence[PanelResults], names: Sequence[str], alpha: float, ax: Any
) -> Figure:
    cutoff = critical_value(alpha) ** 2 / 2
    curves = [
        [(fit.profile(name), fit._slices().interval(fit._position(name), cutoff)) for fit in fits]
        for name in names
    ]
    figure, axes = figure_and_axes(ax, len(names))
    floor = -max(4.0, cutoff + 1)
    for name, panel, own in zip(names, axes, curves, strict=True):
        panel.axhline(-cutoff, color="0.6", linewidth=0.8)
        for fit, (table, ends), style in zip(fits, own, cycle(["-", "--", ":", "-."])):
            label = METHOD_NAMES[fit.method]
            (line,) = panel.plot(
                table[name], table["relative_loglike"], style, label=label[0].upper() + label[1:]
            )
            finite = [end for end in ends if np.isfinite(end)]
            panel.vlines(
                finite, floor, -cutoff, colors=line.get_color(), linestyles=style, linewidth=1
            )
        panel.set(xlabel=name, ylabel="Relative log-likelihood", ylim=(floor, 1.0))
    axes[0].legend(loc="upper left", frameon=False, fontsize="small")
    return figure


def plot_survival(
    results: PanelResults, exog: Any, groups: Any, times: Any, alpha: float | None, ax: Any
) -> Figure:
    if "survival" not in results.model._quantities:
        raise NotImplementedError(
            f"{type(results.model).__name__} has no survival curve. Use predict()."
        )
    if times is None:
        longest = np.nanmax(results.model._sample.response)
        times = np.linspace(0, longest, 101)
    times = np.asarray(times, dtype=float)
    curves = (
        _average_curves(results, times)
        if exog is None
        else _row_curves(results, exog, groups, times, alpha)
    )
    figure, (panel,) = figure_and_axes(ax, 1)
    for label, (curve, *band) in curves:
        (line,) = panel.plot(times, curve, label=label)
        if band:
            panel.fill_between(times, *band, color=line.get_color(), alpha=0.15, linewidth=0)
    panel.set(xlabel=results.model.endog_names, ylabel="Survival probability", ylim=(0, 1.02))
    if len(curves) <= _MOST_CURVES:
        panel.legend(frameon=False)
    return figure


def _row_curves(
    results: PanelResults, exog: Any, groups: Any, times: Any, alpha: float | None
) -> list[tuple[str, Any]]:
    frame = new_frame(results._description.specification, exog)
    tables = [
        results.get_prediction(frame, "survival", groups=groups, times=t).summary_frame(
            alpha or 0.05
        )
        for t in times
    ]
    columns = ["predicted"] if alpha is None else ["predicted", "ci_lower", "ci_upper"]
    curves = np.array([table[columns] for table in tables]).transpose(1, 2, 0)
    rows = frame.to_dict("records")
    labels = [", ".join(f"{key} = {value}" for key, value in row.items()) for row in rows]
    return list(zip(labels if frame.shape[1] <= 4 else map(str, frame.index), curves, strict=True))


def _average_curves(results: PanelResults, times: Any) -> list[tuple[str, Any]]:
    """Average the rows' curves, within the levels of the first covariate if it has few."""
    sample, design = results.model._sample, results._description.design
    by = np.full(len(sample.rows), "all rows", dtype=object)
    for code in list(design[0].pieces)[:1] if design else []:
        values, levels = sample.values[code], sample.specification.factors[code].levels
        if levels is not None:
            by = np.array([f"{code} = {level}" for level in levels], dtype=object)[values]
        elif len(values) == 1 and len(np.unique(values[0, sample.modelled])) <= 4:
            by = np.array([f"{code} = {value:g}" for value in values[0]], dtype=object)
    rows = sample.rows[sample.modelled]
    means = [
        results.predict(which="survival", times=t).iloc[rows].groupby(by[sample.modelled]).mean()
        for t in times
    ]
    return [(str(label), [curve]) for label, curve in pd.DataFrame(means).items()]
