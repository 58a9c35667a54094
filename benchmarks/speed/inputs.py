"""The data on which every tool is timed."""

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.designs import LateEntry, Trial
from benchmarks.effects import Gravity
from panelmpl.simulation import WeibullDesign

COVARIATES = ["x", "z1", "z2", "z3", "z4"]
SIZE = 10


def panel(n_clusters: int, tool: str, variant: str, seed: int = 1) -> pd.DataFrame:
    """Return the paper's binary design with four more normal covariates, and a response for `tool`.

    An `uneven` panel has a tenth of its rows in one cluster and the rest in pairs. There are 30
    levels, or in a `square` panel as many as clusters. They have effects if they are absorbed.
    """
    rng, n_rows = np.random.default_rng(seed), n_clusters * SIZE
    ids, periods = np.divmod(np.arange(n_rows), round(n_rows**0.5) if "square" in variant else SIZE)
    data = pd.DataFrame(rng.standard_normal((n_rows, 5)), columns=COVARIATES)
    data["x"] -= 0.35
    data["id"], data["period"] = _uneven(n_rows) if "uneven" in variant else ids, periods
    data["level"] = periods if "square" in variant else rng.integers(30, size=n_rows)
    eta = rng.normal(-0.35, 1, data["id"].max() + 1)[data["id"]]
    eta += data[COVARIATES].to_numpy() @ [1, 0.5, -0.5, 0.25, -0.25]
    if "absorb" in variant:
        eta += rng.normal(0, 0.5, data["level"].max() + 1)[data["level"]]
    return data.assign(y=_response(rng, tool, variant, eta, data["x"].to_numpy()))


def _response(
    rng: np.random.Generator, tool: str, variant: str, eta: np.ndarray, x: np.ndarray
) -> np.ndarray:
    latent, chance = eta + rng.logistic(size=len(eta)), rng.random(len(eta))
    if tool in ("PanelAR1", "PanelNormal"):
        return latent
    if "Ordered" in tool:
        return np.digitize(latent, [-2, -0.5, 1])
    if "Poisson" in tool or "Negative" in tool:
        return rng.poisson(np.exp(1 + eta / 2) * rng.gamma(2, 0.5, len(eta)))
    y = 1.0 * (latent > 0)
    if "Dropout" in tool:
        leaves = (chance < expit(-3.5 + np.roll(y, 1))).reshape(-1, SIZE) & (np.arange(SIZE) > 0)
        y[leaves.cumsum(axis=1).ravel() > 0] = np.nan
    elif "MNAR" in tool:
        y[chance < expit(-2 + 0.5 * x + 1.5 * y if "intercept" in variant else 5 * x + y)] = np.nan
    return y


def survival(n_clusters: int, variant: str) -> pd.DataFrame:
    """Return the paper's Weibull design with a fifth of the rows censored, or one of late entry."""
    if "entry" in variant:
        return LateEntry("StratWeibull", n_clusters, SIZE)(np.random.default_rng(1))
    data = WeibullDesign(n_clusters, SIZE, 0.2)(1)
    return data.assign(id=_uneven(len(data))) if "uneven" in variant else data


def trial(n_patients: int) -> pd.DataFrame:
    """Return the attended visits of a trial with dropout. No two patients have one age."""
    rng = np.random.default_rng(1)
    data = Trial(n_patients)(rng)
    return data.assign(age=rng.normal(size=n_patients)[data["id"]]).dropna()


def gravity(n_rows: int) -> pd.DataFrame:
    """Return heteroskedastic flows over 25 years between countries of very different sizes."""
    design = Gravity(round((n_rows / 25) ** 0.5 + 0.5), 25, size_sd=1.5, zeros=0.15)
    data = design(np.random.default_rng(1))
    return data.assign(z1=np.random.default_rng(2).normal(size=len(data)))


def linked(n_clusters: int, variant: str) -> pd.DataFrame:
    """Return counts for workers, of whom a fifth move once, in a firm for every twelve of them.

    In a `chain` every worker moves, but only to the next firm.
    """
    rng, n_firms = np.random.default_rng(1), n_clusters // 12
    ids, periods = np.divmod(np.arange(n_clusters * SIZE), SIZE)
    first, second = rng.integers(n_firms, size=(2, n_clusters))
    moves = rng.integers(1, SIZE, n_clusters)
    if "chain" in variant:
        second = np.minimum(first + 1, n_firms - 1)
    else:
        moves[rng.random(n_clusters) > 0.2] = SIZE
    firms = np.where(periods < moves[ids], first[ids], second[ids])
    x, z = rng.normal(size=(2, len(ids)))
    eta = rng.normal(0, 0.5, n_clusters)[ids] + rng.normal(0, 0.3, n_firms)[firms] + x / 2 - z / 4
    return pd.DataFrame({"id": ids, "level": firms, "x": x, "z1": z, "y": rng.poisson(np.exp(eta))})


def _uneven(n_rows: int) -> np.ndarray:
    return np.maximum(np.arange(n_rows) - n_rows // 10, 0) // 2
