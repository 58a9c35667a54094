"""The laws to which statistics are referred. Infinite degrees of freedom give the normal one."""

from typing import Any

import numpy as np
from scipy import special, stats

from panelmpl._arrays import Array
from panelmpl._estimators.leverage import ENOUGH
from panelmpl._input.arguments import significance

# A joint test is chi-squared while, at the first of these levels, it would keep under the second.
_NOMINAL, _MOST_SIZE = 0.05, 0.07
_LEAST_FOR_A_CONSTRAINT = 2.0


def critical_value(alpha: float, df: Any = np.inf) -> Any:
    half = significance(alpha) / 2
    return np.where(np.isfinite(df), -special.stdtrit(df, half), -special.ndtri(half))[()]


def pvalues(z: Any, df: Any = np.inf) -> Array:
    size = -np.abs(np.asarray(z))
    return 2 * np.where(np.isfinite(df), special.stdtr(df, size), special.ndtr(size))


def combined_df(*parts: tuple[Any, Any]) -> Array:
    """Return Satterthwaite's degrees of freedom for a sum of variances, each with its own."""
    with np.errstate(all="ignore"):
        df = sum(size for size, _ in parts) ** 2 / sum(size**2 / own for size, own in parts)
    return np.where(df < ENOUGH, df, np.inf)


def df_of_a_mean(sizes: Array, repeats: Array | None = None) -> Array:
    """Return the degrees of freedom of a weighted mean's variance; the last axis is by group."""
    squares = sizes**2 if repeats is None else sizes**2 / repeats
    return np.asarray(np.maximum(sizes.sum(axis=-1) ** 2 / squares.sum(axis=-1) - 1, 1.0))


class JointLaw:
    """That of a quadratic form in `q` contrasts, whose covariance has `df` degrees of freedom.

    It is Hotelling's: `scale` times the form is F on `q` and `df_denom`. With enough degrees of
    freedom it is taken as chi-squared, and `df_denom` is infinite.
    """

    def __init__(self, q: int, df: float) -> None:
        self.q, self.df_denom = q, max(df - q + 1, 1.0)
        self.is_rough = self.df_denom < _LEAST_FOR_A_CONSTRAINT * q
        self.scale = self.df_denom / (q * df) if np.isfinite(df) else 1 / q
        if df >= ENOUGH and self.pvalue(stats.chi2.isf(_NOMINAL, q)) < _MOST_SIZE:
            self.df_denom, self.scale = np.inf, 1 / q

    def pvalue(self, form: float) -> float:
        if np.isfinite(self.df_denom):
            return float(stats.f.sf(self.scale * form, self.q, self.df_denom))
        return float(stats.chi2.sf(form, self.q))
