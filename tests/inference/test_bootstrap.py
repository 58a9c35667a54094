import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from statsmodels.tools.sm_exceptions import CollinearityWarning, ConvergenceWarning

from panelmpl import PanelLogit, PanelProbit, StratWeibull
from panelmpl.simulation import BinaryDesign, WeibullDesign, run_study
from tests.examples import EXAMPLES, allow_bias, for_models, hiv_model

pytestmark = [pytest.mark.slow, allow_bias]


@for_models(lambda e: not (e.is_cox or e.is_nominal), twins=False)
def test_replicates_are_drawn_from_the_fit(example):
    model = example.build_simplest(example.data(60, example.size(12)))
    # The draws do not depend on the method, but ML is too biased in a lag.
    results = model.fit("mpl" if example.is_dynamic else "profile")
    boot = results.bootstrap(16, progress=False)
    assert (boot.nrep, boot.n_failed) == (16, 0)
    np.testing.assert_allclose(boot.params, 2 * results.params - boot.replicates.mean())
    slopes = ["x", "w"] + ["lag_y"] * example.is_dynamic
    assert (boot.bias.abs() < 2 * results.bse)[slopes].all()
    assert (boot.bse / results.bse)[slopes].between(0.45, 1.8).all()
    assert f"{boot.params['x']:.4f}" in str(boot.summary())


def test_removes_most_of_the_bias_of_plain_ml():
    data = WeibullDesign(1500, 6, 0.4)(0)
    results = StratWeibull.from_formula("time ~ x1 + x2", data, "id", status="event").fit("profile")
    corrected = results.bootstrap(10, progress=False).params["shape"]
    assert abs(corrected - 1.5) < 0.3 * (results.params["shape"] - 1.5)


@pytest.mark.large
@pytest.mark.parametrize(
    ("model", "link", "bias"), [(PanelLogit, "logit", 0.059), (PanelProbit, "probit", 0.011)]
)
def test_finds_the_bias_that_the_mpl_leaves(model, link, bias):
    # The biases are those seen over many samples, in benchmarks/results.
    results = model.from_formula("y ~ x", BinaryDesign(20_000, 4, "none", link)(0), "id").fit("mpl")
    assert results.bootstrap(8, progress=False).bias["x"] == pytest.approx(bias, abs=0.015)


@pytest.mark.large
def test_errors_allow_for_the_slope_of_the_bias():
    # Over many samples the corrected probit slope varies about a fifth more than the MPL.
    results = PanelProbit.from_formula(
        "y ~ x", BinaryDesign(4000, 4, "none", "probit")(0), "id"
    ).fit("mpl")
    boot = results.bootstrap(12, progress=False)
    assert 1.08 < boot.bse["x"] / boot.replicates["x"].std() < 1.35


def test_a_cluster_with_a_level_that_was_not_fitted_is_left_alone():
    example = EXAMPLES["PanelLogit"]
    data = example.data()
    data.loc[data["id"] == 0, ["y", "arm"]] = [0, "z"]
    with pytest.warns(CollinearityWarning):
        results = example.fit(data, "y ~ x + arm")
    assert results.bootstrap(5, progress=False).n_failed == 0


def test_failures_are_counted_and_reported(capsys):
    results = PanelLogit.from_formula("y ~ x", BinaryDesign(6, 3, "none")(2), "id").fit("mpl")
    with pytest.warns(ConvergenceWarning, match="of 40 bootstrap replicates failed"):
        boot = results.bootstrap(40, progress=True)
    assert boot.n_failed == 40 - len(boot.replicates) > 0
    assert "separates the response" in boot.summary().extra_txt
    assert "bootstrap" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster_gives_the_same():
    def work():
        estimators = {"mpl": lambda data: PanelLogit.from_formula("y ~ x", data, "id").fit("mpl")}
        study = run_study(BinaryDesign(40, 6, "none"), estimators, nrep=30, progress=False)
        return study, EXAMPLES["StratWeibull"].fit().bootstrap(20, progress=False).replicates

    expected = work()
    settings = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(**settings) as client, joblib.parallel_config(backend="dask"):
        observed = work()
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) > 0
    for one, other in zip(observed, expected, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_multiprocessing_backend():
    results = hiv_model().fit("mpl")
    with joblib.parallel_config(backend="multiprocessing"):
        parallel = results.bootstrap(20, n_jobs=2, progress=False)
    assert parallel.replicates.equals(results.bootstrap(20, progress=False).replicates)


def test_ratios_are_corrected_on_their_own_log_scale():
    results = EXAMPLES["StratWeibull"].fit(EXAMPLES["StratWeibull"].data(150, 2))
    bootstrap = pickle.loads(pickle.dumps(results.bootstrap(20)))
    logs = -bootstrap.replicates["shape"] * bootstrap.replicates["x"]
    expected = 2 * np.log(results.hazard_ratios().loc["x", "estimate"]) - logs.mean()
    ratios = bootstrap.hazard_ratios().loc["x"]
    assert np.log(ratios["estimate"]) == pytest.approx(expected)
    assert 1 <= ratios["std_err"] / ratios["estimate"] / logs.std() + 1e-9 < 1.5
    ends = bootstrap.time_ratios()[["lower", "upper"]]
    np.testing.assert_allclose(np.log(ends), bootstrap.conf_int()[:2])
    with pytest.raises(NotImplementedError, match=r"Use time_ratios\(\) or hazard"):
        bootstrap.odds_ratios()
