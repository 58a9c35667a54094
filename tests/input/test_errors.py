"""Bad input gets a message that names the cause and the remedy."""

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning, ValueWarning

from panelmpl import EstimationError, PanelLogit, StratWeibull
from tests.examples import (
    EXAMPLES,
    allow_bias,
    every_model,
    for_models,
    hiv_model,
    mnar_models,
    survival_models,
)

pytestmark = allow_bias

with_binary_columns = for_models(lambda example: example.kind in ("binary", "time"))
with_constant_clusters = for_models(lambda example: example.kind != "real")


def binary_column(example):
    return "event" if example.kind == "time" else "y"


@with_binary_columns
def test_other_codings(example):
    data, column = example.data(), binary_column(example)
    for values in (data[column] + 1, data[column].map({0: "alive", 1: "dead"}), data["period"] % 3):
        with pytest.raises(ValueError, match=rf"'{column}' must be binary.*I\({column} == "):
            example.build(data.assign(**{column: values}))


@every_model
def test_numbers_read_as_text(example):
    data = example.data()
    stray = data["x"].astype(object).mask(data.index == 7, "n/a")
    for text, shown in [
        (stray, "n/a"),
        (data["period"].map("{},5".format), "0,5"),
        (data["period"].map("{} 200".format), " 200"),
    ]:
        for formula in ("y ~ x", "y ~ np.log(x)"):
            with pytest.raises(ValueError, match=rf"'x' looks numeric.*{shown}.*C\(x\)"):
                example.build(data.assign(x=text), formula)
    assert (
        example.named("C(x)[T.1,5]")
        in example.build(
            data.assign(x=(data["x"] > 0).map({False: "0,5", True: "1,5"})), "y ~ C(x)"
        ).exog_names
    )


@every_model
def test_infinite_values(example):
    data = example.data().assign(shift=0.0)
    for column in ["x", "y", "shift"]:
        broken = data.assign(**{column: data[column].mask(data.index.isin([4, 9]), np.inf)})
        with pytest.raises(
            ValueError, match=rf"'{column}' is infinite in 2 rows \(first at index 4, 9\)"
        ):
            example.build(broken, offset="shift")


def test_an_undefined_transformation_is_not_dropped_quietly():
    with pytest.warns(ValueWarning, match=r"'np.log\(x\)' is undefined"):
        EXAMPLES["PanelLogit"].build(None, "y ~ np.log(x)")


@survival_models
def test_times_must_be_positive(example):
    data = example.data()
    data.loc[[3, 8], ["y", "event"]] = [[0, 1], [-1, 0]]
    with pytest.raises(ValueError, match=r"positive.*2 rows \(first at index 3, 8\)"):
        example.build(data)


@with_constant_clusters
def test_separation(example):
    data, column = example.data(), binary_column(example)
    data["marker"] = 1.0 * ((data[column] == 0) & (data["w"] > 0))
    cases = [(data, "y ~ x + marker", repr(example.named("marker")))]
    if example.kind == "binary":
        cases.append((data.assign(x=data["y"].fillna(0.5) + data["x"] / 20), "y ~ x", "'x'"))
    for frame, formula, name in cases:
        model = example.build(frame, formula)
        for method in example.methods:
            with pytest.raises(EstimationError, match=f"No finite estimate exists for {name}"):
                model.fit(method)


@every_model
def test_one_row_in_every_cluster(example):
    data = example.data(size=2 if example.is_dynamic else 1)
    with pytest.raises(EstimationError, match="Every cluster of 'id' has one row"):
        example.build(data)


@with_constant_clusters
def test_no_informative_cluster(example):
    data, column = example.data(), binary_column(example)
    with pytest.raises(EstimationError, match="No cluster of 'id' is informative"):
        example.build(data.assign(**{column: data[column] * 0}))


@every_model
def test_no_covariates(example):
    if example.needs_a_covariate:
        with pytest.raises(EstimationError, match="nothing to estimate"):
            example.build(None, "y ~ 1")
    else:
        results = example.fit(None, "y ~ 1")
        assert results.converged
        assert results.summary()
        assert results.predict().notna().any(axis=None)


@mnar_models
def test_no_missing_response(example):
    with pytest.raises(ValueError, match=r"complete_panel.*PanelLogit"):
        example.build(example.data().dropna())
    with pytest.raises(ValueError, match="the model always adds it"):
        example.build(missing_formula="x + y")


