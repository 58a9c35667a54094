"""Regenerate the paper's nine simulation tables, and the further designs at N = 250."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import panelmpl
from benchmarks import peers
from benchmarks.common import run_cell, save, study_parser
from panelmpl.simulation import BinaryDesign, WeibullDesign

MARGINAL_SLOPE = 0.862
PAPER = {
    "logit_mcar": partial(BinaryDesign, missing="mcar"),
    "logit_mnar": partial(BinaryDesign, missing="mnar"),
    "weibull_censored_20": partial(WeibullDesign, censored=0.2),
    "weibull_censored_40": partial(WeibullDesign, censored=0.4),
}
FURTHER = {
    "probit_mcar": partial(BinaryDesign, missing="mcar", link="probit"),
    "probit_mnar": partial(BinaryDesign, missing="mnar", link="probit"),
    "correlated_mcar": partial(BinaryDesign, missing="mcar", correlated=True),
    "correlated_mnar": partial(BinaryDesign, missing="mnar", correlated=True),
}


@dataclass
class Models:
    """One sample's models, each built once so that its methods share the ML fit."""

    data: pd.DataFrame
    link: str
    built: dict[str, Any] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Any:
        data = self.data
        if name not in self.built and name == "weibull":
            covariates = pd.DataFrame({"x1": data["x1"], "x2": data["x2"]})
            self.built[name] = panelmpl.StratWeibull(
                data["time"], covariates, data["id"], status=data["event"]
            )
        elif name not in self.built:
            model = getattr(panelmpl, f"Panel{self.link.title()}" + "MNAR" * (name == "mnar"))
            options = {"missing_formula": "0 + beta"} if name == "mnar" else {}
            self.built[name] = model(data["y"], data["x"].rename("beta"), data["id"], **options)
        return self.built[name]


def draw(design: Any, rng: np.random.Generator) -> Models:
    return Models(design(rng), getattr(design, "link", ""))


def fit(model: str, method: str, models: Models, rng: np.random.Generator) -> Any:
    results = models[model].fit(method, R=500, rng=rng, cov_type="nonrobust")
    if model != "weibull" or not results.converged:
        return results
    # Like the paper's, these intervals are symmetric about the ratio itself.
    ratios = results.hazard_ratios().to_numpy()[:, :2]
    shape = results.params["shape"], results.bse["shape"]
    return pd.DataFrame([*ratios, shape], ["rr1", "rr2", "shape"], ["estimate", "std_err"])


def peer(estimator: Callable[[pd.DataFrame], pd.DataFrame], models: Models) -> pd.DataFrame:
    return estimator(models.data)


def estimators_and_truths(design: str) -> tuple[dict[str, Any], dict[str, Any]]:
    if design.startswith("weibull"):
        ours = ["weibull profile", "weibull mcmpl"]
        ratios = {"rr1": np.exp(1.5), "rr2": np.exp(-1.5)}
        truth, others = ratios | {"shape": 1.5}, {" cox": (peers.cox, ratios)}
    else:
        ours = ["mnar profile", "mnar mcmpl", "mcar mpl"]
        ours += ["mcar profile", "mcar mcmpl"] * design.endswith("mcar")
        truth = {"beta": 1.0}
        others = {" gee": (peers.gee, {"beta": MARGINAL_SLOPE})} if design in PAPER else {}
    estimators = {name: partial(fit, *name.split()) for name in ours}
    estimators |= {name: partial(peer, estimator) for name, (estimator, _) in others.items()}
    return estimators, dict.fromkeys(ours, truth) | {name: pair[1] for name, pair in others.items()}


def cell(design: str, N: int, T: int, nrep: int, settings: argparse.Namespace) -> pd.DataFrame:
    generator = partial(draw, (PAPER | FURTHER)[design](N, T))
    table = run_cell(f"{design}_{N}_{T}", generator, *estimators_and_truths(design), nrep, settings)
    model, method = table.pop("estimator").str.split(" ", expand=True).T.to_numpy()
    keys = {
        "design": design,
        "target": table.pop("parameter"),
        "N": N,
        "T": T,
        "model": model,
        "method": method,
    }
    return pd.concat([pd.DataFrame(keys), table], axis=1)


def main() -> None:
    settings = study_parser(__doc__).parse_args()
    sizes = (4, 6, 10)
    paper = [cell(d, N, T, 2000, settings) for d in PAPER for N in (50, 100, 250) for T in sizes]
    save(paper, "paper_tables", settings.seed)
    further = [cell(d, 250, T, 250, settings) for d in FURTHER for T in sizes]
    save(further, "further_designs", settings.seed)


if __name__ == "__main__":
    main()
