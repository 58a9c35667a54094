"""The dropout models, against their likelihood written out."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize
from scipy.special import expit, ndtr
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import SpecificationWarning

import panelmpl
from benchmarks.designs import Trial
from benchmarks.ordinary import Ordinary
from benchmarks.studies.dropout import TRENDS
from panelmpl import EstimationError, PanelLogitDropout, PanelLogitMNAR, datasets
from panelmpl._engine.orthogonal import equations as orthogonal
from panelmpl._families.binary.dropout import BinaryVisits
from panelmpl.simulation import BinaryDesign
from tests import direct
from tests.engine.test_orthogonal_score import equations_at
from tests.examples import (
    CONSTANT,
    EXAMPLES,
    allow_bias,
    assert_same,
    dropout_models,
    fitted_function,
)

pytestmark = allow_bias
BLUES = "I(bdi >= 14) ~ month + month:treated"
PARAMS = [0.8, -0.5, -1.5, 0.4, 0.9, 0.7]
OPTIONS = {"missing_formula": f"{CONSTANT} + x", "informative": True}


def blues(data=None, formula=BLUES, **options):
    data = datasets.load_beat_the_blues() if data is None else data
    return PanelLogitDropout.from_formula(formula, data, "patient", **{"time": "month"} | options)


def probability(example, y, eta, params, x):
    """Return the probability of one subject's responses, NaN from the visit of leaving on."""
    one = (ndtr if "Probit" in example.model.__name__ else expit)(eta)
    total = one[0] if y[0] else 1 - one[0]
    for t in range(1, len(y)):
        leaves = expit(
            params[2] + params[3] * x[t] + params[4] * y[t - 1] + params[5] * np.arange(2)
        )
        chances = np.array([1 - one[t], one[t]])
        if np.isnan(y[t]):
            return total * (chances @ leaves)
        total *= (chances * (1 - leaves))[int(y[t])]
    return total


def patterns(size):
    seen = (p for n in range(1, size + 1) for p in product([0.0, 1.0], repeat=n))
    return np.array([[*p, *[np.nan] * (size - len(p))] for p in seen])


@dropout_models
def test_the_density_over_all_patterns(example, monkeypatch):
    monkeypatch.setattr(orthogonal, "_PRECISION", np.float64)
    rows, every = example.data(1, 4), patterns(4)
    model = example.build(pd.concat(rows.assign(id=k, y=y) for k, y in enumerate(every)), **OPTIONS)
    equations, x, plain = equations_at(model, PARAMS, 500)
    equations._ridge, eta = 1e-9, rows[["x", "w"]].to_numpy() @ PARAMS[:2]
    layout = model._setup.layout
    panel = layout.memo["levels"].panel
    for level in (-1.3, 0.2, 1.1):
        expected = [probability(example, y, eta + level, PARAMS, rows["x"]) for y in every]
        indices = panel.values(x, np.full(len(every), level + eta.mean()))
        ours = np.exp(panel.clusters.sum(layout.family.log_density(panel.y, indices)))
        np.testing.assert_allclose(ours, expected)
        assert ours.sum() == pytest.approx(1)
        assert np.abs(equations(x).scores @ ours).max() < 2e-4 < 0.01 < np.abs(plain @ ours).max()
    equations._ridge = 1e-4  # Differencing would magnify the rounding under a smaller one.
    numerical = approx_fprime(x, lambda x: equations(x).total, 1e-5, centered=True)
    np.testing.assert_allclose(-equations(x).slope, numerical, atol=1e-4)


