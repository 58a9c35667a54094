"""Designs for the models that the paper names but does not simulate."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

# Each law's residual of log time, the name of its shape, and the shape's true value.
LAWS = {
    "StratLogNormal": (lambda rng, n: rng.normal(0, 0.8, n), "sigma", 0.8),
    "StratLogLogistic": (lambda rng, n: rng.logistic(0, 1 / 2, n), "shape", 2.0),
    "StratGamma": (lambda rng, n: np.log(rng.gamma(2, 1 / 2, n)), "shape", 2.0),
}
RHO = 0.5


def survival(law: str, N: int, T: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return the paper's survival design with another law; about a fifth is censored."""
    ids = np.arange(N).repeat(T)
    x1, x2 = np.tile(np.arange(T) >= T // 2, N) * 1.0, rng.standard_normal(N * T)
    failure = np.exp(rng.normal(0.5, 0.5, N)[ids] - x1 + x2 + LAWS[law][0](rng, N * T))
    limit = rng.exponential(7, N * T)
    return pd.DataFrame(
        {
            "id": ids,
            "time": np.minimum(failure, limit),
            "event": failure <= limit,
            "x1": x1,
            "x2": x2,
        }
    )


def dynamic(model: str, N: int, T: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return T periods after an initial one, with a lag coefficient of 0.5.

    The AR(1) starts at zero, with intercepts N(1, 1) and sigma 1. The binary models have
    intercepts and a covariate N(0, 1), a slope of 1, and no lag in the initial period.
    """
    x, y = rng.standard_normal((N, T + 1)), np.zeros((N, T + 1))
    intercepts = rng.standard_normal(N)
    cdf = ndtr if "Probit" in model else expit
    for t in range(T + 1):
        past = RHO * y[:, t - 1] if t else 0.0
        if model != "PanelAR1":
            y[:, t] = rng.random(N) < cdf(intercepts + x[:, t] + past)
        elif t:
            y[:, t] = 1 + intercepts + past + rng.standard_normal(N)
    ids, periods = np.divmod(np.arange(y.size), T + 1)
    return pd.DataFrame({"id": ids, "period": periods, "x": x.ravel(), "y": y.ravel()})
