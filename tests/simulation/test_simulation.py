import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelmpl.simulation import BinaryDesign, WeibullDesign, run_study
from panelmpl.simulation._measures import MEASURES, measures


def normal_sample(rng):
    return pd.DataFrame({"y": rng.normal(2, 1, 25)})


def mean(data):
    return pd.DataFrame({"estimate": data["y"].mean(), "std_err": 0.2}, ["Intercept"])


def study(estimators=None, generator=normal_sample, **options):
    return run_study(
        generator,
        estimators or {"mean": mean},
        {"Intercept": 2},
        **{"nrep": 30, "progress": False} | options,
    )


@pytest.mark.parametrize("missing", ["mcar", "mnar"])
def test_binary_designs_lose_the_papers_share(missing):
    assert 0.35 < BinaryDesign(20_000, 4, missing)(0)["y"].isna().mean() < 0.42


def test_correlated_intercepts_steepen_the_pooled_slope():
    slopes = [
        smf.logit("y ~ x", BinaryDesign(5000, 4, "none", correlated=c)(0)).fit(disp=0).params["x"]
        for c in (False, True)
    ]
    assert slopes[0] == pytest.approx(0.85, abs=0.05)
    assert slopes[1] > slopes[0] + 0.1


@pytest.mark.parametrize(("share", "size"), [(0.0, 4), (0.2, 4), (0.4, 5), (0.95, 6)])
def test_the_censoring_rate_is_solved_for(share, size):
    assert 1 - WeibullDesign(50_000, size, share)(0)["event"].mean() == pytest.approx(
        share, abs=0.004
    )


def test_measures_and_their_errors_on_a_known_estimator():
    rng = np.random.default_rng(0)

    def one_study():
        estimate = rng.normal(0.5, 2, 1000)
        return measures(
            np.column_stack([estimate, rng.normal(2, 0.3, 1000), estimate - 3.92, estimate + 3.92]),
            0,
        )

    table = pd.DataFrame([one_study() for _ in range(300)])
    np.testing.assert_allclose(
        table[MEASURES].mean(), [0.5, 0.5, 2, 4.25**0.5, 1.391, 1, 0.9428], atol=0.012
    )
    np.testing.assert_allclose(
        table[[f"{m}_mcse" for m in MEASURES]].mean(), table[MEASURES].std(), rtol=0.15
    )


def test_statsmodels_results():
    estimators = {"mean": mean, "ols": lambda data: smf.ols("y ~ 1", data).fit()}
    table = study(estimators)
    assert table.loc[("ols", "Intercept"), "bias"] == pytest.approx(
        table.loc[("mean", "Intercept"), "bias"]
    )


def test_nothing_is_discarded_silently():
    def fragile(data):
        first = data["y"].iloc[0]
        if first > 2.5:
            raise RuntimeError("too large")
        return mean(data).assign(estimate=np.inf) if first < 1.5 else mean(data)

    with pytest.warns(ConvergenceWarning, match="RuntimeError: too large"):
        table = study({"fragile": fragile})
    counts = table.iloc[0][["used", "failed", "boundary"]]
    assert counts.sum() == 30
    assert counts.min() > 0
    assert table.attrs["failures"] == {"fragile": {"RuntimeError: too large": counts["failed"]}}


def test_resumes_after_an_interruption(tmp_path):
    path, calls = tmp_path / "study.jsonl", []

    def interrupted(rng):
        calls.append(1)
        if len(calls) == 25:
            raise KeyboardInterrupt
        return normal_sample(rng)

    with pytest.raises(KeyboardInterrupt):
        study(generator=interrupted, checkpoint=path)
    with path.open("a") as file:
        file.write('{"mean": {"val')
    pd.testing.assert_frame_equal(
        study(generator=interrupted, checkpoint=path), study(), check_exact=True
    )
    assert len(calls) == 25 + 1 + 10
    pd.testing.assert_frame_equal(study(checkpoint=path, nrep=40), study(nrep=40), check_exact=True)


def test_a_checkpoint_of_another_study_is_refused_and_kept(tmp_path):
    path = tmp_path / "study.jsonl"
    study(checkpoint=path)
    contents = path.read_text()
    for change in ({"rng": 1}, {"generator": lambda rng: normal_sample(rng) + 1}):
        with pytest.raises(ValueError, match="not a checkpoint of this study"):
            study(checkpoint=path, **change)
    assert path.read_text() == contents