@dropout_models
def test_the_simulator_follows_the_density(example):
    rows, count = example.data(1, 3), 40_000
    family, eta = example.build()._setup.family, rows[["x", "w"]].to_numpy() @ PARAMS[:2]
    is_first = np.arange(3 * count) % 3 == 0
    y = BinaryVisits(~is_first, is_first, is_first, *np.zeros((3, 3 * count)))
    a = np.tile(PARAMS[2] + PARAMS[3] * rows["x"].to_numpy(), count)
    drawn = family.sample(
        np.random.default_rng(0), y, [np.tile(eta, count), a, *np.array(PARAMS[4:])]
    )
    responses = np.where(drawn.zero + drawn.one, drawn.one, -1).reshape(count, 3)
    for pattern in patterns(3):
        share = (responses == np.nan_to_num(pattern, nan=-1)).all(axis=1).mean()
        expected = probability(example, pattern, eta, PARAMS, rows["x"])
        assert share == pytest.approx(expected, abs=4 * np.sqrt(expected / count))


@pytest.mark.slow
@dropout_models
def test_the_modified_likelihood_written_out(example):
    data, every = example.data(40, 4), patterns(4)
    data.loc[(data["period"] == 3) & (data["id"] % 3 == 0), "y"] = np.nan
    results = example.build(data, **OPTIONS).fit("mpl", cov_type="nonrobust")
    ml = results._analysis.fit.ml_params

    def at(rows, params):
        eta, x = rows[["x", "w"]].to_numpy() @ params[:2], rows["x"].to_numpy()

        def loglike(level, y=rows["y"].to_numpy()):  # noqa: B008
            return np.log(probability(example, y, eta + level, params, x))

        level = optimize.minimize_scalar(lambda level: -loglike(level), tol=1e-12).x
        scores = np.array(
            [(loglike(level + 1e-5, y) - loglike(level - 1e-5, y)) / 2e-5 for y in every]
        )
        bend = (2 * loglike(level) - loglike(level + 1e-3) - loglike(level - 1e-3)) / 1e-6
        return loglike(level), bend, scores, np.exp([loglike(level, y) for y in every])

    expected = 0.0
    for rows in direct.fitted_clusters(results, data):
        (value, bend, scores, _), (*_, ml_scores, chances) = (
            at(rows, results.params.to_numpy()),
            at(rows, ml),
        )
        expected += value + np.log(bend) / 2 - np.log(chances @ (ml_scores * scores))
    assert results.llf == pytest.approx(expected, abs=1e-3)
    assert fitted_function(results, results.params) == pytest.approx(results.llf)


@dropout_models
def test_dropout_at_random_factorises(example):
    data = example.data()
    complete = getattr(panelmpl, example.model.__name__.removesuffix("Dropout"))
    results = example.build(data, missing_formula="x").fit("profile", cov_type="nonrobust")
    expected = complete.from_formula("y ~ x + w", data, "id").fit("profile", cov_type="nonrobust")
    np.testing.assert_allclose(results.conf_int()[:2], expected.conf_int(), atol=1e-6)

    at_risk = data.assign(last=data.groupby("id")["y"].shift(), left=1 * data["y"].isna())
    at_risk = at_risk.dropna(subset="last")
    hazard = sm.Logit.from_formula("left ~ C(period) + x + last", at_risk).fit(disp=0)
    for method in ("integrated", "orthogonal"):
        results = example.build(data, missing_formula="x").fit(method, cov_type="nonrobust")
        np.testing.assert_allclose(results.params[2:], hazard.params, atol=1e-3)


def test_beat_the_blues_as_in_a_direct_implementation():
    results = blues(missing_formula="0 + I(0 * month + 1)").fit()
    assert results.method == "orthogonal"
    assert results.params.round(2).to_dict() == {
        "month": -0.55,
        "month:treated": 0.05,
        "dropout_I(0 * month + 1)": -1.99,
        "dropout_lag_I(bdi >= 14)": 0.37,
    }
    assert "Completers: 52" in " ".join(str(results.summary()).split())
    assert "Leavers: 48" in " ".join(str(results.summary()).split())


def test_informative_dropout():
    design = Trial(3000, gamma2=1.0)
    data = design(np.random.default_rng(0))
    results = PanelLogitDropout.from_formula(
        TRENDS, data, "id", time="visit", informative=True
    ).fit()
    assert results.params.index[-1] == "dropout_y"
    assert (np.abs(results.params - [-0.4, -0.3, -2.5, 0, 0, 0, 1.5, 1.0]) < 3 * results.bse).all()
    assert "Test of dropout_y = 0 (dropout at random)" in results.summary().extra_txt
    with pytest.raises(TypeError, match="True or False"):
        blues(informative="yes")


