"""What `get_means` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelmpl import _saving
from panelmpl._inference.means.cells import MeanOptions
from panelmpl._inference.means.table import MeanTable
from panelmpl._input.arguments import flag
from panelmpl._reports import trial_plots
from panelmpl._reports.comparison import Heading
from panelmpl._reports.report import Displayed, Report
from panelmpl._reports.tables import Table, coefficient_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ["estimate", "std_err", "lower", "upper"]


class Means(Displayed):
    """Average predictions in cells, such as each arm at each visit, or contrasts of those."""

    def __init__(self, table: MeanTable, request: MeanOptions, heading: Heading = ({}, [])) -> None:
        self._table, self._request, self._heading = table, request, heading

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each cell, sorted. A cell of which the data say nothing is NaN.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``std_err``, ``lower`` and ``upper``; for contrasts also
            ``pvalue``, of no difference. Intervals are symmetric in the log odds of a probability,
            the log cumulative hazard of survival, and the log of a ratio or a count.
        """
        return self._table.frame(alpha)[_COLUMNS + ["pvalue"] * bool(self._table.steps)]

    def contrast(self, name: str, ratio: bool = False) -> Means:
        """Set each level of `name` against its first, at each value of the others.

        Parameters
        ----------
        name : str
            One of the cells' variables, such as the arm. To choose its first level, make the column
            a ``pandas.Categorical``.
        ratio : bool
            Whether to divide. By default the first is subtracted.

        Returns
        -------
        Means
        """
        return Means(self._table.contrast(name, flag("ratio", ratio)), self._request, self._heading)

    def summary(self, alpha: float = 0.05) -> Report:
        """Return `summary_frame` as a report, with notes on the method.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        table = self._table
        frame = table.frame(alpha).set_axis(table.labels())
        columns = [*_COLUMNS[:2], "statistic", "pvalue", *_COLUMNS[2:]]
        has_df = np.isfinite(frame["df"][frame["std_err"] > 0]).any()
        shown = coefficient_table(
            "", frame.reindex(columns=columns + ["df"] * int(has_df)), alpha, "estimate"
        )
        if not table.steps:
            header, *rows = (line[:3] + line[5:] for line in shown.lines)
            shown = Table(header, rows)
        return Report(table.title, [], [shown], table.averages.all_notes)

    def plot(self, *, alpha: float = 0.05, ax: Any = None) -> Figure:
        """Draw the cells with their intervals, over time or over the variable with most values.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        ax : Axes or a list of them, optional
            One for each category of an ordered response.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return trial_plots.plot_means(self._table, alpha, ax)

    def __reduce__(self) -> tuple[Any, ...]:
        return _saving.open_records, (
            Means,
            _saving.encode_records(self._table, self._request, self._heading),
        )

    def __repr__(self) -> str:
        return (
            f"<Means: {self._table.title}, {len(self._table.averages.values)} cells; see summary()>"
        )


def recipe_of(contrast: Any) -> tuple[MeanOptions, MeanTable]:
    if not isinstance(contrast, Means) or not contrast._table.steps:  # noqa: SLF001
        raise TypeError(
            "contrast must be a contrast of these results' means, as in "
            "results.get_means(by=['arm', 'visit']).contrast('arm')."
        )
    return contrast._request, contrast._table  # noqa: SLF001
