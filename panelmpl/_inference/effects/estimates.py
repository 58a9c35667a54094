"""Averages with all the sources of their errors, and how those of a fit's parts are joined."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._estimators.fit import Fit
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.reference import combined_df
from panelmpl._layout.layout import Layout


@dataclass(frozen=True)
class Averages:
    """The `values` have `gradients` in the parameters, and are over rows of a total `weight`.

    Given the parameters they have the covariance `sampling`, on `df` degrees of freedom. That part
    has the covariance `with_params`. `stretches` are as in `asymmetry`. A value that rests on a few
    cells has at `most_df`.
    """

    values: pd.Series
    gradients: Array
    sampling: Array
    df: Array
    weight: Array
    n_rows: int
    notes: list[str]
    with_params: Array | float = 0.0
    stretches: Array | float = 1.0
    most_df: Array | float = np.inf

    @classmethod
    def joined(cls, parts: Sequence["Averages"]) -> "Averages":
        first, *others = parts
        if not others:
            return first
        weights = np.nan_to_num([part.weight for part in parts])
        with np.errstate(invalid="ignore"):
            shares = weights / weights.sum(axis=0)

        def lines(name: str) -> Array:
            own = [np.broadcast_to(getattr(part, name), first.gradients.shape) for part in parts]
            return np.einsum("me,mep->ep", shares, np.nan_to_num(own))

        samplings = np.nan_to_num([part.sampling for part in parts])
        return cls(
            sum(share * part.values.fillna(0) for share, part in zip(shares, parts, strict=True)),
            lines("gradients"),
            np.einsum("me,mf,mef->ef", shares, shares, samplings),
            np.nansum([part.df for part in parts], axis=0),
            weights.sum(axis=0),
            sum(part.n_rows for part in parts),
            first.notes,
            lines("with_params"),
        )

    @property
    def all_notes(self) -> list[str]:
        first, *others = self.notes
        return [f"Averaged over {self.n_rows} rows, {first}", *others]

    def errors(self, fit: Fit) -> tuple[Array, Array]:
        """Return the covariance, and each value's degrees of freedom."""
        lines = self.gradients
        shared = lines @ fit.covariance @ lines.T
        df = combined_df(
            (self.sampling.diagonal(), self.df), (shared.diagonal(), fit.degrees_of_freedom(lines))
        )
        cross = np.broadcast_to(self.with_params, lines.shape) @ lines.T
        return self.sampling + shared + cross + cross.T, np.minimum(df, self.most_df)


def require_subgroups(analysis: Analysis) -> None:
    if not isinstance(analysis.setup.data, Layout):
        raise ValueError(
            "by is not available for a Dask DataFrame of several parts. Hold the covariate at "
            "each of its values with atexog, or fit each subgroup on its own."
        )