def test_name_clashes():
    for name, column in [
        ("StratWeibull", "shape"),
        ("PanelLogitMNAR", "missing_x"),
        ("PanelAR1", "sigma"),
    ]:
        data = EXAMPLES[name].data().rename(columns={"w": column})
        with pytest.raises(ValueError, match=f"'{column}' has the name of"):
            EXAMPLES[name].build(data, f"y ~ x + {column}")
        assert EXAMPLES[name].fit(data, f"y ~ x + Q('{column}')").converged


@every_model
def test_wrong_arguments(example):
    model, data = example.build(), example.data()
    for arguments, error, message in [
        ({"seed": 1}, TypeError, "Did you mean 'rng'"),
        ({"method": "bfgs"}, ValueError, "Did you mean '(profile|partial)'"),
        ({"method": "MCMPL"}, ValueError, "Did you mean 'mcmpl'"),
        *(
            ({"R": R}, ValueError, "R must be a whole number")
            for R in (0, -5, 2.5, "500", True, np.nan)
        ),
        ({"R": 1e9}, ValueError, "over the limit"),
        ({"rng": "a"}, TypeError, "rng must be"),
        ({"cov_type": "HC1"}, ValueError, "Did you mean 'cluster'"),
        ({"cov_type": "nonrobust", "cov_kwds": {"groups": "id"}}, ValueError, "for sandwich"),
        ({"start_params": [0.0] * 9}, ValueError, "start_params needs"),
    ]:
        with pytest.raises(error, match=message):
            model.fit(**arguments)
    for call, error, message in [
        (lambda: example.build(strata="id"), TypeError, "Did you mean 'groups'"),
        (lambda: example.build(freq_weights="w"), TypeError, "Did you mean 'weights'"),
        (lambda: example.model("y ~ x", data, "id"), TypeError, "from_formula"),
        (lambda: EXAMPLES["PanelLogit"].build(groups=None), TypeError, "groups is required"),
        (lambda: example.build(groups="ID"), ValueError, "no column 'ID'"),
        (
            lambda: example.build(groups=[1, 2]),
            ValueError,
            f"one value for each of the {60 * example.size(6)} rows",
        ),
        (
            lambda: example.build(groups=data["id"].set_axis(data.index + 1)),
            ValueError,
            "does not match",
        ),
        (lambda: example.build(data, "y ~ xx"), ValueError, "no column 'xx'. Did you mean 'x'"),
        (lambda: example.build(data, "y ~ x | id"), ValueError, "groups="),
        (lambda: example.build(data, "x + w"), ValueError, "needs one response"),
        (lambda: example.build(data, "y ~ x +"), ValueError, "Cannot read formula"),
        (lambda: example.build(data[:0]), ValueError, "No rows|No cluster"),
        (lambda: example.build(subset=data["period"] % 2), ValueError, "boolean mask"),
        (lambda: example.build(missing="none"), ValueError, "'drop', 'raise'"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_a_factor_too_large_is_refused_before_it_is_built():
    rows = np.arange(100_000)
    data = {"y": rows % 2, "code": rows % 50_000, "id": rows // 4}
    with pytest.raises(ValueError, match=r"50,000 of them for 'C\(code\)'"):
        PanelLogit.from_formula("y ~ C(code)", data, "id")


@for_models(lambda example: not example.is_least_squares)
def test_a_fit_that_did_not_converge_says_so(example):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        results = example.build().fit("mcmpl", R=20, maxiter=0 if example.is_poisson else 1)
    assert not results.mle_retvals["converged"]
    assert "did not converge" in results.summary().extra_txt
    with pytest.raises(ValueError, match="did not converge"):
        results.lr_test("x = 0")


def test_a_perfect_fit():
    with pytest.raises(EstimationError, match="perfectly"):
        StratWeibull([2.0, 2.0, 3.0, 3.0], None, [1, 1, 2, 2])
    with pytest.raises(EstimationError, match="starting values"):
        hiv_model().fit(start_params=[0, -1])


def test_an_outlier_that_steers_the_correction():
    example = EXAMPLES["PanelLogit"]
    data = example.data()
    data.loc[data["id"] == 0, "y"] = [1, 1, 1, 0, 0, 0]
    data.loc[data["id"] == 0, "x"] = [90, 90, 90, -90, -90, -90]
    with pytest.warns(SpecificationWarning, match="cluster 0 is predicted almost perfectly"):
        example.build(data).fit("mpl")
