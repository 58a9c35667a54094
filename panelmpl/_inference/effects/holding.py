"""Hold covariates at given values, or at typical ones, as `atexog` and `at` ask."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array, Integers
from panelmpl._inference.effects.covariates import Covariates
from panelmpl._inference.effects.scenario import Covariate, Scenario
from panelmpl._input.arguments import choice
from panelmpl._input.columns.frames import Columns
from panelmpl._input.formulas.design import Column
from panelmpl._input.sample import Sample
from panelmpl._layout.layout import Layout

_MOVING = "absorb", "offset", "exposure"


def held_at_values(
    layout: Layout, covariates: Covariates, atexog: Any, sample: Sample | None = None
) -> Scenario:
    """Given a `sample` that extends the layout's, the means of its rows are wanted.

    Any covariate is then taken to be one that may be set. See `require_settable`.
    """
    is_for_effects, sample = sample is None, sample or layout.sample
    scenario = Scenario.observed(sample)
    for name, value in by_name(layout, covariates, atexog).items():
        if np.ndim(value) or pd.isna(value):
            raise ValueError(f"atexog needs one value for {name!r}, not {value!r}.")
        is_variable = name in sample.variables and name in covariates.readers
        code = name if name in covariates.factors else covariates.readers[name][0]
        if is_for_effects and not covariates.varies(_observed(layout.sample, covariates, name)):
            raise _constant_within_clusters(name, "effects")
        if covariates.has_own_slopes([code]):
            raise ValueError(
                f"Each cluster has its own slope on {name!r}, so it cannot be set. Pass "
                f"by={name!r} for the effects at each of its values."
            )
        factor, column = covariates.factors[code], pd.Series([value]).repeat(len(sample.rows))
        if is_variable:
            own = sample.variables[name]
            values = (
                pd.Categorical(column, dtype=own.dtype) if own.dtype == "category" else column.array
            )
            scenario = scenario.with_variable(name, values, covariates.readers[name])
        elif factor.levels is not None:
            plain = replace(factor, expression=factor.expression.of_column(name))
            scenario = scenario.with_factor(code, plain.values(Columns(column.to_frame(name))))
        elif isinstance(value, Real | np.bool_) and len(sample.values[code]) == 1:
            scenario = scenario.with_factor(code, column.to_numpy(float))
            if variable := covariates.variable_behind(code):
                raise ValueError(f"{code!r} follows {variable!r}. Set that in atexog instead.")
        else:
            raise ValueError(f"atexog cannot set {name!r} to {value!r}. Give a variable a number.")
    if np.isnan(scenario.design(layout.description.design, layout.rows)).any():
        raise ValueError(f"The formula is undefined at atexog={atexog!r}. Choose other values.")
    return scenario


def by_name(layout: Layout, covariates: Covariates, atexog: Any) -> dict[str, Any]:
    if not isinstance(atexog, Mapping | pd.Series):
        raise TypeError("atexog must be a dict from covariates to values, such as {'age': 40}.")
    design = layout.description.design
    return {_name_of(key, design, covariates): value for key, value in atexog.items()}


def _observed(sample: Sample, covariates: Covariates, name: str) -> Array:
    if name in sample.variables and name in covariates.readers:
        return np.asarray(pd.Series(sample.variables[name]).factorize()[0])
    return sample.values[name if name in covariates.factors else covariates.readers[name][0]]


def _constant_within_clusters(name: str, wanted: str) -> ValueError:
    return ValueError(
        f"{name!r} is constant within clusters, so the intercepts hold its main effect and it "
        f"cannot be set. Pass by={name!r} for the {wanted} at each of its values."
    )


def require_settable(
    layout: Layout, covariates: Covariates, name: str, scenarios: Sequence[Scenario]
) -> bool:
    """Refuse a covariate whose effect on a mean the fit does not hold whole.

    One that is constant within clusters needs a baseline: rows on which the formula gives it no
    effect, as at randomisation. Say whether it is such a one.
    """
    sample, spec, description = layout.sample, layout.sample.specification, layout.description
    codes = covariates.readers.get(name, [name])
    pieces = {own for lost in description.left_out for own in lost.split(":")}
    is_cut = any(own == code or own.startswith(f"{code}[") for own in pieces for code in codes)
    if not covariates.varies(_observed(sample, covariates, name)):
        designs = np.array([own.design(description.design, layout.rows) for own in scenarios])
        observed = Scenario.observed(sample).design(description.design, layout.rows)
        if is_cut or not (designs == observed).all(axis=(0, 1)).any():
            raise _constant_within_clusters(name, "means")
        return True
    roles = [role for role in spec.arguments if role.split()[0] in _MOVING]
    expressions = [spec.computed[role] for role in roles if role in spec.computed]
    expressions += [shift.expression for shift in spec.shifts.values()]
    elsewhere = [own for expression in expressions for own in expression.columns]
    elsewhere += [own for role in roles for own in np.ravel(spec.arguments[role] or [])]
    has_event = any(spec.events.keys() & spec.factors[code].expression.columns for code in codes)
    if name in elsewhere or has_event or set(codes) & set(description.left_out):
        raise ValueError(
            f"{name!r} also acts through absorbed levels, an offset, a lag or an event, which "
            f"atexog cannot move. Pass by={name!r} for the means at each of its values."
        )
    return False


def _name_of(key: Any, design: list[Column], covariates: Covariates) -> str:
    """As in statsmodels, a whole number is a column's position."""
    if isinstance(key, int | np.integer):
        names = [column.name for column in design if not column.is_hidden]
        if not -len(names) <= key < len(names):
            raise ValueError(f"atexog has the position {key}, but there are {len(names)} columns.")
        key = names[key]
    return choice("A key of atexog", key, {**covariates.readers, **covariates.factors})


def held_at_typical(
    scenario: Scenario,
    covariates: Iterable[Covariate],
    at: str,
    subgroups: Integers,
    weights: Array,
) -> Scenario:
    """Take the "mean", "median" or "zero" in each subgroup; rows in none have the code -1.

    A factor's mean is its levels' shares, its median the commonest, and its zero the reference.
    """

    members = [np.flatnonzero(subgroups == code) for code in range(subgroups.max() + 1)]

    def typical(values: Array, statistic: Callable[[Array, Array], float]) -> Array:
        known = (rows[~np.isnan(values[rows])] for rows in members)
        return np.array([statistic(values[rows], weights[rows]) for rows in known])[subgroups]

    for covariate, values in [(c, scenario.value_of(c)) for c in covariates]:
        is_factor = covariate.variable is None and scenario.values[covariate.name].ndim == 1
        if at == "zero":
            scenario = scenario.with_value(covariate, next(iter(covariate.levels), 0.0))
        elif not is_factor and covariate.examples is None:
            scenario = scenario.with_value(
                covariate, typical(values, _mean if at == "mean" else _median)
            )
        else:
            levels = np.array(list(covariate.levels))
            counts = np.array([typical(values == level, _mean) for level in levels]) + 1e-12
            shares = dict(zip(levels.tolist(), counts / counts.sum(axis=0), strict=True))
            scenario = scenario.with_value(covariate, levels[counts.argmax(axis=0)])
            if at == "mean":
                scenario = replace(scenario, shares={**scenario.shares, covariate: shares})
    return scenario


def _mean(values: Array, weights: Array) -> float:
    return float(np.average(values, weights=weights))


def _median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    below = weights[order].cumsum() / weights.sum()
    return float(values[order][np.searchsorted(below, [0.5 - 1e-12, 0.5 + 1e-12])].mean())
