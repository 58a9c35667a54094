"""The public members, inherited ones too, work or refuse clearly."""

import inspect
import io

import numpy as np
import pandas as pd
import pytest

import panelmpl
from tests.examples import allow_bias, each_family, every_model

pytestmark = allow_bias

REFUSALS = {"expandparams", "reduceparams", "hessian_factor"}


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


@every_model
def test_model(example):
    model = example.build_simplest()
    results = model.fit("profile", cov_type="nonrobust")
    params, rows = results.params, example.data().loc[model.data.row_labels]
    categories = rows.groupby("id")["y"].nunique()
    intercepts = (categories - 1).sum() if example.is_nominal else results.n_groups
    expected = {
        "endog": rows["y"],
        "groups": rows["id"],
        "df_model": len(params),
        "nparams": len(params),
        "df_resid": len(rows) - len(params) - intercepts * (not example.is_cox),
        "k_constant": 0,
    }
    for name, value in expected.items():
        np.testing.assert_array_equal(getattr(model, name), value)
    np.testing.assert_array_equal(model.exog[:, :2], rows[["x", "w"]])
    assert (model.endog_names, model.exog_names, model.formula) == (
        "y",
        list(params.index),
        "y ~ x + w",
    )
    assert model.loglike(params) == pytest.approx(results.llf)
    np.testing.assert_allclose(
        np.linalg.inv(-model.hessian(params)), results.cov_params(), atol=1e-6
    )
    for name in REFUSALS:
        with pytest.raises(NotImplementedError, match="Use "):
            getattr(model, name)(params)


@each_family
def test_results(example):
    def fit(formula):
        model = example.build_simplest(example.data(40), formula)
        return model.fit("profile" if example.is_own else "mpl")

    results, file = fit("y ~ x"), io.BytesIO()
    smaller = results if example.needs_a_covariate else fit("y ~ 1")
    results.save(file)
    arguments = {
        **dict.fromkeys(["t_test", "wald_test", "f_test", "lr_test"], (example.named("x = 0"),)),
        "profile": (example.named("x"), [0.5]),
        "get_means": (None, None, None, 0.01 if example.kind == "time" else None),
        "sensitivity": ([0.0],),
        "bootstrap": (2,),
        "compare_lr_test": (smaller,),
        "save": (io.BytesIO(),),
        "load": (io.BytesIO(file.getvalue()),),
    }
    slow_and_tested_elsewhere = {"plot_profile", "plot_survival", "remove_data"}
    for name in sorted(public(results) - slow_and_tested_elsewhere):
        try:
            value = getattr(results, name)
            value = value(*arguments.get(name, ())) if inspect.ismethod(value) else value
        except (NotImplementedError, AttributeError, ValueError) as refusal:
            assert any(
                word in str(refusal)
                for word in ("Use ", "Fit ", "instead", "residuals:", "for t_test", "same model")
            ), name
            continue
        assert value is not None or name == "save"
        if (
            isinstance(value, pd.Series | pd.DataFrame)
            and len(value) == len(results.params)
            and name not in ("dropped", "diagnose", "test_proportional_hazards")
        ):
            assert value.notna().all(axis=None), name


def test_public_names_are_documented():
    for module in (panelmpl, panelmpl.simulation, panelmpl.datasets):
        for thing in (getattr(module, name) for name in module.__all__):
            assert inspect.getdoc(thing)
            members = (
                [getattr(thing, name) for name in public(thing)] if inspect.isclass(thing) else []
            )
            assert all(
                inspect.getdoc(m)
                for m in members
                if inspect.isfunction(m) or isinstance(m, property)
            )
