"""Measure the survival models under delayed entry, unequal censoring, and in matched pairs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import panelmpl
from benchmarks import designs
from benchmarks.common import Cell, run_studies
from benchmarks.designs import LateEntry


def _model(law: str, data: pd.DataFrame, **options: Any) -> Any:
    return getattr(panelmpl, law).from_formula(
        "time ~ x1 + x2", data, "id", status="event", entry="entry", **options
    )


def _fit(law: str, method: str, data: pd.DataFrame, censoring_groups: str | None = None) -> Any:
    return _model(law, data, censoring_groups=censoring_groups).fit(method, cov_type="nonrobust")


def delayed_entry() -> Iterator[Cell]:
    for law in ("StratWeibull", *designs.LAWS):
        design = LateEntry(law, 250, 6)
        estimators = {method: partial(_fit, law, method) for method in ("profile", "mpl")}
        yield {"model": law, "rows": "late entry"}, design, estimators, design.truth, 500
    truth = LateEntry("StratWeibull", 250, 2).truth
    estimators = {method: partial(_fit, "StratWeibull", method) for method in ("profile", "mpl")}
    labels = {"model": "StratWeibull", "rows": "recurrent events"}
    yield labels, partial(designs.recurrent, 250), estimators, truth, 500


def unequal_censoring() -> Iterator[Cell]:
    for label, follow_up, groups in [
        ("alike", (1.6, 1.6), "x1"),
        ("by arm", (30.0, 0.25), "x1"),
        ("by cluster", (0.5, 30.0), "id % 2"),
    ]:
        design = LateEntry("StratWeibull", 250, 4, 0.0, follow_up, groups == "x1")
        estimators = {
            curves: partial(_fit, design.model, "mpl", censoring_groups=own)
            for curves, own in [("one", None), ("two", groups)]
        }
        yield {"censoring": label}, design, estimators, design.truth, 500


def _in_pairs(data: pd.DataFrame) -> pd.DataFrame:
    model = _model("StratWeibull", data)
    fits = {
        "Hessian": model.fit("mpl", cov_type="nonrobust"),
        "sandwich": model.fit("mpl", cov_type="cluster"),
    }
    rows = {f"x1, {name}": [fit.params["x1"], fit.bse["x1"]] for name, fit in fits.items()}
    curve = fits["Hessian"].survival_curves({"x1": 0, "x2": 0}, [1.5], average=True).iloc[0]
    rows |= {f"survival, {name}": [curve[name], curve["std_err"]] for name in ("mean", "corrected")}
    return pd.DataFrame(rows, ["estimate", "std_err"]).T


def matched_pairs() -> Iterator[Cell]:
    scales = np.exp(np.random.default_rng(0).normal(0.5, 0.5, 4_000_000))
    survival = float(np.exp(-((1.5 / scales) ** 1.5)).mean())
    truth = {"x1, Hessian": -1.0, "x1, sandwich": -1.0}
    truth |= {"survival, mean": survival, "survival, corrected": survival}
    yield {"T": 2}, LateEntry("StratWeibull", 250, 2, 0.0), {"mpl": _in_pairs}, truth, 500


STUDIES = [delayed_entry, unequal_censoring, matched_pairs]

if __name__ == "__main__":
    run_studies(STUDIES, __doc__)