FORMS = {
    "attended only": lambda d: d.dropna().sample(frac=1, random_state=0),
    "blank after leaving": lambda d: d.assign(treated=d["treated"].where(d["bdi"].notna())),
    "some rows": lambda d: d[d["bdi"].notna() | (d["month"] == 8)].set_index(["patient", "month"]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["orthogonal", "mpl"])
def test_rows_after_leaving_make_no_difference(form, method):
    full = datasets.load_beat_the_blues()
    data, formula = FORMS[form](full), "I(bdi >= 14) ~ center(month) + I(month * treated)"
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": "patient"}}
    results, expected = (blues(d, formula).fit(method, **robust) for d in (data, full))
    assert_same(results, expected)
    assert results.predict().index.equals(data.index)
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())
    np.testing.assert_allclose(
        results.resid_response.sum(), expected.resid_response.sum(), atol=1e-4
    )
    np.testing.assert_allclose(
        results.predict(data)[data["bdi"].notna()], results.predict()[data["bdi"].notna()]
    )


def test_only_the_order_of_the_visits_matters():
    data = datasets.load_beat_the_blues().dropna()
    names = data["month"].map("month {}".format)
    for time in (
        data["month"] / 12,
        pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * data["month"], "D"),
        pd.Categorical(names, [f"month {k}" for k in range(9)], ordered=True),
    ):
        assert_same(blues(data, time=time).fit(), blues(data).fit())
    with pytest.raises(TypeError, match="must be numeric"):
        blues(data, time=names)


def test_late_starters_and_missed_visits():
    data = datasets.load_beat_the_blues()
    completers = data.loc[(data["month"] == 8) & data["bdi"].notna(), "patient"].to_numpy()
    late = data["patient"].isin(completers[:3]) & (data["month"] < 3)
    missed = data["patient"].isin(completers[3:7]) & (data["month"] == 3)
    results = blues(data.assign(bdi=data["bdi"].mask(late | missed))).fit()
    assert_same(blues(data[~(late | missed)].dropna()).fit(), results)
    assert results.dropped["rows"].to_dict() == {
        "before a late start": 6,
        "missed visit before a return": 4,
    }
    # Such a subject's visits simply follow each other.
    kept = data[~(late | missed)]
    renumbered = kept.assign(visit=4 - kept.groupby("patient").cumcount(ascending=False))
    constant = {"missing_formula": "0 + I(0 * month + 1)"}
    assert_same(
        blues(renumbered, time="visit", **constant).fit("mpl"), blues(kept, **constant).fit("mpl")
    )


def test_a_hazard_for_each_visit():
    results = blues(missing_formula="C(month)").fit()
    assert list(results.params.index[2:-1].str[8:]) == [
        "Intercept",
        *(f"C(month)[T.{m}]" for m in (3, 5, 8)),
    ]
    assert results.nobs == 500


def test_what_cannot_be_fitted():
    data = datasets.load_beat_the_blues().dropna().assign(dose=lambda d: np.arange(len(d)) % 7)
    for frame, formula, options, message in [
        (data, f"{BLUES} + dose", {}, r"'dose' is needed.*visit 2, 3"),
        (data, BLUES, {"offset": "dose"}, "'dose' is needed"),
        (data, BLUES, {"time": data["month"] * 30 + data["dose"]}, "scheduled visit"),
        (pd.concat([data, data[:1]]), BLUES, {}, "is repeated in 1 row"),
    ]:
        with pytest.raises(ValueError, match=message):
            blues(frame, formula, **options)
    with pytest.raises(EstimationError, match="no dropout to model"):
        blues(data[data["month"] < 3].groupby("patient").filter(lambda rows: len(rows) == 2))


