"""A fit in parts is the fit in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest
from distributed import Client

from panelmpl import PanelResults
from panelmpl._engine.objective import Point
from tests.divided.frames import LOGIT, assert_near, both, scattered
from tests.examples import EXAMPLES, allow_bias, each_kind, for_models
from tests.families.test_delayed_entry import late

pytestmark = [allow_bias, pytest.mark.usefixtures("small_parts")]


def repeated(model, results):
    """Make in memory the call that the summary names."""
    options = results._analysis.fit.options
    return model.fit(options.method, cov_type=options.cov_type, subsample=options.subsample)


# The probits and the other laws differ from these only in their densities.
@for_models(
    lambda e: not (e.is_own or any(w in e.name for w in ("Probit", "StratLog", "Gamma", "MNAR")))
)
def test_the_default_call(example):
    data = example.data(1400, 3 if example.kind == "ordered" else 4)
    divided, whole = both(example, data)
    ours = divided.fit()
    expected = repeated(whole, ours)
    # A pilot this small has a rough law, and each part a rough curve of censoring.
    is_random = bool(ours.mc_bse.any()) or (ours.method == "orthogonal" and example.kind != "real")
    if example.name == "StratSpline":  # Its knots are the pilot's, so its shapes are other ones.
        assert ((ours.params - expected.params).abs() < 0.15 * expected.bse)[["x", "w"]].all()
    else:
        assert_near(ours, expected, *((0.15, 0.06) if is_random else ()))
        assert ours.aic == pytest.approx(expected.aic, rel=1e-4)
    assert "in parts" in ours.summary().extra_txt
    assert ours.diagnose()["check"][0] == "convergence"
    new = data.head(30).assign(lag_y=1)
    np.testing.assert_allclose(ours.predict(new), expected.predict(new), rtol=0.05, atol=0.03)
    if not example.is_cox:
        given = {"x": [0, 1]}, None, None, 1.0 if example.kind == "time" else None
        means, theirs = (own.get_means(*given).summary_frame() for own in (ours, expected))
        assert ((means["estimate"] - theirs["estimate"]).abs() < 0.3 * theirs["std_err"]).all()
        np.testing.assert_allclose(means["std_err"], theirs["std_err"], rtol=0.06)
    if example.kind != "time":
        effects, theirs = ours.get_margeff(), expected.get_margeff()
        assert ((effects.margeff - theirs.margeff).abs() < 0.25 * theirs.margeff_se).all()
        np.testing.assert_allclose(effects.margeff_se, theirs.margeff_se, rtol=0.06)


@pytest.mark.parametrize(
    ("name", "method", "tolerance"),
    [
        ("PanelProbit", "profile", 1e-4),
        ("PanelProbit", "mcmpl", 0.05),
        ("PanelOrderedLogit", "mpl", 1e-4),
        ("StratWeibull", "mpl", 0.02),
        ("PanelNormal", "mpl", 1e-3),
        ("OwnNormal", "profile", 1e-3),
    ],
)
def test_a_named_method_with_weights_and_sandwich_errors(name, method, tolerance):
    data = EXAMPLES[name].data(1200, 4)
    ours, expected = (m.fit(method) for m in both(EXAMPLES[name], data, weights="I(0.5 + fixed)"))
    assert ours.cov_type == "cluster"
    assert_near(ours, expected, tolerance, 0.03)
    assert ours.aic == pytest.approx(expected.aic)


@pytest.mark.large
def test_the_sandwich_of_a_debiased_shape():
    gamma = EXAMPLES["StratGamma"]
    models = both(gamma, gamma.data(2800, 2))
    assert_near(*(model.fit("debiased", cov_type="cluster") for model in models), 0.3, 0.04)


def test_responses_missing_not_at_random():
    mnar = EXAMPLES["PanelLogitMNAR"]
    divided, whole = both(mnar, mnar.data(1400, 4), "y ~ x + w", missing_formula="x")
    assert divided.fit().method == "orthogonal"
    ours, expected = divided.fit("orthogonal"), whole.fit("orthogonal")
    assert_near(ours, expected, 0.05, 0.02)
    assert ours.aic == pytest.approx(expected.aic, rel=1e-4)
    assert "(missing completely at random): p = " in ours.summary().extra_txt


@pytest.mark.parametrize("method", ["conditional", "orthogonal"])
def test_frequency_weights(method):
    models = both(LOGIT, LOGIT.data(1200, 4), weights="fixed")
    assert_near(*(model.fit(method, cov_type="nonrobust") for model in models), 0.01, 0.01)


def test_absorbed_levels_some_rare_and_one_infinite():
    data = LOGIT.data(1500, 4)
    data["level"] = (
        data["arm"].mask(data.index % 500 == 0, "rare").mask(data.index % 700 == 1, "never")
    )
    data.loc[data["level"] == "never", "y"] = 0
    models = both(LOGIT, data, absorb="level")
    ours, expected = (model.fit("conditional", cov_type="cluster") for model in models)
    assert_near(ours, expected)
    pd.testing.assert_frame_equal(ours.dropped, expected.dropped, check_like=True)
    np.testing.assert_allclose(ours.predict(data[:600]), expected.predict(data[:600]), atol=1e-5)
    effects, theirs = (own.get_margeff(at="mean") for own in (ours, expected))
    np.testing.assert_allclose(effects.margeff, theirs.margeff, rtol=0.02)


def test_a_rare_level_that_separates_in_each_part_keeps_its_degrees_of_freedom():
    data = LOGIT.data(2000, 4)
    varies = data.groupby("id")["y"].transform("std") > 0
    few = data[varies & (data["period"] == 0)].groupby("y").head(2).index
    data.loc[few, "arm"] = "rare"
    ours, expected = (
        m.fit("conditional", cov_type="cluster") for m in both(LOGIT, data, "y ~ x + arm")
    )
    assert_near(ours, expected)
    assert expected.df_inference["arm[T.rare]"] < 5
    np.testing.assert_allclose(ours.df_inference, expected.df_inference, rtol=1e-3)
    assert list(ours.get_margeff().margeff.index) == list(expected.get_margeff().margeff.index)


def test_a_part_with_no_informative_cluster():
    data = LOGIT.data(4000, 4)
    data.loc[data["id"] >= 9, "y"] = 0
    assert_near(*(model.fit("conditional") for model in both(LOGIT, data, "y ~ x")))


def test_alpha_at_zero():
    data = EXAMPLES["PanelPoisson"].data(1200, 4).assign(y=lambda d: d["y"].clip(upper=2))
    ours, expected = (model.fit("mpl") for model in both(EXAMPLES["PanelNegativeBinomial"], data))
    assert ours.params["alpha"] == expected.params["alpha"] == 0
    assert_near(ours, expected)


def test_censoring_groups():
    weibull = EXAMPLES["StratWeibull"]
    models = both(
        weibull,
        late(weibull, 1800, 3, late=0.0, follow_up=(30, 0.25)),
        "y ~ x",
        censoring_groups="x",
    )
    ours, expected = (model.fit() for model in models)

    assert_near(ours, expected, 0.15, 0.06)


@each_kind
def test_data_of_one_part_get_the_fit_in_memory(example):
    ours, expected = (model.fit("profile") for model in both(example, example.data(40)))
    assert_near(ours, expected, 1e-5, 1e-5)
    assert ours.model.endog is None


@pytest.mark.parametrize("n_clusters", [100, 1200])
def test_what_works_without_the_rows(n_clusters, tmp_path):
    data = LOGIT.data(n_clusters, 4)
    ours, expected = (model.fit("conditional") for model in both(LOGIT, data, "y ~ x * arm"))
    held = {"atexog": {"arm": "b"}}
    effects, theirs = (own.get_margeff(**held) for own in (ours, expected))
    assert ((effects.margeff - theirs.margeff).abs() < 0.25 * theirs.margeff_se).all()
    ours.save(tmp_path / "fit")
    for results in (ours, PanelResults.load(tmp_path / "fit"), pickle.loads(pickle.dumps(ours))):
        np.testing.assert_allclose(results.odds_ratios(), expected.odds_ratios(), rtol=1e-4)
        np.testing.assert_allclose(results.predict(data), expected.predict(data), atol=1e-5)
        assert results.t_test("x = 1").pvalue == pytest.approx(
            expected.t_test("x = 1").pvalue, 1e-3
        )
        for refused in (results.predict, results.bootstrap):
            with pytest.raises(ValueError, match="stay on its workers"):
                refused()
    with pytest.raises(ValueError, match="until the results are saved"):
        results.lr_test("x")


@pytest.mark.parametrize(
    ("name", "method", "n_clusters", "tolerance"),
    [
        ("PanelLogit", None, 100, 1e-5),
        ("PanelLogit", None, 1200, 1e-5),
        ("PanelNegativeBinomial", "mpl", 1200, 0.01),
        ("PanelAR1", None, 1200, 1e-3),
        ("PanelProbit", "orthogonal", 1200, 0.01),
        ("PanelProbit", "integrated", 1200, 1e-3),
    ],
)
def test_likelihood_ratios(name, method, n_clusters, tolerance):
    models = both(EXAMPLES[name], EXAMPLES[name].data(n_clusters, 4), "y ~ x")
    ours, expected = (model.fit(method) for model in models)
    assert_near(ours, expected, 3 * tolerance, 3 * tolerance)
    null = f"x = {expected.params['x'] + 2 * expected.bse['x']}"
    test, theirs = ours.lr_test(null), expected.lr_test(null)
    assert (test.statistic, test.kind) == (
        pytest.approx(theirs.statistic, 5 * tolerance),
        theirs.kind,
    )
    if name == "PanelLogit":
        np.testing.assert_allclose(ours.conf_int(method="lr"), expected.conf_int(method="lr"), 1e-5)
        assert ours.plot_profile("x").axes[0].get_xlabel() == "x"


@pytest.mark.parametrize("name", ["PanelLogit", "PanelNormal", "PanelPoisson"])
@pytest.mark.parametrize("absorb", [None, "arm"])
def test_own_slopes(name, absorb):
    data = EXAMPLES[name].data(700, 7).drop(range(3, 7)).drop(range(8, 14))
    models = both(EXAMPLES[name], data, slopes="period", absorb=absorb)
    ours, expected = (model.fit("profile") for model in models)
    assert_near(ours, expected)
    assert ours.df_resid == expected.df_resid
    np.testing.assert_allclose(ours.group_slopes, expected.group_slopes, atol=1e-3)
    np.testing.assert_allclose(ours.predict(data), expected.predict(data), 1e-3, 1e-4)
    ours, expected = (model.fit("mpl") for model in models)
    # In memory the few levels have an adjustment too.
    assert_near(ours, expected, 0.1, 0.02)
    effects, theirs = (own.get_margeff() for own in (ours, expected))
    assert ((effects.margeff - theirs.margeff).abs() < 0.1 * theirs.margeff_se).all()
    np.testing.assert_allclose(effects.margeff_se, theirs.margeff_se, rtol=0.02)


@pytest.mark.parametrize("name", ["PanelProbit", "PanelPoisson"])
def test_partial_effects_with_two_absorbed_sets(name):
    models = both(EXAMPLES[name], EXAMPLES[name].data(1000, 6), absorb=["arm", "period"])
    ours, expected = (model.fit("mpl").get_margeff() for model in models)
    assert ((ours.margeff - expected.margeff).abs() < 0.1 * expected.margeff_se).all()
    np.testing.assert_allclose(ours.margeff_se, expected.margeff_se, rtol=0.01)


@pytest.mark.parametrize("method", ["mpl", "debiased"])
def test_the_same_bias_is_reported(method, monkeypatch):
    monkeypatch.setattr("panelmpl._estimators.subsample._MANY_CLUSTERS", 1000)
    weibull = EXAMPLES["StratWeibull"]
    ours, expected = (
        model.fit(method).diagnose().set_index("check").filter(like="bias", axis=0)
        for model in both(weibull, weibull.data(5000, 2))
    )
    assert len(expected) == 1
    pd.testing.assert_frame_equal(ours, expected, rtol=0.1)


def test_two_steps():
    mnar = EXAMPLES["PanelLogitMNAR"]
    models = both(mnar, mnar.data(1200, 4), missing_formula="x")
    assert_near(*(model.fit("mpl") for model in models), 0.05, 0.03)


def test_many_parts():
    ours, expected = (model.fit("conditional") for model in both(LOGIT, LOGIT.data(9000, 4)))
    assert_near(ours, expected)


def test_the_partitions_do_not_matter():
    data = LOGIT.data(1200, 4)
    one, other = (LOGIT.build(scattered(data, count)).fit("mcmpl", 20) for count in (1, 9))
    pd.testing.assert_series_equal(one.params, other.params, check_exact=True)


@pytest.mark.newest_only
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_worker_that_is_closed_during_the_fit(monkeypatch):
    data = scattered(LOGIT.data(2500, 4))
    settings = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with Client(n_workers=2, threads_per_worker=1, processes=False, **settings) as client:
        model, join, lost = LOGIT.build(data), Point.joined, []
        expected = model.fit()

        def join_and_close_a_worker(points):
            if not lost and not len(points[0].intercepts):
                holdings = client.has_what()
                address = max(holdings, key=lambda own: len(holdings[own]))
                lost.extend(holdings[address])
                worker = next(w for w in client.cluster.workers.values() if w.address == address)
                client.sync(worker.close)
            return join(points)

        monkeypatch.setattr(Point, "joined", staticmethod(join_and_close_a_worker))
        results = model.fit()
        assert lost and len(client.scheduler_info()["workers"]) == 1
    pd.testing.assert_series_equal(results.params, expected.params, check_exact=True)
    pd.testing.assert_series_equal(results.bse, expected.bse, check_exact=True)
