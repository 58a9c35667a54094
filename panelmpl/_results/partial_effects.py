"""What `get_margeff` returns."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._inference.reference import critical_value, pvalues
from panelmpl._reports.comparison import Heading
from panelmpl._reports.report import Displayed, Report
from panelmpl._reports.tables import coefficient_table


class PartialEffects(Displayed):
    """Average partial effects on the mean, or on the probability of a 1 or of each category.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : Series
    margeff_cov : DataFrame
    df_inference : Series
        Each effect's degrees of freedom; infinite where its interval is normal.
    """

    # Effects that an earlier release pickled have none.
    df_inference: Any = np.inf
    _sides: Any = None
    _heading: Heading = {}, []

    def __init__(
        self,
        effects: pd.Series,
        covariance: Array,
        df: Array,
        notes: list[str],
        sides: Array,
        heading: Heading,
    ) -> None:
        self._heading = heading
        self.margeff, self._notes, self._sides = effects, notes, sides
        self.margeff_cov = pd.DataFrame(covariance, effects.index, effects.index)
        self.margeff_se = pd.Series(np.sqrt(covariance.diagonal()), effects.index)
        self.df_inference = pd.Series(df, effects.index)
        # A test of zero inverts the interval, so it takes the error on the side that faces zero.
        self.tvalues = self.margeff / np.where(effects > 0, *sides)
        self.pvalues = pd.Series(pvalues(self.tvalues, df), effects.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals at the level 1 - `alpha`, in the columns 0 and 1.

        They are Wald's, unless the slopes are so uncertain that an effect is far from linear in
        them. An end then moves out to the effect where the slopes' own interval ends, and the tests
        move with it.
        """
        below, above = [self.margeff_se] * 2 if self._sides is None else self._sides
        z = critical_value(alpha, self.df_inference)
        return pd.DataFrame({0: self.margeff - z * below, 1: self.margeff + z * above})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects, errors, tests and intervals, in statsmodels' columns."""
        columns = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        names = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.concat(columns, axis=1).set_axis(names, axis=1)

    def summary(self, alpha: float = 0.05) -> Report:
        """Return `summary_frame` as a report, with notes on the method."""
        frame = self.summary_frame(alpha)
        if np.isfinite(self.df_inference).any():
            frame = frame.assign(df=self.df_inference)
        if isinstance(frame.index, pd.MultiIndex):
            frame.index = pd.Index(
                ", ".join(
                    f"{by} = {level}"
                    for by, level in zip(frame.index.names, key[:-1], strict=False)
                )
                + f": {key[-1]}"
                for key in frame.index
            )
        table = coefficient_table("", frame, alpha, "dy/dx")
        return Report("Average partial effects", [], [table], self._notes)


class RowEffects:
    """Each row's partial effects. They rest on one cluster's intercept, and have no errors.

    Attributes
    ----------
    margeff : DataFrame
        A line for each input row, and a column for each covariate.
    """

    def __init__(self, effects: pd.DataFrame) -> None:
        self.margeff = effects

    def summary(self, alpha: float = 0.05) -> NoReturn:
        """Not available, like `summary_frame` and `conf_int`."""
        raise ValueError("at='all' gives no errors. Read .margeff, or average with by=.")

    summary_frame = conf_int = summary
