"""Measure the orthogonal estimator with two lags, and in persistent or few clusters."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import panelmpl
from benchmarks.common import Cell, run_studies
from benchmarks.designs import LaggedPanel


def _with_effects(design: LaggedPanel, data: pd.DataFrame) -> pd.DataFrame:
    model = getattr(panelmpl, design.model).from_formula(
        "y ~ x", data, "id", time="period", lags=len(design.lags)
    )
    results = model.fit("orthogonal")
    if not results.converged:
        raise RuntimeError("The fit did not converge")
    effects = results.get_margeff()
    pairs = [(results.params, results.bse), (effects.margeff, effects.margeff_se)]
    own, effect = (pd.DataFrame({"estimate": a, "std_err": b}) for a, b in pairs)
    return pd.concat([own, effect.rename(index="effect of {}".format)])


def two_lags() -> Iterator[Cell]:
    for model in ("DynamicPanelLogit", "DynamicPanelProbit", "PanelAR1"):
        design = LaggedPanel(model, 1000, 6)
        truth = design.truth
        if model != "PanelAR1":
            effects = LaggedPanel(model, 500_000, 6).effects(np.random.default_rng(0))
            truth |= {f"effect of {name}": value for name, value in effects.items()}
        labels = {"model": model} | {f"true {name}": value for name, value in truth.items()}
        yield labels, design, {"orthogonal": partial(_with_effects, design)}, truth, 500


def _autoregression(N: int, T: int, rho: float, rng: np.random.Generator) -> pd.DataFrame:
    """No covariate helps, and each series starts near its own mean: the hardest case."""
    means, y = rng.standard_normal(N), rng.standard_normal((N, T + 1))
    y[:, 0] /= np.sqrt(1 - min(rho, 0.95) ** 2)
    for t in range(1, T + 1):
        y[:, t] += rho * y[:, t - 1]
    ids, periods = np.divmod(np.arange(y.size), T + 1)
    return pd.DataFrame({"id": ids, "period": periods, "y": y.ravel() + means[ids]})


def _lancaster(data: pd.DataFrame) -> Any:
    return panelmpl.PanelAR1.from_formula("y ~ 1", data, "id", time="period").fit(
        "orthogonal", cov_type="nonrobust"
    )


def persistence() -> Iterator[Cell]:
    for N, T, rho in [(200, 6, 0.5), (200, 6, 0.8), (200, 6, 0.9), (200, 6, 1.0), (8, 25, 0.7)]:
        labels, generator = {"N": N, "T": T, "lag": f"{rho:g}"}, partial(_autoregression, N, T, rho)
        yield labels, generator, {"orthogonal": _lancaster}, {"lag_y": rho}, 500


STUDIES = [two_lags, persistence]

if __name__ == "__main__":
    run_studies(STUDIES, __doc__)
