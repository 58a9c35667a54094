"""Write the files that later releases must open: `python -m tests.saving.files [folder]`.

Run it once for each new format version, and keep the files whose records are new or changed. It
leaves existing files alone.
"""

import json
import sys
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd

from panelmpl import PanelOrderedProbitDropout
from panelmpl._saving import FORMAT_VERSION
from tests.examples import DATA, EXAMPLES, TOENAIL_TERMS, toenail_model
from tests.input.test_histories import people, split

MONTHS = [202010, 202011, 202012, 202101, 202102, 202103]
NEW_ROW = {
    "id": 3,
    "x": 0.5,
    "w": 0.1,
    "arm": "b",
    "half": 1,
    "fixed": 3,
    "first": 3,
    "start": 1994.5,
    "lag_y": 1,
    "period": 1994.5,
    "center": "F",
    "patient": 1,
    "month": 2,
    "treatment": 1,
    "day": pd.Timestamp("2021-03-29", tz="Europe/Paris"),
}


def observe(results):
    """Return what a user could ask of saved results."""
    assert results.summary()
    is_choice = results._analysis.description.total is not None
    new = pd.DataFrame([NEW_ROW, NEW_ROW | {"x": 0.0}]) if is_choice else NEW_ROW
    seen = {
        "params": results.params,
        "covariance": results.cov_params(),
        "mc_bse": results.mc_bse,
        "df": results.df_inference,
        "intercepts": getattr(results, "group_effects", []),
        "prediction": results.predict(new),
    }
    if results.model.endog is not None:
        seen["interval"] = results.get_prediction(new).conf_int()
        seen["fitted"] = results.fittedvalues.iloc[:10]
        if np.isfinite(results.llf):
            seen["lr"] = results.lr_test(np.eye(len(results.params))[0]).statistic
    return {name: np.asarray(value).tolist() for name, value in seen.items()}


