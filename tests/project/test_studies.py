"""A seeded slice of the studies, and the manual's agreement with their committed results."""

import argparse

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from benchmarks import common, peers
from benchmarks.common import RESULTS, run_cell
from benchmarks.report import __main__ as report
from benchmarks.report import tables
from benchmarks.studies import accuracy, paper_tables
from panelmpl import StratCox
from panelmpl.simulation import BinaryDesign, WeibullDesign
from tests.examples import allow_bias

pytestmark = [pytest.mark.newest_only, allow_bias]


@pytest.fixture
def settings(tmp_path):
    return argparse.Namespace(jobs=1, seed=0, checkpoints=tmp_path)


def our_cox(data):
    results = StratCox.from_formula("time ~ x1 + x2", data, "id", status="event").fit()
    return np.array([results.params, results.bse])


@pytest.mark.large
@pytest.mark.parametrize("design", ["logit_mcar", "logit_mnar", "weibull_censored_40"])
def test_a_slice_of_the_papers_tables(design, settings, monkeypatch):
    monkeypatch.setattr(peers, "cox_in_statsmodels", our_cox)
    ours = paper_tables.cell(design, 50, 10, 30, settings)
    published = pd.read_csv(RESULTS / "published_tables.csv").fillna({"model": ""})
    both = ours.merge(
        published, on=["design", "target", "N", "T", "model", "method"], suffixes=("", "_paper")
    )
    assert len(both) == len(ours)
    assert (both["used"] == 30).all()
    assert (np.abs(both["bias"] - both["bias_paper"]) < 3.5 * both["sd_paper"] / np.sqrt(30)).all()


@pytest.mark.large
def test_a_slice_of_the_partial_effects(settings):
    _, generator, estimators, truth, _ = next(accuracy.partial_effects())
    corrected = run_cell("effects", generator, estimators, truth, 40, settings).iloc[1]
    assert abs(corrected["bias"]) < 0.05 * truth["x"]
    assert 0.7 < corrected["se_over_sd"] < 1.4


@pytest.mark.large
@pytest.mark.parametrize("number", range(5))
def test_the_mpl_removes_most_of_the_bias_in_the_other_models(number):
    labels, generator, estimators, truth, _ = list(accuracy.other_models())[number]
    data = generator.func(labels["model"], 3000, labels["T"], np.random.default_rng(0))
    ((name, value),) = truth.items()
    ml, mpl = (estimators[method](data).params[name] - value for method in ("profile", "mpl"))
    assert abs(mpl) < 0.3 * abs(ml)


def test_a_study_saves_only_whole_runs(tmp_path, monkeypatch):
    def run(*arguments):
        estimators = {"mean": lambda data: pd.DataFrame({"estimate": data, "std_err": 1.0}, ["m"])}

        def means():
            for group in ("met", "missed"):
                yield {"group": group}, lambda rng: rng.normal(), estimators, {"m": 0.0}, 2

        options = ["--jobs", "1", "--checkpoints", str(tmp_path), *arguments]
        monkeypatch.setattr("sys.argv", ["study", *options])
        common.run_studies([means], None)
        return pd.read_csv(tmp_path / "means.csv")

    monkeypatch.setattr(common, "RESULTS", tmp_path)
    first = run()
    assert run("--seed", "1", "--only", "missed").equals(first)
    second = run("--seed", "1")
    assert (second["seed"] == 1).all()
    assert (second["bias"] != first["bias"]).all()


def test_the_peers_are_gee_and_cox():
    data = BinaryDesign(100, 4, "mcar")(0).dropna()
    family = sm.families.Binomial()
    gee = sm.GEE.from_formula("y ~ x", "id", data, family=family).fit(cov_type="naive", scale="X2")
    assert list(peers.gee(data).iloc[0]) == pytest.approx([gee.params["x"], gee.bse["x"]], rel=1e-3)
    data = WeibullDesign(30, 4)(0)
    np.testing.assert_allclose(
        np.log(peers.cox(data)["estimate"]), peers.cox_in_statsmodels(data)[0], atol=1e-5
    )


def test_the_manual_shows_the_committed_results():
    assert len(tables.beside_the_paper()) == len(pd.read_csv(RESULTS / "published_tables.csv"))
    for page in report.PAGES:
        assert report.refreshed(page) == page.read_text("utf-8"), page.name
