import io
import json
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.smpickle import load_pickle

from panelmpl import PanelLogit, PanelResults, _saving
from panelmpl._errors import held_warnings
from tests.examples import (
    DATA,
    EXAMPLES,
    ROOT,
    allow_bias,
    assert_identical,
    each_family,
    every_model,
    hiv_model,
)
from tests.saving.files import observe
from tests.saving.own_functions import with_gaps

pytestmark = allow_bias

FORMULA = "y ~ center(x) + C(arm, Sum) + np.abs(w)"


def options(example):
    return {"missing_formula": "0 + x"} if example.is_mnar else {}


@each_family
def test_a_pickle_keeps_everything(example):
    data = example.data(40).set_index(["id", "period"])
    results = example.build(data, FORMULA, **options(example)).fit("mcmpl", R=30)
    loaded = pickle.loads(pickle.dumps(results))
    assert str(loaded.summary()) == str(results.summary())
    assert loaded.lr_test(example.named("center(x) = 0.5")).statistic == pytest.approx(
        results.lr_test(example.named("center(x) = 0.5")).statistic, abs=1e-5
    )
    pd.testing.assert_frame_equal(
        loaded.get_prediction(data[:12]).summary_frame(),
        results.get_prediction(data[:12]).summary_frame(),
    )
    assert_identical(loaded.fittedvalues, results.fittedvalues)
    assert loaded.model.fit("mcmpl", R=30).params.equals(results.params)


@pytest.mark.slow
def test_a_new_process(tmp_path):
    results = hiv_model(formula="time ~ C(treatment)").fit()
    results.save(tmp_path / "fit.pickle")
    script = (
        "import pickle, sys; r = pickle.load(open(sys.argv[1], 'rb')); print(r.summary());"
        "print(r.predict({'center': 'F', 'treatment': 1}).item())"
    )
    shown = subprocess.check_output(
        [sys.executable, "-c", script, tmp_path / "fit.pickle"], cwd=ROOT, text=True
    )
    assert (
        shown == f"{results.summary()}\n{results.predict({'center': 'F', 'treatment': 1}).item()}\n"
    )


def todays_statistic(saved, version, statistic):
    """A loaded fit keeps its estimates and errors, but two of its tests have been mended since."""
    fit, first = saved._analysis.fit, np.eye(len(saved.params))[0]
    if version < 3 and fit.options.is_robust and saved.method != "orthogonal":
        plain = saved.model.fit(saved.method, fit.options.R, cov_type="nonrobust")
        return statistic * (plain.bse.iloc[0] / saved.bse.iloc[0]) ** 2
    if version < 6 and saved.method == "orthogonal" and "AR1" not in type(saved.model).__name__:
        with held_warnings():
            again = saved.model.fit("orthogonal", fit.options.R, cov_type=fit.options.cov_type)
        return again.lr_test(first).statistic
    return statistic


# CI adds a folder of files that it has just written under the oldest dependencies.
FOLDERS = [DATA / "saved", *(DATA / "saved").glob("oldest")]


@pytest.mark.parametrize(
    "path", [p for folder in FOLDERS for p in sorted(folder.glob("*.pickle"))], ids=lambda p: p.stem
)
@pytest.mark.slow
def test_files_saved_by_earlier_releases(path):
    """These files are never regenerated: a change that fails here needs a migration."""
    expected = json.loads(path.with_suffix(".json").read_text())
    saved = PanelResults.load(path)
    observed, version = observe(saved), int(path.stem.split("_")[0].removeprefix("format"))
    if "lr" in expected:
        expected["lr"] = todays_statistic(saved, version, expected["lr"])
    if "df" not in expected:
        assert np.isinf(observed["df"]).all()
    for name, values in expected.items():
        np.testing.assert_allclose(observed[name], values, rtol=1e-5, atol=1e-7, err_msg=name)


@every_model
def test_every_model_and_method_has_a_file(example):
    for method in example.methods:
        name = f"format*_{example.model.__name__}_{method}.pickle"
        assert all(any(folder.glob(name)) for folder in FOLDERS)


def test_a_file_names_no_internal_class():
    words = [
        argument
        for _, argument, _ in pickletools.genops(pickle.dumps(EXAMPLES["PanelLogitMNAR"].fit()))
    ]
    assert [
        w for w in words if str(w).startswith(("panelmpl", "pandas", "numpy", "statsmodels"))
    ] == ["panelmpl._saving"]


def test_a_later_format_is_refused():
    state = hiv_model().fit().__reduce__()[1][0] | {"format": 99}
    with pytest.raises(ValueError, match="Upgrade panelmpl"):
        _saving.open_results(state)


@each_family
def test_remove_data_leaves_no_row(example):
    data = example.data(40).rename(index="row {}".format).assign(secret="confidential")
    model = example.build(data, FORMULA, **options(example))
    results, file = model.fit("mcmpl", R=30), io.BytesIO()
    summary, predictions = str(results.summary()), results.predict()
    results.save(file, remove_data=True)
    assert results.predict().equals(predictions)
    results.remove_data()

    for contents in (file.getvalue(), pickle.dumps(results)):
        assert b"row 1" not in contents
        assert not any(value.tobytes() in contents for value in data[["x", "w"]].to_numpy().ravel())
        loaded = load_pickle(io.BytesIO(contents))
        assert str(loaded.summary()) == summary
        np.testing.assert_allclose(loaded.predict(data), predictions)
    assert results.model.endog is results.model.exog is None
    assert not hasattr(results.model.data, "frame")
    with pytest.raises(ValueError, match="remove_data"):
        results.lr_test("center(x) = 0")
    assert model.fit("profile").converged


def test_a_function_that_cannot_be_saved_costs_only_new_predictions():
    def local(values):
        return values**3

    data = EXAMPLES["PanelLogit"].data()
    results = PanelLogit.from_formula("y ~ local(x)", data, "id").fit()
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.predict().equals(results.predict())
    with pytest.raises(ValueError, match="'local'"):
        loaded.predict(data)


@pytest.mark.newest_only
def test_what_results_returned_under_format_2_still_opens():
    """The file has a bootstrap, effects, a prediction and a test, each with what it then gave."""
    returned = pickle.loads((DATA / "saved" / "format2_returned.pkl").read_bytes())
    for name in ("bootstrap", "effects", "prediction"):
        kept, ends = returned[name]
        np.testing.assert_allclose(kept.conf_int(), ends)
    assert all(returned[name][0].summary() for name in ("bootstrap", "effects"))
    test, pvalue = returned["test"]
    assert (test.pvalue, test.kind) == (pvalue, "likelihood ratio")


@pytest.mark.parametrize(("name", "n_missing"), [("filled", 0), ("is_high", 21)])
def test_format_6_keeps_what_a_users_function_did_with_gaps(name, n_missing):
    saved = PanelResults.load(DATA / "own_functions" / f"format6_{name}.pickle")
    predicted = saved.predict(with_gaps(EXAMPLES["PanelLogit"].data(24)))
    np.testing.assert_allclose(predicted, saved.predict())
    assert predicted.isna().sum() == n_missing
