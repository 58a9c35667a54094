"""Generators for the designs of the paper. Each sample has new covariates and intercepts."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy import optimize
from scipy.special import expit, ndtr

from panelmpl._input.arguments import choice, whole_number

_MECHANISMS = {"none": (-np.inf, 0.0, 0.0), "mcar": (0.0, 2.5, 0.0), "mnar": (0.0, 5.0, 1.0)}
_SHAPE = 1.5


@dataclass(frozen=True)
class BinaryDesign:
    """Binary panels with slope 1, covariate N(-0.35, 1) and some responses missing.

    Calling it with a seed or a Generator returns a DataFrame with ``id``, ``x`` and ``y``.

    Parameters
    ----------
    N, T : int
        The number of clusters, and the rows in each.
    missing : {"mnar", "mcar", "none"} or tuple
        The log-odds of being missing are 5x + y, or 2.5x; or, given (a, b, c), a + bx + cy.
    link : {"logit", "probit"}
    correlated : bool
        Intercepts are the cluster's mean covariate plus N(0, 1), instead of N(-0.35, 1).

    Examples
    --------
    >>> BinaryDesign(N=50, T=4)(0).shape
    (200, 3)
    """

    N: int
    T: int
    missing: str | tuple[float, float, float] = "mnar"
    link: str = "logit"
    correlated: bool = False

    def __post_init__(self) -> None:
        _check_size(self.N, self.T)
        choice("link", self.link, ["logit", "probit"])
        if np.shape(self.missing) != (3,):
            choice("missing", self.missing, _MECHANISMS)

    @property
    def truth(self) -> dict[str, float]:
        """The true slope, by name."""
        return {"x": 1.0}

    def __call__(self, rng: Any = None) -> pd.DataFrame:
        rng = np.random.default_rng(rng)
        x = rng.normal(-0.35, 1, (self.N, self.T))
        centre = x.mean(axis=1, keepdims=True) if self.correlated else -0.35
        eta = rng.normal(centre, 1, (self.N, 1)) + x
        y = rng.random(x.shape) < (expit(eta) if self.link == "logit" else ndtr(eta))
        a, b, c = _MECHANISMS[self.missing] if isinstance(self.missing, str) else self.missing
        lost = rng.random(x.shape) < expit(a + b * x + c * y)
        ids = np.arange(self.N).repeat(self.T)
        return pd.DataFrame({"id": ids, "x": x.ravel(), "y": np.where(lost, np.nan, y).ravel()})


@dataclass(frozen=True)
class WeibullDesign:
    """Weibull times with shape 1.5, slopes (-1, 1) and exponential censoring.

    Calling it with a seed or a Generator returns a DataFrame with ``id``, ``time``,
    ``event``, ``x1`` (1 in the second half of each cluster) and ``x2`` (standard normal).
    Intercepts are normal with mean 0.5 and standard deviation 0.5.

    Parameters
    ----------
    N, T : int
        The number of clusters, and the rows in each.
    censored : float
        The expected share of censored rows; the censoring rate is solved for it.
    """

    N: int
    T: int
    censored: float = 0.2

    def __post_init__(self) -> None:
        _check_size(self.N, self.T)
        if not 0 <= self.censored < 1:
            raise ValueError(f"censored must be a share from 0 up to 1, not {self.censored!r}.")

    @property
    def truth(self) -> dict[str, float]:
        """The true parameters, by name."""
        return {"x1": -1.0, "x2": 1.0, "shape": _SHAPE}

    def __call__(self, rng: Any = None) -> pd.DataFrame:
        rng = np.random.default_rng(rng)
        ids = np.arange(self.N).repeat(self.T)
        x1 = np.tile(np.arange(self.T) >= self.T // 2, self.N).astype(float)
        x2 = rng.standard_normal(len(ids))
        failure = np.exp(rng.normal(0.5, 0.5, self.N)[ids] - x1 + x2) * rng.weibull(
            _SHAPE, len(ids)
        )
        limit = np.full(len(ids), np.inf)
        if self.censored:
            limit = rng.exponential(
                1 / _censoring_rate(self.censored, 1 - self.T // 2 / self.T), len(ids)
            )
        time, event = np.minimum(failure, limit), (failure <= limit).astype(int)
        return pd.DataFrame({"id": ids, "time": time, "event": event, "x1": x1, "x2": x2})


def _check_size(n_clusters: int, size: int) -> None:
    whole_number(
        "N * T", whole_number("N", n_clusters, most=10**8) * whole_number("T", size), most=10**8
    )


@cache
def _censoring_rate(share: float, treated: float) -> float:
    """Solve P(censored) = share, integrating over the location and the failure time."""
    normal, weights = hermegauss(40)
    log_exponential = np.linspace(-25, 4, 300)
    mass = np.outer(weights, np.exp(log_exponential - np.exp(log_exponential)))
    time = np.exp(0.5 + np.sqrt(1.25) * normal[:, None] + log_exponential / _SHAPE)

    def excess(log_rate: float) -> float:
        arms = [np.average(-np.expm1(-np.exp(log_rate - x1) * time), weights=mass) for x1 in (0, 1)]
        return float((1 - treated) * arms[0] + treated * arms[1] - share)

    return float(np.exp(optimize.brentq(excess, -40, 40)))
