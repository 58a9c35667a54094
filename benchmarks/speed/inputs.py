"""The data on which every tool is timed."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from benchmarks.effects import Gravity

COVARIATES, IDLE = ["x", "z1", "z2", "z3", "z4"], [f"v{k}" for k in range(145)]
SIZE = 10


def _rows(rng: np.random.Generator, n_clusters: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the paper's binary design with four more normal covariates, and its predictor."""
    data = pd.DataFrame(rng.standard_normal((n_clusters * SIZE, 5)), columns=COVARIATES)
    data["x"] -= 0.35
    data["id"], data["period"] = np.divmod(np.arange(len(data)), SIZE)
    eta = rng.normal(-0.35, 1, n_clusters)[data["id"]]
    return data, eta + data[COVARIATES].to_numpy() @ [1, 0.5, -0.5, 0.25, -0.25]


def panel(n_clusters: int, tool: str, variant: str, seed: int = 1) -> pd.DataFrame:
    """Give the rows a response for `tool`. `wide` data have 145 more covariates, with no effect."""
    rng = np.random.default_rng(seed)
    data, eta = _rows(rng, n_clusters)
    if "periods" in variant:
        eta += rng.normal(0, 0.5, SIZE)[data["period"]]
    if "wide" in variant:
        data = data.join(pd.DataFrame(rng.standard_normal((len(data), len(IDLE))), columns=IDLE))
    return data.assign(y=_response(rng, tool, eta, data["x"].to_numpy()))


def _response(rng: np.random.Generator, tool: str, eta: np.ndarray, x: np.ndarray) -> np.ndarray:
    latent, chance = eta + rng.logistic(size=len(eta)), rng.random(len(eta))
    if tool in ("PanelAR1", "PanelNormal"):
        return latent
    if "Tobit" in tool:
        return (eta + ndtri(chance)).clip(0)
    if "Multinomial" in tool:
        return (np.outer([0, 1, -0.5], eta) + rng.gumbel(size=(3, len(eta)))).argmax(axis=0)
    if "Ordered" in tool:
        return np.digitize(latent, [-2, -0.5, 1])
    if "Poisson" in tool or "Negative" in tool:
        return rng.poisson(np.exp(1 + eta / 2) * rng.gamma(2, 0.5, len(eta)))
    y = 1.0 * (latent > 0)
    if "Dropout" in tool:
        leaves = (chance < expit(-3.5 + np.roll(y, 1))).reshape(-1, SIZE) & (np.arange(SIZE) > 0)
        y[leaves.cumsum(axis=1).ravel() > 0] = np.nan
    elif "MNAR" in tool:
        y[chance < expit(-2 + 0.5 * x + 1.5 * y)] = np.nan
    return y


def survival(n_clusters: int, variant: str) -> pd.DataFrame:
    """Return Weibull times, a fifth of them censored. `intervals` are a third of a unit long."""
    rng = np.random.default_rng(1)
    data, eta = _rows(rng, n_clusters)
    failure, limit = np.exp(eta / 2) * rng.weibull(1.5, len(eta)), rng.exponential(3, len(eta))
    if "intervals" not in variant:
        return data.assign(y=np.minimum(failure, limit), event=1 * (failure <= limit))
    before, attended = np.floor(3 * failure), np.ceil(3 * limit).clip(max=10)
    upper = np.where(before < attended, (before + 1) / 3, np.nan)
    return data.assign(y=np.minimum(before, attended) / 3, upper=upper)


def gravity(n_rows: int) -> pd.DataFrame:
    """Return heteroskedastic flows over 25 years between countries of very different sizes."""
    design = Gravity(round((n_rows / 25) ** 0.5 + 0.5), 25, size_sd=1.5, zeros=0.15)
    data = design(np.random.default_rng(1))
    return data.assign(z1=np.random.default_rng(2).normal(size=len(data)))