def fits():
    for name, example in EXAMPLES.items():
        model = example.build(example.data(24, 5, seed=4), "y ~ x")
        for method in example.methods:
            yield f"{name}_{method}", model.fit(method, R=20)
    mnar, logit = EXAMPLES["PanelLogitMNAR"], EXAMPLES["PanelLogit"]
    yield "intercept", mnar.build(mnar.data(40), "y ~ x", missing_formula="x").fit("mcmpl", R=20)
    data = logit.data(24)
    data["day"] = pd.date_range("2021-03-26", periods=24, tz="Europe/Paris")[data["id"]]
    data.index = pd.date_range("2021-10-30", periods=len(data), freq="h", tz="America/Denver")
    formula = "y ~ bs(x, df=3) + C(arm, Sum) + pd.cut(w, [-9, 0, 9]) + I(w - w.mean())"
    transforms = "y ~ standardize(x) + cr(w, df=3, constraints='center') + center(x):fixed"
    yield "transforms", logit.build(logit.data(24), transforms).fit()
    yield "zones", logit.model.from_formula(formula, data, "day").fit("mpl")
    dynamic = EXAMPLES["DynamicPanelLogit"]
    data = dynamic.data(30, 9).assign(period=lambda d: 1990 + d["period"] / 2)
    yield "lags", dynamic.fit(data, "y ~ x + lag(arm) + np.abs(lag(w, 2))", lags=2)
    weibull = EXAMPLES["StratWeibull"]
    options = {"entry": "I(y * (w > 0) / 2)", "censoring_groups": "arm"}
    by_row = {"cov_type": "cluster", "cov_kwds": {"groups": "period"}}
    yield "entry", weibull.build(weibull.data(24), "y ~ x", **options).fit("mcmpl", R=20, **by_row)
    histories = split(people(60)).assign(start=lambda d: d["start"] + 1)
    options = {"entry": "start", "subjects": "person"}
    yield "subjects", weibull.build(histories, "stop ~ x", **options).fit("mpl")
    poisson = EXAMPLES["PanelPoisson"]
    counted = poisson.build(poisson.data(24), "y ~ x", weights="fixed", exposure="np.exp(w)")
    yield "frequencies", counted.fit(cov_type="nonrobust")
    absorbed = dynamic.build(dynamic.data(30, 9), "y ~ x", absorb="arm")
    yield "absorbed", absorbed.fit(R=20, cov_type="cluster", cov_kwds={"groups": ["id", "arm"]})
    yield "few_groups", poisson.build(poisson.data(6), "y ~ x").fit(cov_type="cluster")
    yield "own_method", dynamic.build(dynamic.data(90, 5), "y ~ x").fit()
    lagged = logit.build(dynamic.data(60, 6), "y ~ x + lag(y)", time="period")
    yield "lag_in_formula", lagged.fit(R=20)
    crossing = weibull.data(24).assign(person=lambda d: d["id"] // 2 * 10 + d["period"])
    yield "crossing", weibull.build(crossing, "y ~ x", subjects="person").fit(R=20)
    for name in ("PanelLogit", "PanelNegativeBinomial", "PanelAR1"):
        example, options = EXAMPLES[name], {"time": "period", "feedback": True}
        yield f"feedback_{name}", example.build(example.data(40, 10), "y ~ x", **options).fit()
    yield from _with_further_effects_and_weights()
    yield from _with_events_and_many_clusters()
    stripped = toenail_model(missing_formula=TOENAIL_TERMS).fit()
    stripped.remove_data()
    yield "without_data", stripped


def _with_further_effects_and_weights():
    logit, poisson, normal = (EXAMPLES[f"Panel{name}"] for name in ("Logit", "Poisson", "Normal"))
    data, sets = logit.data(30, 9), ["arm", "half"]
    data["half"] = data["period"] % 2
    yield "sets", logit.build(data, "y ~ x", absorb=sets).fit("mpl")
    yield "dummies", logit.build(data, "y ~ x", absorb=sets).fit("orthogonal", R=20)
    yield "slopes", logit.build(data, "y ~ x", absorb="arm", slopes="w").fit(R=20)
    yield "many_levels", logit.build(data, "y ~ x", absorb="I((id + 7 * period) // 1 % 18)").fit()
    grouped = data.assign(y=data["y"] + data["half"])
    yield "trials", logit.build(grouped, "y ~ x", trials="I(2 + period % 3)").fit("conditional")
    separated = data.assign(y=data["y"] * (data["arm"] != "c"))
    yield "separation", logit.build(separated, "y ~ x + arm", separation="drop").fit("mpl")
    flows = poisson.data(30, 9).assign(half=data["half"])
    yield "gravity", poisson.build(flows, "y ~ x", absorb=sets, weights="np.exp(w)").fit()
    ratings = EXAMPLES["PanelOrderedLogitDropout"].data(24, 4)
    probit = PanelOrderedProbitDropout.from_formula("y ~ x", ratings, "id", time="period")
    yield "PanelOrderedProbitDropout_orthogonal", probit.fit(R=20)
    by_row = normal.build(normal.data(6, 3), "y ~ x").fit()
    by_row.remove_data()
    yield "by_row_without_data", by_row
    utility = data["x"] + 2 * data["w"]
    choices = data.assign(y=utility == utility.groupby(data["id"]).transform("max"))
    yield "choices", logit.build(choices, "y ~ x").fit()
    yield "few_rows", normal.build(normal.data(6, 3), "y ~ x").fit()
    weibull = EXAMPLES["StratWeibull"]
    by_row = {"ties": "breslow", "weights": "np.exp(w)"}
    yield "no_strata", EXAMPLES["StratCox"].build(weibull.data(24), "y ~ x", None, **by_row).fit()
    visits = weibull.data(24).assign(upper=lambda d: np.ceil(d["y"]).where(d["event"] == 1))
    bounds = {"status": None, "upper_bound": "upper"}
    yield "intervals", weibull.build(visits, "np.floor(y) ~ x", **bounds).fit("mpl")
    yield "hidden_levels", weibull.build(weibull.data(24), "y ~ x", absorb="arm").fit("mpl")


def _with_events_and_many_clusters():
    logit = EXAMPLES["PanelLogit"]
    data = logit.data(40).assign(first=lambda d: d["fixed"].where(d["fixed"] > 2))
    path = "y ~ event(first, window=(-2, 1), pooled=True)"
    yield "event", logit.build(data, path, time="period").fit("mpl")
    data = logit.data(150).assign(period=lambda d: d["period"] + 1992.5)
    data["start"] = data["fixed"].where(data["fixed"].between(2, 3)) + 1992.5
    cohorts = logit.build(data, "y ~ x + att(start)", time="period", absorb="period")
    yield from (("cohorts", cohorts.fit("mpl")), ("cohorts_as_dummies", cohorts.fit()))
    data = logit.data(40).assign(first=lambda d: d["fixed"].where(d["fixed"] > 2))
    months = data.assign(month=lambda d: d["period"].map(dict(enumerate(MONTHS))))
    yield "months", logit.build(months, "y ~ x", time="month").fit()
    yield "dask", logit.build(dd.from_pandas(data, 2), "y ~ x + arm").fit("conditional")
    subsampled = logit.build(logit.data(1100, 3), "y ~ x").fit("orthogonal", subsample=0.95)
    subsampled.remove_data()
    yield "subsample", subsampled


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1]) if sys.argv[1:] else DATA / "saved"
    for name, results in fits():
        path = folder / f"format{FORMAT_VERSION}_{name}.pickle"
        if not path.exists():
            results.save(path)
            path.with_suffix(".json").write_text(json.dumps(observe(results)) + "\n")
