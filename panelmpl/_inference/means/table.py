"""A table of means with their errors, and the contrasts that can be taken of it."""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelmpl._arrays import Array
from panelmpl._estimators.fit import Fit
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.effects.estimates import Averages
from panelmpl._inference.reference import critical_value, pvalues
from panelmpl._input.arguments import choice

_TINY = 1e-12
_NOUNS = {
    "mean": "mean of {}",
    "prob": "probability",
    "cumprob": "cumulative probability",
    "linear": "linear predictor",
    "median": "median of {}",
    "survival": "survival probability",
    "rmst": "restricted mean of {}",
    "hazard": "hazard",
}


class Scale(StrEnum):
    """Where intervals are symmetric, so that they stay within the range of the quantity."""

    PLAIN, LOG, LOGIT, LOG_LOG = "plain", "log", "logit", "log-log"

    @np.errstate(all="ignore")
    def interval(self, values: Array, reach: Array) -> Array:
        """`reach` is the half-width on the plain scale."""
        sides = np.outer([-1, 1], reach)
        if self is Scale.PLAIN:
            return np.asarray(values + sides)
        inside = values.clip(_TINY, None if self is Scale.LOG else 1 - _TINY)
        if self is Scale.LOG:
            ends = inside * np.exp(sides / inside)
        elif self is Scale.LOGIT:
            ends = special.expit(special.logit(inside) + sides / (inside * (1 - inside)))
        else:
            ends = inside ** np.exp(sides / (inside * np.log(inside)))
        # At an end of the range those scales have no room.
        return np.where((inside == values) & (reach > 0), ends, (values + sides).clip(0, self.most))

    @property
    def most(self) -> float:
        return 1.0 if self in (Scale.LOGIT, Scale.LOG_LOG) else np.inf


@dataclass(frozen=True)
class MeanTable:
    """Some `averages` of a `noun`, whose last level may run `in_time` or `by_category`.

    A table of contrasts lists the `steps` that led to it: the level's name, its first value, and
    whether the others were divided by that.
    """

    averages: Averages
    fit: Fit
    noun: str
    scale: Scale
    in_time: bool
    by_category: bool
    steps: tuple[tuple[str, Any, bool], ...] = ()

    @classmethod
    def of(cls, found: Averages, analysis: Analysis, which: str, scale: Scale) -> "MeanTable":
        noun = _NOUNS.get(which, which).format(analysis.description.specification.label)
        if scale is not Scale.PLAIN:
            found = replace(found, values=found.values.clip(0, scale.most))
        quantity = analysis.setup.family.quantities["survival" if which == "rmst" else which]
        fit = analysis.fit.without_rows()
        return cls(found, fit, noun, scale, quantity.needs_times, quantity.by_category)

    @property
    def is_ratio(self) -> bool:
        return bool(self.steps) and self.steps[-1][2]

    def frame(self, alpha: float) -> pd.DataFrame:
        """A table of contrasts also has their `statistic` and `pvalue`."""
        values, (covariance, df) = self.averages.values, self.averages.errors(self.fit)
        errors = np.where(values.isna(), np.nan, np.sqrt(covariance.diagonal().clip(0)))
        lower, upper = self.scale.interval(values.to_numpy(), critical_value(alpha, df) * errors)
        frame = values.to_frame("estimate").assign(std_err=errors, lower=lower, upper=upper, df=df)
        if not self.steps:
            return frame
        with np.errstate(all="ignore"):
            gaps = values * np.log(values) if self.is_ratio else values
            statistic = np.where(errors > 0, gaps / errors, np.nan)
        return frame.assign(statistic=statistic, pvalue=pvalues(statistic, df))

    @np.errstate(all="ignore")
    def contrast(self, name: Any, ratio: bool) -> "MeanTable":
        found, index = self.averages, self.averages.values.index
        names = [own for own in index.names if own is not None]
        if not names:
            raise ValueError("There is one mean, and nothing to contrast. Pass atexog or by.")
        column = index.get_level_values(choice("name", name, names))
        codes, levels = pd.factorize(column)
        if len(levels) < 2:
            raise ValueError(f"{name!r} has one value here, and a contrast needs two or more.")
        # The cells are a whole grid, so the first level's is a whole number of strides before.
        own = np.flatnonzero(codes)
        first, values = own - codes[own] * own[0], found.values.to_numpy()
        if ratio and (values < 0).any():
            raise ValueError("Some values are negative, so they have no ratio. Take differences.")
        estimates = values[own] / values[first] if ratio else values[own] - values[first]
        estimates[~np.isfinite(estimates)] = np.nan
        lines, each = np.zeros((len(own), len(values))), np.arange(len(own))
        lines[each, own] = 1 / values[first] if ratio else 1.0
        lines[each, first] = -estimates / values[first] if ratio else -1.0
        lines[np.isnan(estimates)] = 0.0
        # Equal cells must give an error of zero, and not one of rounding.
        sampling = lines @ found.sampling @ lines.T
        is_noise = sampling.diagonal() <= _TINY * (lines**2 @ found.sampling.diagonal())
        spreads = found.sampling**2 / np.sqrt(np.outer(*[np.nan_to_num(found.df, nan=np.inf)] * 2))
        df = (lines**2 @ found.sampling.diagonal()) ** 2 / (lines**2 @ spreads * lines**2).sum(1)
        gradients = lines @ found.gradients
        gradients *= np.abs(gradients) > _TINY * np.abs(lines) @ np.abs(found.gradients)
        contrasts = replace(
            found,
            values=pd.Series(estimates, index[own]),
            gradients=gradients,
            sampling=sampling * np.outer(~is_noise, ~is_noise),
            df=np.nan_to_num(df, nan=np.inf),
            weight=found.weight[own],
            with_params=lines
            * ~is_noise[:, None]
            @ np.broadcast_to(found.with_params, found.gradients.shape),
        )
        steps = (*self.steps, (name, levels[0], ratio))
        return replace(
            self, averages=contrasts, scale=Scale.LOG if ratio else Scale.PLAIN, steps=steps
        )

    @property
    def title(self) -> str:
        title = self.noun
        for _, _, ratio in self.steps:
            title = f"{'ratio of' if ratio else 'difference in'} {title}"
        return title[0].upper() + title[1:]

    def labels(self, without: Any = ()) -> list[str]:
        """Name each cell, by all its levels but those at the positions `without`."""
        index = self.averages.values.index
        if len(without) == index.nlevels:
            return [""] * len(index)
        index = index.droplevel(list(without)) if len(without) else index
        return [label_of(index, key, {own[0]: own[1] for own in self.steps}) for key in index]


def label_of(index: pd.Index, key: Any, references: dict[str, Any] | None = None) -> str:
    def shown(value: Any) -> str:
        return f"{value:.10g}" if isinstance(value, float) else str(value)

    references, pairs = (
        references or {},
        zip(index.names, key if index.nlevels > 1 else [key], strict=True),
    )
    return ", ".join(
        ("" if name is None else f"{name} = ")
        + shown(value)
        + (f" vs {shown(references[name])}" if name in references else "")
        for name, value in pairs
    )