def test_partial_effects_agree_between_the_methods():
    ours, expected = (
        blues().fit(method, cov_type="nonrobust").get_margeff()
        for method in ("mcmpl", "orthogonal")
    )
    assert (np.abs(ours.margeff - expected.margeff) < expected.margeff_se).all()


def test_terms_from_the_informative_clusters_alone_have_no_tests():
    summary = blues().fit("mcmpl", cov_type="nonrobust").summary2()
    assert summary.tables[1]["z"].notna().tolist() == [True, True] + [False] * 5
    assert "informative clusters alone" in str(summary)


@pytest.mark.filterwarnings("ignore:The missingness model does not fit")
def test_the_mnar_models_name_these():
    def fit(data, formula=TRENDS):
        PanelLogitMNAR.from_formula(formula, data, "id", missing_formula="1").fit("mpl", 50)

    rng = np.random.default_rng(0)
    with pytest.warns(SpecificationWarning, match="seldom come back.*PanelLogitDropout"):
        fit(Trial(100)(rng).sample(frac=1, random_state=0))
    data = BinaryDesign(400, 6, "none")(rng)
    last = data.groupby("id")["y"].shift(fill_value=0)
    with pytest.warns(
        SpecificationWarning, match="depends on the last response.*PanelLogitDropout"
    ):
        fit(data.assign(y=data["y"].mask(rng.random(len(data)) < expit(1.5 * last - 2))), "y ~ x")
    fit(data.assign(y=data["y"].mask(rng.random(len(data)) < expit(1.5 * data["y"] - 2))), "y ~ x")


def test_a_last_visit_that_lacks_a_covariate_is_not_leaving():
    example = EXAMPLES["PanelLogitDropout"]
    data = example.data()
    row = data.index[(data["period"] == 5) & data["y"].notna()][0]
    results = example.build(data.assign(x=data["x"].drop(row))).fit()
    assert results.dropped["rows"].to_dict() == {"missing x": 1}
    assert (
        results.summary2()
        .tables[0]
        .iloc[-2:, 3]
        .equals(example.fit().summary2().tables[0].iloc[-2:, 3])
    )
    with pytest.raises(ValueError, match="missing x in 1 row"):
        example.build(data.assign(x=data["x"].drop(row)), missing="raise")


def rising(model="PanelLogitDropout", N=1500, **options):
    """Dropout is at random, and nobody leaves at the third visit."""
    design = Ordinary(model, N, 5, missing="rising")
    return design.build(design(np.random.default_rng(0)), **options)


def test_dropout_that_rises_with_the_visit_is_not_informative():
    results = rising(informative=True).fit()
    visits = ["dropout_Intercept", "dropout_C(t)[T.3]", "dropout_C(t)[T.4]"]
    assert list(results.params.index) == ["x", *visits, "dropout_lag_y", "dropout_y"]
    assert (np.abs(results.params - [1, -3.4, 1.2, 1.8, 1.5, 0]) < 2.5 * results.bse).all()


@pytest.mark.parametrize("model", ["PanelLogitDropout", "PanelOrderedLogitDropout"])
@pytest.mark.parametrize("method", ["orthogonal", "mcmpl"])
def test_a_visit_at_which_nobody_leaves_does_no_harm(model, method):
    results = pickle.loads(pickle.dumps(rising(model, 150).fit(method, R=30)))
    # One who leaves after a single visit is not informative, so the MPL sees nobody leave then.
    assert np.isfinite(results.bse if method == "orthogonal" else results.bse["x"]).all()
    assert np.isfinite(results.sensitivity([-2, np.inf])["std_err"]).all()
    assert results.lr_test("x = 1").pvalue > 0.01
    assert results.bootstrap(2).n_failed == 0


@pytest.mark.parametrize("terms", ["t", "C(t)"])
def test_the_visits_intercepts_hold_any_term_in_time(terms):
    expected = rising(N=200).fit()
    pd.testing.assert_series_equal(
        rising(N=200, missing_formula=terms).fit().params, expected.params
    )
