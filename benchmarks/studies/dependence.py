"""Measure the warning that errors from the Hessian are too small."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import panelmpl
from benchmarks.common import Cell, run_studies, with_share

_SLOPE = 0.5


def serial_panel(
    model: str, N: int, T: int, correlation: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Return a response to a trend, with normal errors that follow an AR(1) in each cluster."""
    noise = rng.standard_normal((N, T))
    for t in range(1, T):
        noise[:, t] = correlation * noise[:, t - 1] + np.sqrt(1 - correlation**2) * noise[:, t]
    x = np.tile(np.linspace(-1, 1, T), (N, 1))
    latent = (rng.standard_normal((N, 1)) + _SLOPE * x + noise).ravel()
    y = np.exp(latent) if model == "StratLogNormal" else 1 * (latent > 0)
    return pd.DataFrame({"id": np.arange(N).repeat(T), "x": x.ravel(), "y": y})


def _with_warning(model: str, method: str, data: pd.DataFrame) -> Any:
    results = (
        getattr(panelmpl, model).from_formula("y ~ x", data, "id").fit(method, cov_type="nonrobust")
    )
    return with_share(results, "x", "errors are too small")


def dependence_warning() -> Iterator[Cell]:
    """None of these designs was used to set the rule."""
    for model, method, N, T in [
        ("PanelProbit", "mpl", 60, 12),
        ("PanelProbit", "mpl", 400, 12),
        ("PanelProbit", "integrated", 400, 12),
        ("StratLogNormal", "mpl", 30, 8),
        ("StratLogNormal", "mpl", 200, 8),
    ]:
        for percent in (0, 30, 70):
            labels = {"model": model, "method": method, "N": N, "T": T, "percent": percent}
            generator = partial(serial_panel, model, N, T, percent / 100)
            estimators = {method: partial(_with_warning, model, method)}
            yield labels, generator, estimators, {"x": _SLOPE, "share": 0.0}, 300


if __name__ == "__main__":
    run_studies([dependence_warning], __doc__)
