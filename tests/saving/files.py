"""Write the files that later releases must open: `python -m tests.saving.files`.

Run it once for each new format version. It leaves existing files alone.
"""

import json

import numpy as np

from panelmpl._saving import FORMAT_VERSION
from tests.examples import DATA, EXAMPLES, TOENAIL_TERMS, hiv_model, toenail_model

NEW_ROW = {
    "id": 3,
    "x": 0.5,
    "w": 0.1,
    "arm": "b",
    "lag_y": 1,
    "center": "F",
    "patient": 1,
    "month": 2,
    "treatment": 1,
}


def observe(results):
    """Return what a user could ask of saved results."""
    assert results.summary()
    seen = {
        "params": results.params,
        "covariance": results.cov_params(),
        "mc_bse": results.mc_bse,
        "intercepts": results.group_effects,
        "prediction": results.predict(NEW_ROW),
    }
    if results.model.endog is not None:
        seen["interval"] = results.get_prediction(NEW_ROW).conf_int()
        seen["fitted"] = results.fittedvalues[:10]
        if np.isfinite(results.llf):
            seen["lr"] = results.lr_test(np.eye(len(results.params))[0]).statistic
    return {name: np.asarray(value).tolist() for name, value in seen.items()}


def fits():
    dynamic, mnar = EXAMPLES["DynamicPanelProbit"], EXAMPLES["PanelLogitMNAR"]
    stripped = toenail_model(missing_formula=TOENAIL_TERMS).fit()
    stripped.remove_data()
    return {
        "weibull": hiv_model().fit(),
        "dynamic": dynamic.build(dynamic.data(30), "y ~ center(x) + C(arm, Sum) + np.abs(w)").fit(),
        "mnar": mnar.build().fit(),
        "conditional": mnar.build().fit("conditional"),
        "without_data": stripped,
    }


if __name__ == "__main__":
    for name, results in fits().items():
        path = DATA / "saved" / f"format{FORMAT_VERSION}_{name}.pickle"
        if not path.exists():
            results.save(path)
            path.with_suffix(".json").write_text(json.dumps(observe(results)) + "\n")
