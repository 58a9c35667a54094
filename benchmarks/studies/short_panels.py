"""Measure the default for spline hazards, interval censoring, the Tobit and the multinomial."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtr, softmax

import panelmpl
from benchmarks.common import Cell, intervals, run_studies

_DRAWS = 200_000


@dataclass(frozen=True)
class Short:
    """N clusters of T rows, with normal intercepts that go with a normal covariate x."""

    N: int
    T: int
    model: ClassVar[str]
    options: ClassVar[dict[str, Any]] = {}

    def rows(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        ids = np.arange(self.N).repeat(self.T)
        intercepts = rng.standard_normal(self.N)[ids]
        return pd.DataFrame(
            {"id": ids, "x": rng.standard_normal(len(ids)) + intercepts / 2}
        ), intercepts

    def build(self, data: pd.DataFrame, formula: str = "y ~ x") -> Any:
        return getattr(panelmpl, self.model).from_formula(formula, data, "id", **self.options)


class Bathtub(Short):
    """The cumulative hazard is sqrt(t) / 2 + (t / 2)^3. About a third of the rows are censored."""

    model, options, truth = "StratSpline", {"status": "event"}, {"x": -0.7}

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        data, intercepts = self.rows(rng)
        risk, (first, second) = (
            np.exp(0.7 * (intercepts - data["x"])),
            rng.standard_exponential((2, len(data))),
        )
        failure = np.minimum((2 * first / risk) ** 2, 2 * (second / risk) ** (1 / 3))
        limit = rng.exponential(2.5, len(data))
        return data.assign(y=np.minimum(failure, limit), event=failure <= limit)


class Visits(Short):
    """Weibull times are found at visits 0.4 apart. Each subject attends from four to ten."""

    model, options, truth = "StratWeibull", {"upper_bound": "upper"}, {"x": -0.5, "shape": 1.5}

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        data, intercepts = self.rows(rng)
        time = np.exp(0.5 * (1 + intercepts - data["x"])) * rng.weibull(1.5, len(data))
        before, attended = time // 0.4, rng.integers(4, 11, len(data))
        upper = (0.4 * (before + 1)).where(before < attended)
        return data.assign(time=time, y=0.4 * np.minimum(before, attended), upper=upper)


class Limited(Short):
    """Half the responses are censored at zero."""

    model = "PanelTobit"
    # The latent response has the variance 1.5^2 + 1 + 1, and is positive half the time.
    truth = {"x": 1.0, "sigma": 1.0, "effect": float(ndtr(0.0))}

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        data, intercepts = self.rows(rng)
        return data.assign(y=(intercepts + data["x"] + rng.standard_normal(len(data))).clip(0))


class Choosing(Short):
    """Three categories have the slopes 0, 1 and -0.5. The last has skewed intercepts."""

    model, slopes = "PanelMultinomialLogit", np.array([[0.0], [1.0], [-0.5]])

    def _utilities(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        data, intercepts = self.rows(rng)
        last = rng.exponential(size=self.N)[data["id"]] - 1
        return data, np.array([0 * last, intercepts, last]) + self.slopes * data["x"].to_numpy()

    @property
    def truth(self) -> dict[str, float]:
        p = softmax(Choosing(_DRAWS, 5)._utilities(np.random.default_rng(0))[1], axis=0)  # noqa: SLF001
        return {"1:x": 1.0, "effect": float(np.mean(p[1] * (1 - self.slopes[:, 0] @ p)))}

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        data, utilities = self._utilities(rng)
        return data.assign(y=(utilities + rng.gumbel(size=utilities.shape)).argmax(axis=0))


def _default(design: Any, names: list[str], data: pd.DataFrame) -> pd.DataFrame:
    fit, others = design.build(data).fit(), {}
    if "effect" in names:
        effects = fit.get_margeff().summary_frame().iloc[:, [0, 1, 4, 5]]
        others["effect"] = effects.iloc[len(effects) // 2]
    return intervals(fit, [name for name in names if name != "effect"], others)


def _ml(design: Any, data: pd.DataFrame) -> Any:
    return design.build(data).fit("profile", cov_type="nonrobust")


def short_panels() -> Iterator[Cell]:
    for kind in (Bathtub, Visits, Limited, Choosing):
        truth = kind(1, 1).truth
        truths = {"default": truth, "ML": {k: v for k, v in truth.items() if k != "effect"}}
        for N, T in [(100, 3), (100, 10), (2000, 3), (2000, 10)]:
            design = kind(N, T)
            fits = {"default": partial(_default, design, list(truth)), "ML": partial(_ml, design)}
            yield (
                {"design": kind.__name__, "N": N, "T": T},
                design,
                fits,
                truths,
                200 if N < 1000 else 80,
            )


if __name__ == "__main__":
    run_studies([short_panels], __doc__)
