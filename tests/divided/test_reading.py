"""A Dask DataFrame is read as its rows would be in one frame, or is refused."""

import gc

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import CollinearityWarning, ValueWarning

from panelmpl import EstimationError
from panelmpl._divided.recipe import Recipe
from panelmpl._input.sample import Needs
from tests.divided.frames import LOGIT, assert_near, both, scattered
from tests.examples import EXAMPLES, allow_bias

pytestmark = [allow_bias, pytest.mark.usefixtures("small_parts")]
DATA = LOGIT.data(1200, 4).assign(first=lambda d: d["fixed"].where(d["fixed"].between(1, 3)))


def cubed(values):
    return values**3


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ standardize(x) * center(cubed(center(w)))", {}),
        ("y ~ bs(x, df=4) + C(arm, Treatment('b'))", {}),
        ("y ~ x + w + standardize(lag(w))", {"time": "period", "offset": "center(x) / 2"}),
        ("y ~ x + event(first, window=(-2, 1), pooled=True)", {"time": "period"}),
        ("y ~ x", {"groups": ["fixed", "id"], "trials": "I(1 + period)"}),
    ],
)
def test_formulas(formula, options):
    options = {"groups": "id"} | options
    models = [LOGIT.model.from_formula(formula, own, **options) for own in (scattered(DATA), DATA)]
    ours, expected = (model.fit("profile", cov_type="nonrobust") for model in models)
    assert_near(ours, expected)
    np.testing.assert_allclose(ours.predict(DATA[:40]), expected.predict(DATA[:40]), atol=1e-5)


def test_one_cohort_is_taken_in_parts_and_several_are_refused():
    def build(data, term):
        return LOGIT.model.from_formula(f"y ~ x + {term}", data, "id", time="period")

    single = DATA.assign(first=DATA["first"].where(DATA["first"] == 2))
    ours, expected = (
        build(own, "event(first)").fit("profile").get_margeff()
        for own in (scattered(single), single)
    )
    np.testing.assert_allclose(ours.margeff, expected.margeff, atol=1e-5)
    np.testing.assert_allclose(ours.margeff_se, expected.margeff_se, rtol=0.01)
    with pytest.raises(ValueError, match="cannot take a Dask DataFrame of several parts"):
        build(scattered(DATA), "event(first)")


def test_parquet_files_with_categories_of_their_own_and_gaps(tmp_path):
    data = DATA.assign(id="c" + DATA["id"].astype(str)).sort_values("arm", ascending=False)
    data.loc[::97, "id"] = data.loc[::89, "arm"] = data.loc[::83, "x"] = np.nan
    for k, rows in enumerate(np.array_split(np.arange(len(data)), 3)):
        data.iloc[rows].astype({"arm": "category"}).to_parquet(
            tmp_path / f"{k}.parquet", index=False
        )
    frame = dd.read_parquet(tmp_path)
    models = (
        LOGIT.build(own, "y ~ x + arm", subset=own["w"] < 2)
        for own in (frame, frame.compute().reset_index(drop=True))
    )
    ours, expected = (model.fit("conditional") for model in models)
    assert_near(ours, expected)
    pd.testing.assert_series_equal(
        ours.group_effects, expected.group_effects, atol=1e-5, check_index_type=False
    )


def test_the_clusters_may_be_the_index():
    model = LOGIT.build(dd.from_pandas(DATA.set_index("id"), 3))
    assert_near(model.fit("profile"), LOGIT.build(DATA).fit("profile"))


def test_each_warning_comes_once():
    with pytest.warns((ValueWarning, CollinearityWarning)) as caught:
        LOGIT.build(scattered(DATA), "y ~ np.log(x + 2) + fixed")
    undefined, absorbed = (str(own.message) for own in caught)
    assert "undefined" in undefined and "In one of 2 parts" in undefined
    assert "Left out 'fixed'" in absorbed
    assert caught[0].filename.endswith("examples.py")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ I(x - x.mean())", {}, "depends on other rows"),
        ("y ~ x.rank()", {}, "depends on other rows"),
        ("y ~ xx", {}, "no column 'xx'"),
        ("y ~ x", {"groups": "idd"}, "Did you mean 'id'"),
        ("y ~ x", {"groups": DATA["id"].to_numpy()}, "groups must name a column"),
        ("y ~ x", {"groups": None}, "Pass groups"),
        ("y ~ x", {"groups": "fixed"}, "only if none has over 1%"),
        ("y ~ x", {"subset": [1, 2]}, "subset must be a mask made from it"),
        ("y ~ x", {"feedback": True, "time": "period"}, "feedback is not available"),
        ("y ~ x", {"separation": "drop"}, "separation is not available"),
        ("y ~ x", {"absorb": "I(id % 1100)"}, "the limit of 500"),
        ("y ~ x", {"time": "I(2 * period - (id == 7) * (period == 3))"}, "length of a period"),
    ],
)
def test_a_model_that_is_refused(formula, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LOGIT.build(scattered(DATA), formula, **options)


def test_a_fit_that_is_refused():
    model = LOGIT.build(scattered(DATA))
    with pytest.raises(ValueError, match="over the model's own clusters"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "fixed"})
    with pytest.raises(ValueError, match="by is not available"):
        model.fit().get_margeff(by="arm")
    mnar = EXAMPLES["PanelLogitMNAR"]
    with pytest.raises(ValueError, match="'conditional' cannot take a Dask"):
        both(mnar, mnar.data(1200, 3), "y ~ w", missing_formula="x")[0].fit("conditional")


def test_separation_in_all_the_data_is_an_error():
    data = DATA.assign(y=DATA["y"] * (DATA["arm"] != "c"))
    with pytest.raises(EstimationError, match=r"No finite estimate exists for 'arm\[T.c\]'"):
        LOGIT.build(scattered(data), "y ~ x + arm").fit()


def test_the_local_scheduler_leaves_no_files(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        results = LOGIT.build(scattered(DATA)).fit()
    assert list(tmp_path.iterdir())
    del results
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:.* seems to react")
@pytest.mark.parametrize("n_clusters", [40, 1200])
def test_ordered_categories_in_parquet_files(tmp_path, n_clusters):
    ordered = EXAMPLES["PanelOrderedLogit"]
    data = ordered.data(n_clusters, 4)
    for name in ("y", "period"):
        words = ["none", "mild", "severe", "fatal"]
        data[name] = pd.Categorical.from_codes(data[name].astype(int), words, ordered=True)
    dd.from_pandas(data.sort_values(["y", "period"], ascending=False), 5, sort=False).to_parquet(
        tmp_path
    )
    ours, expected = (
        ordered.build(own, "y ~ w + lag(x)", time="period").fit("profile", cov_type="nonrobust")
        for own in (dd.read_parquet(tmp_path), data)
    )
    assert_near(ours, expected)


def test_a_knot_that_some_parts_do_not_reach():
    poisson = EXAMPLES["PanelPoisson"]
    data = poisson.data(1200, 4)
    data.loc[data["id"] == 7, "x"] = [7.0, 8, 9, 10]
    models = both(poisson, data, "y ~ bs(x, knots=[0, 6.5], degree=1)")
    assert_near(*(model.fit(cov_type="nonrobust") for model in models))


def test_only_variables_go_to_the_workers():
    scope = dict.fromkeys(["df", "drop", "mean", "v", "b", "k"], DATA)
    formula = "y ~ bs(x, df=4) + I(w - k.mean()) + I(arm == 'b') + x.map(lambda v: v)"
    assert list(Recipe.of(formula, scope, Needs("binary"), {"missing": "drop"}).scope) == ["k"]
