"""Fitted survival curves, for given rows or averaged over the model's own."""

from typing import Any

import numpy as np
import pandas as pd

from panelmpl._arrays import Array
from panelmpl._inference.analysis import Analysis
from panelmpl._inference.prediction import Predictor, predict_with_errors
from panelmpl._input.new_rows import new_frame


def survival_curves(
    analysis: Analysis, exog: Any, groups: Any, times: Any, alpha: float | None
) -> tuple[Array, list[tuple[str, Any]]]:
    """Return the times, and labelled curves, each followed by its band if it has one."""
    setup = analysis.setup
    if "survival" not in setup.family.quantities:
        raise NotImplementedError(f"{setup.name} has no survival curve. Use predict().")
    if times is None:
        times = np.linspace(0, np.nanmax(setup.layout.sample.response), 101)
    times = np.asarray(times, dtype=float)
    if exog is None:
        return times, _average_curves(analysis, times)
    return times, _row_curves(analysis, exog, groups, times, alpha)


def _row_curves(
    analysis: Analysis, exog: Any, groups: Any, times: Any, alpha: float | None
) -> list[tuple[str, Any]]:
    frame = new_frame(analysis.description.specification, exog)
    tables = [
        predict_with_errors(analysis, frame, "survival", groups=groups, times=t).summary_frame(
            alpha or 0.05
        )
        for t in times
    ]
    columns = ["predicted"] if alpha is None else ["predicted", "ci_lower", "ci_upper"]
    curves = np.array([table[columns] for table in tables]).transpose(1, 2, 0)
    rows = frame.to_dict("records")
    labels = [", ".join(f"{key} = {value}" for key, value in row.items()) for row in rows]
    return list(zip(labels if frame.shape[1] <= 4 else map(str, frame.index), curves, strict=True))


def _average_curves(analysis: Analysis, times: Any) -> list[tuple[str, Any]]:
    """Average the rows' curves, within the levels of the first covariate if it has few."""
    sample, design = analysis.setup.layout.sample, analysis.description.design
    by = np.full(len(sample.rows), "all rows", dtype=object)
    for code in list(design[0].pieces)[:1] if design else []:
        values, levels = sample.values[code], sample.specification.factors[code].levels
        if levels is not None:
            by = np.array([f"{code} = {level}" for level in levels], dtype=object)[values]
        elif len(values) == 1 and len(np.unique(values[0, sample.modelled])) <= 4:
            by = np.array([f"{code} = {value:g}" for value in values[0]], dtype=object)
    rows = sample.rows[sample.modelled]
    means = [
        Predictor.of(analysis)
        .predict(None, "survival", times=t)
        .iloc[rows]
        .groupby(by[sample.modelled])
        .mean()
        for t in times
    ]
    return [(str(label), [curve]) for label, curve in pd.DataFrame(means).items()]
