"""Write the tests' event_study.json with pyfixest."""

import json
from pathlib import Path

import numpy as np
import pyfixest

from panelmpl import datasets

data = datasets.load_castle()
data["since"] = (data["year"] - data["law"]).clip(-4, 3).fillna(-1).astype(int)
data["logged"] = np.log(data["homicides"])
right = "i(since, ref=-1) | state + year"
fits = {
    "linear": pyfixest.feols(f"logged ~ {right}", data, vcov="iid"),
    "poisson": pyfixest.fepois(f"homicides ~ {right}", data, iwls_tol=1e-12),
}
values = {name: {"coef": list(fit.coef()), "se": list(fit.se())} for name, fit in fits.items()}
path = Path(__file__).parents[1] / "tests/data/event_study.json"
path.write_text(json.dumps(values, indent=1) + "\n")
