"""The data on which every tool is timed."""

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.designs import Trial
from panelmpl.simulation import WeibullDesign

COVARIATES = ["x", "z1", "z2", "z3", "z4"]
SIZE = 10


def binary(n_clusters: int, missing: bool = False, uneven: bool = False) -> pd.DataFrame:
    """Return the paper's binary design with four more normal covariates.

    `uneven` puts a tenth of the rows in one cluster and the rest in pairs.
    """
    rng = np.random.default_rng(1)
    n_rows = n_clusters * SIZE
    ids = np.arange(n_rows) // SIZE
    if uneven:
        ids = np.maximum(np.arange(n_rows) - n_rows // 10, 0) // 2
    data = pd.DataFrame(rng.standard_normal((n_rows, 5)), columns=COVARIATES)
    data["x"] -= 0.35
    eta = rng.normal(-0.35, 1, ids.max() + 1)[ids] + data @ [1, 0.5, -0.5, 0.25, -0.25]
    y = rng.random(n_rows) < expit(eta)
    lost = missing & (rng.random(n_rows) < expit(5 * data["x"] + y))
    return data.assign(
        id=ids,
        y=np.where(lost, np.nan, y),
        period=np.arange(n_rows) % SIZE,
        year=rng.integers(1990, 2020, n_rows),
        level=eta + rng.standard_normal(n_rows),
    )


def survival(n_clusters: int, uneven: bool = False) -> pd.DataFrame:
    """Return the paper's Weibull design with a fifth of the rows censored."""
    data = WeibullDesign(n_clusters, SIZE, 0.2)(1)
    if uneven:
        data["id"] = np.maximum(np.arange(len(data)) - len(data) // 10, 0) // 2
    return data


def trial(n_patients: int) -> pd.DataFrame:
    """Return the attended visits of a trial with dropout. No two patients have one age."""
    rng = np.random.default_rng(1)
    data = Trial(n_patients)(rng)
    return data.assign(age=rng.normal(size=n_patients)[data["id"]]).dropna()
