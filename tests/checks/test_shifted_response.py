"""A covariate that is the response of another period is found, and no other is blamed."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

import panelmpl.formula.api as pmf
from benchmarks.designs import LaggedPanel
from panelmpl import PanelProbit, datasets
from panelmpl._checks.shifted_response import shifted_responses
from tests.examples import EXAMPLES, allow_bias, every_model

pytestmark = allow_bias


@pytest.fixture(scope="module")
def union():
    data = datasets.load_union()
    shift = data.groupby("person")["union"].shift
    return data.assign(last=shift(), second=shift(2), following=shift(-1))


def merged(data):
    data = data.sample(frac=0.93, random_state=0).sort_index()
    before = data[["person", "year", "union"]].assign(year=data["year"] + 1)
    return data.drop(columns="last").merge(before.rename(columns={"union": "last"}))


@pytest.mark.parametrize(
    ("term", "prepare", "says"),
    [
        ("last", lambda d: d, "1 period earlier.*lag\\(union\\) in its place, and give time="),
        ("last", lambda d: d.dropna(subset="last"), "1 period earlier"),
        ("last", lambda d: d.fillna(0), "1 period earlier"),
        ("last", lambda d: d.fillna(-1), "1 period earlier"),
        ("last", lambda d: d.assign(last=d["union"].shift()), "1 period earlier"),
        ("last", lambda d: d.sort_values(["year", "person"]), "1 period earlier"),
        ("last", lambda d: d.assign(last=d["last"].map({0: "out", 1: "in"})), "1 period earlier"),
        ("last", merged, "1 period earlier"),
        ("last", lambda d: d[::-1], "1 period"),
        ("last", lambda d: d.sample(frac=1, random_state=0), "another period"),
        ("C(last)", lambda d: d.sample(frac=1, random_state=0), "another period"),
        ("I(1 - last)", lambda d: d, "1 period earlier"),
        ("standardize(last)", lambda d: d, "1 period earlier"),
        ("last:hours", lambda d: d, "1 period earlier"),
        ("I(last * hours)", lambda d: d, "1 period earlier"),
        ("second", lambda d: d, "2 periods earlier.*lag\\(union, 2\\)"),
        ("following", lambda d: d, "1 period later"),
    ],
)
def test_in_a_static_model(union, term, prepare, says):
    model = pmf.panel_probit(f"union ~ lwage + {term}", prepare(union), "person")
    with pytest.warns(SpecificationWarning, match=f"{says}") as caught:
        results = model.fit("mpl")
    (message,) = (str(warning.message) for warning in caught)
    assert message in results.summary().extra_txt


def test_in_arrays(union):
    data = union.dropna(subset="last")
    model = PanelProbit(data["union"], data[["lwage", "last"]].to_numpy(), data["person"])
    with pytest.warns(SpecificationWarning, match="'x2' holds the response"):
        model.fit("orthogonal")


def test_a_second_lag_in_a_dynamic_model(union):
    data = union.sample(frac=1, random_state=0)
    with pytest.warns(SpecificationWarning, match=r"Write lag\(union, 2\) in its place\."):
        pmf.dynamic_panel_logit("union ~ second", data, "person", time="year").fit("mpl")


def test_a_transformed_lag_of_a_numeric_response():
    data = datasets.load_empl_uk()
    data["earlier"] = data.groupby("firm")["emp"].shift(2)
    with pytest.warns(SpecificationWarning, match=r"'earlier' holds.*lag\(np.log\(emp\), 2\)"):
        pmf.panel_ar1("np.log(emp) ~ earlier", data, "firm", time="year").fit("profile")


@every_model
@pytest.mark.parametrize("shuffled", [False, True])
def test_in_every_model(example, shuffled):
    data = example.data(300, 7)
    data["last"] = data.groupby("id")["y"].shift(1 + example.is_dynamic).fillna(0)
    data = data.sample(frac=1, random_state=0) if shuffled and not example.is_mnar else data
    options = {"missing_formula": "0 + x"} if example.is_mnar else {}
    with pytest.warns(SpecificationWarning, match="'last' holds the response"):
        example.build(data, "y ~ x + last", **options).fit("profile")


def test_real_covariates_are_not_blamed():
    union, firms, toenail = datasets.load_union(), datasets.load_empl_uk(), datasets.load_toenail()
    for model in [
        pmf.panel_logit("union ~ married + poorhlth + hours + C(year)", union, "person"),
        pmf.panel_logit("married ~ union + I(exper > 5) + I(year > 1983)", union, "person"),
        pmf.panel_ar1("emp ~ wage + capital + output + year", firms, "firm", time="year"),
        pmf.panel_logit("severe ~ C(visit) + I(1 * (month > 2)):treatment", toenail, "patient"),
    ]:
        assert "holds the response" not in model.fit("profile").summary().extra_txt


@pytest.mark.parametrize("size", [2, 3, 4, 8])
def test_close_relatives_of_the_response_are_not_blamed(size):
    rng, ids = np.random.default_rng(size), np.arange(2000).repeat(size)
    y = LaggedPanel("DynamicPanelLogit", 2000, size - 1, (2.0,))(rng)["y"]
    place = np.tile(np.arange(size), 2000)
    cases = {
        "a good proxy": (y, y != (rng.random(len(y)) < 0.03)),
        "a poor proxy": (y, y != (rng.random(len(y)) < 0.3)),
        "before and after": (y, place >= size / 2),
        "matched sets": (place == 0, rng.random(len(y)) < 0.1),
        "a crossover": (y, (place + ids) % 2),
    }
    for name, (response, x) in cases.items():
        data = pd.DataFrame({"id": ids, "y": response, "x": 1 * x})
        assert not shifted_responses(EXAMPLES["PanelLogit"].build(data, "y ~ x")._setup.layout), (
            name
        )
