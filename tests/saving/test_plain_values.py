"""A file holds plain values, so it opens wherever its objects' classes may have gone."""

import datetime
import io
import pickle
import pickletools
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy import log1p
from statsmodels.tools.sm_exceptions import ValueWarning

from panelmpl import PanelLogit, PanelResults
from panelmpl._engine.montecarlo import Draws
from tests.examples import (
    DATA,
    EXAMPLES,
    ONE_OF_EACH_KIND,
    allow_bias,
    for_models,
    hiv_model,
    lr_interval,
)

pytestmark = allow_bias
LOGIT = EXAMPLES["PanelLogit"]
DAYS = pd.date_range("2021-03-01", periods=60, tz="Europe/Paris")
LABELS = {
    "zoned": DAYS,
    "utc": DAYS.tz_convert("UTC"),
    "offset": DAYS.tz_convert(datetime.timezone(datetime.timedelta(hours=5.5))),
    "zoned objects": pd.Index(DAYS.to_pydatetime(), dtype=object),
    "dates": pd.Index(DAYS.date),
    "periods": pd.period_range("2001Q1", periods=60, freq="Q"),
    "durations": pd.to_timedelta(np.arange(60), "D"),
    "intervals": pd.interval_range(0, 60),
    "categories": pd.CategoricalIndex(DAYS),
    "nullable": pd.Index(np.arange(60), dtype="Int64"),
    "arrow text": pd.Index([f"c{k}" for k in range(60)], dtype="string[pyarrow]"),
    "decimals": pd.Index([Decimal(k) / 4 for k in range(60)]),
    "tuples": pd.Index([(np.int64(k), DAYS[0]) for k in range(60)], tupleize_cols=False),
}


def foreign_words(contents):
    """Return the modules of other packages that a pickle names, in nested pickles too."""
    words = []
    for _, argument, _ in pickletools.genops(contents):
        if isinstance(argument, bytes) and argument.startswith(b"\x80\x04"):
            words += foreign_words(argument)
        elif str(argument).startswith(("numpy.", "pandas.", "patsy.", "pytz", "pyarrow", "_")):
            words.append(argument)
    return words


@pytest.mark.parametrize("kind", LABELS)
def test_labels_levels_and_the_index(kind):
    data = LOGIT.data()
    labels = LABELS[kind]
    ids, levels = labels[data["id"]], labels[data["period"] % 2]
    data = data.assign(id=pd.Series(ids, dtype=ids.dtype), g=pd.Series(levels, dtype=ids.dtype))
    data = data.set_axis(ids)
    results = LOGIT.build(data, "y ~ x + C(g)").fit("mpl")
    contents = pickle.dumps(results)
    assert foreign_words(contents) == []
    loaded = pickle.loads(contents)
    assert list(loaded.group_effects.items()) == list(results.group_effects.items())
    assert list(loaded.predict().index) == list(data.index)
    np.testing.assert_allclose(loaded.predict(data), results.predict())


@pytest.mark.parametrize(
    "term",
    [
        "center(x) + standardize(w, ddof=1)",
        "bs(x, df=5, degree=2)",
        "cr(x, df=3, constraints='center') + cc(w, df=3, constraints='center')",
        "te(cr(x, df=3), cr(w, df=3), constraints='center')",
        "pd.cut(x, [-9, 0, 9]) + log1p(w**2)",
        "C(arm, contrast) + arm.map(doses):x",
    ],
)
@pytest.mark.parametrize("remove_data", [False, True])
def test_terms(term, remove_data):
    data, file = LOGIT.data(), io.BytesIO()
    contrast, doses = patsy.Treatment("b"), pd.Series({"a": 1.0, "b": 2.0, "c": log1p(9)})  # noqa: F841
    results = PanelLogit.from_formula(f"y ~ {term}", data, "id").fit("mpl")
    results.save(file, remove_data)
    assert foreign_words(file.getvalue()) == []
    loaded = PanelResults.load(io.BytesIO(file.getvalue()))
    np.testing.assert_allclose(loaded.predict(data[:20]), results.predict()[:20])


class Last:
    def code_without_intercept(self, levels):
        return patsy.Treatment(-1).code_without_intercept(levels)

    code_with_intercept = code_without_intercept


class Halved:
    def memorize_chunk(self, x):
        self.top = x.max()

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x / self.top


def test_classes_from_a_script_cost_only_new_predictions(monkeypatch):
    data, halved = LOGIT.data(24), patsy.stateful_transform(Halved)  # noqa: F841
    results = PanelLogit.from_formula("y ~ C(arm, Last) + halved(x)", data, "id").fit(
        "mpl", cov_type="nonrobust"
    )
    contents = pickle.dumps(results)
    for name in ("Last", "Halved"):
        monkeypatch.delattr(sys.modules[__name__], name)
    old = PanelResults.load(DATA / "saved/script/format1_own_classes.pickle")
    for loaded in (pickle.loads(contents), old, pickle.loads(pickle.dumps(old))):
        assert str(loaded.summary()) == str(results.summary())
        np.testing.assert_allclose(loaded.predict(), results.predict())
        np.testing.assert_allclose(loaded.get_margeff().margeff, results.get_margeff().margeff)
        assert loaded.lr_test("halved(x) = 0").statistic > 0
        with pytest.raises(ValueError, match=r"'(Last|[hH]alved)', which could not be kept"):
            loaded.predict(data)


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_lost_function_is_not_replaced_by_its_namesake(remove_data):
    def scale(values):
        return values / 10

    data = LOGIT.data(24)
    new = pickle.loads(pickle.dumps(PanelLogit.from_formula("y ~ scale(x)", data, "id").fit("mpl")))
    for loaded in (new, PanelResults.load(DATA / "saved/script/format1_lambda.pickle")):
        if remove_data:
            loaded.remove_data()
        with pytest.raises(ValueError, match=r"'scale(\(x\))?'"):
            loaded.predict(data)


@for_models(lambda e: e.model.__name__ in ONE_OF_EACH_KIND - {"PanelPoisson"})
def test_a_changed_random_stream(example, monkeypatch):
    results = example.build(example.data(40), "y ~ x").fit("mcmpl", R=100)
    expected, loaded = lr_interval(results, "x"), pickle.loads(pickle.dumps(results))
    monkeypatch.setattr(Draws, "generator", lambda self: np.random.default_rng(self.stream))
    with pytest.warns(ValueWarning, match="maximised again"):
        ends = lr_interval(loaded, "x")
    assert loaded.params.equals(results.params)
    np.testing.assert_allclose(ends, expected, atol=0.3 * results.bse["x"])


def test_a_saved_fit_keeps_a_column_that_would_now_be_left_out(monkeypatch):
    data = LOGIT.data()
    data["age"] = (np.linspace(20, 60, 60)[data["id"]] + data["period"]).astype("f4")
    with monkeypatch.context() as earlier:
        earlier.setattr("panelmpl._layout.rank._SINGLE", 0.0)
        results = LOGIT.build(data, "y ~ x + I(age - period)").fit("profile")
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())


def test_times_by_name_after_loading():
    results = hiv_model().fit()
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.predict(None, "survival", times="time").equals(results.predict(None, "survival"))
    with pytest.raises(ValueError, match=r"loaded from a file\. Pass the column's values"):
        loaded.predict(None, "survival", times="horizon")
