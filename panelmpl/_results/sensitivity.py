"""What `sensitivity` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from panelmpl._reports import trial_plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SensitivityTable(pd.DataFrame):
    """A DataFrame with a row for each ``gamma2`` and ``term``, which can plot itself."""

    def plot(self, names: Any = None, ax: Any = None) -> Figure:
        """Draw each estimate and its interval against gamma2.

        With a gamma2 for each group, draw a heat map of the estimates, with their p-values and
        a line where significance is lost.

        Parameters
        ----------
        names : str or list of str, optional
            The terms to draw; by default all.
        ax : Axes or a list of them, optional
            One for each term.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return trial_plots.plot_sensitivity(self, names, ax)
