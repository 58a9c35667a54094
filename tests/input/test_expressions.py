"""An expression gives what its column would."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest

from panelmpl import PanelLogit
from tests.examples import (
    EXAMPLES,
    allow_bias,
    assert_same,
    each_kind,
    each_reader,
    survival_models,
)

pytestmark = allow_bias
LOGIT = EXAMPLES["PanelLogit"]


def with_more(data):
    rng, count = np.random.default_rng(0), len(data)
    holes = rng.random(count) < 0.15
    flag = pd.array(rng.random(count) < 0.5, "boolean")
    return data.assign(
        age=rng.integers(20, 80, count),
        k=rng.integers(0, 5, count),
        income=rng.integers(10**4, 3 * 10**5, count),
        z=np.where(holes, np.nan, rng.integers(-2, 4, count)),
        shift=rng.normal(size=count),
        a=rng.random(count) < 0.5,
        d=rng.integers(0, 2, count),
        flag=pd.Series(flag).mask(holes),
        text=data["arm"].mask(holes),
        day=pd.Timestamp("2000-01-01") + pd.to_timedelta(rng.integers(0, 7000, count), "D"),
    )


def quartic(values):
    return values**4 / 1e20


def column(term, data):
    """Return the values that a model takes for a term, with NaN for the rows that it drops."""
    sample = PanelLogit.from_formula(f"y ~ {term}", data, "id")._setup.layout.sample
    ((code, factor),) = sample.specification.factors.items()
    values = sample.values[code]
    return values[0] if factor.levels is None else np.array([*factor.levels, np.nan], float)[values]


def only_where(known, values):
    return np.where(known, values, np.nan)


TERMS = {
    "I(income**4 / 1e20)": lambda d: (d.income / 1e5) ** 4,
    "quartic(income)": lambda d: (d.income / 1e5) ** 4,
    "np.log(income.pow(4))": lambda d: 4 * np.log(d.income),
    "I(day.dt.year**3 / 1e9)": lambda d: (d.day.dt.year / 1e3) ** 3,
    "I(k.astype('int8') * 100)": lambda d: 100 * d.k,
    "I(income**3 % 7)": lambda d: (d.income % 7) ** 3 % 7,
    "I(k.astype(str) == '1')": lambda d: d.k == 1,
    "I(x * ~flag.fillna(False))": lambda d: d.x * ~d.flag.fillna(False).astype(bool),
    "I(x * ~a.shift().fillna(True))": lambda d: d.x * ~np.r_[True, d.a[:-1]],
    "I(x * flag)": lambda d: d.x * d.flag.astype(float),
    "np.where(flag, x, 0)": lambda d: d.x * d.flag.astype(float),
    "I(a ^ (x > 0))": lambda d: d.a != (d.x > 0),
    "I(d | a)": lambda d: d.a | (d.d == 1),
    "I(k & 2)": lambda d: 2 * d.k.isin([2, 3]),
    "I(z.notna() & (z > 0))": lambda d: d.z > 0,
    "I((z > 0) | a)": lambda d: only_where(d.z.notna() | d.a, (d.z > 0) | d.a),
    "I((z > 0) * shift)": lambda d: only_where(d.z.notna(), (d.z > 0) * d["shift"]),
    "I((z > 0) + 0.0 + z.isna())": lambda d: only_where(d.z.notna(), d.z > 0),
    "np.where(z.isna(), 0, z)": lambda d: d.z.fillna(0),
    "np.where(np.isnan(z), 0, z > 0)": lambda d: d.z > 0,
    "np.where(a, z, 0)": lambda d: d.z.where(d.a, 0),
    "np.where(z > 0, 1, w.fillna(0))": lambda d: only_where(d.z.notna(), d.w.mask(d.z > 0, 1)),
    "np.select([z < 0, z > 1], [1, 2])": lambda d: (d.z < 0) + 2 * (d.z > 1) + 0 * d.z,
    "np.digitize(z, [0, 2])": lambda d: only_where(d.z.notna(), np.digitize(d.z, [0, 2])),
    "z.between(0, 1)": lambda d: only_where(d.z.notna(), d.z.isin([0, 1])),
    "z.values.astype(int)": lambda d: d.z,
    "z.fillna(x)": lambda d: d.z.fillna(d.x),
    "z.groupby(arm).transform('mean')": lambda d: d.z.groupby(d.arm).transform("mean"),
    "z.shift()": lambda d: d.z.shift(),
    "np.array([v > 0 for v in z])": lambda d: only_where(d.z.notna(), d.z > 0),
    "text.isin(['a'])": lambda d: only_where(d.text.notna(), d.arm == "a"),
    "I(text.fillna('a') == 'a')": lambda d: d.text.fillna("a") == "a",
    "text.astype('category').cat.codes": lambda d: d.text.map({"a": 0, "b": 1, "c": 2}),
}


@pytest.mark.parametrize("term", TERMS)
def test_values(term):
    data = with_more(LOGIT.data())
    np.testing.assert_allclose(column(term, data), np.asarray(TERMS[term](data), dtype=float))


@pytest.mark.parametrize(
    "term",
    [term for term in TERMS if "z" in term and "shift()" not in term and "groupby" not in term],
)
def test_a_lone_missing_row_is_predicted_as_it_was_fitted(term):
    data = with_more(LOGIT.data())
    results = PanelLogit.from_formula(f"y ~ {term}", data, "id").fit("profile")
    for label in data.index[data["z"].isna()][:3]:
        np.testing.assert_allclose(results.predict(data.loc[[label]]), results.predict()[label])


@each_reader
@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ I(age^2)", r"I\(age\*\*2\)"),
        ("y ~ x + x^2", r"I\(age\*\*2\)"),
        ("y ~ I(d^2)", r"I\(age\*\*2\)"),
        ("y ~ (x + w)^2", r"\(a \+ b\)\*\*2"),
        ("y ~ x + I(k**2) | id", "groups="),
        ("y ~ I(k > 0 & age > 30)", "its own parentheses"),
        ("y ~ I(x * ~d)", r"1 - flag"),
        ("y ~ I(a + (x > 0))", r"True \+ True"),
        ("Surv(y, k) ~ x", "status="),
        ("y ~ x + strata(id)", "groups="),
        ("y ~ x + offset(np.log(age))", "offset="),
        ("y ~ factor(k)", r"C\(x\)"),
        ("y ~ as.factor(k)", r"C\(x\)"),
        ("y ~ log(age)", r"np\.log"),
        ("y ~ poly(x, 2)", r"I\(x\*\*2\)"),
        ("y ~ .", "list the covariates"),
        ("y ~ ph.ecog", r"Q\('ph.ecog'\)"),
        ("y ~ I(age.max * x)", r"Q\('age.max'\)"),
    ],
)
def test_what_r_users_write(example, formula, advice):
    data = with_more(example.data(20)).assign(**{"ph.ecog": 1.0, "age.max": 2.0})
    with pytest.raises(ValueError, match=advice):
        example.build(data, formula)


@each_kind
@pytest.mark.parametrize("term", ["x**2", "x * x", "x:x", "w:x**2"])
def test_a_lost_power(example, term):
    with pytest.raises(ValueError, match=r"Write I\(x\*\*2\)"):
        example.build(None, f"y ~ w + {term}")


def test_every_column_of_flags_is_used():
    data = LOGIT.data()
    results = PanelLogit.from_formula("y ~ pd.get_dummies(arm).iloc[:, 1:]", data, "id").fit(
        "mpl", cov_type="nonrobust"
    )
    assert_same(results, LOGIT.fit(data, "y ~ arm"))


def test_a_power_of_a_sum_is_its_interactions():
    assert LOGIT.build(None, "y ~ (x + w)**2").exog_names == ["x", "w", "x:w"]


@each_reader
@pytest.mark.parametrize(
    "term",
    [
        "I((x - x.mean()) / x.std())",
        "I(x > np.median(x))",
        "x.clip(upper=x.quantile(0.9))",
        "C(np.digitize(x, np.quantile(x, [0.3, 0.6])))",
        "bs(x, knots=np.quantile(x, [0.5]), degree=1)",
        "patsy.center(x)",
    ],
)
def test_summaries_of_the_rows_keep_their_fitted_values(example, term):
    data, options = example.data(), {"missing_formula": "0 + x"} if example.is_mnar else {}
    model = example.model.from_formula(f"y ~ {term}", data, "id", **example.options, **options)
    results, part = model.fit("profile", cov_type="nonrobust"), data[data["id"] == 1]
    for fit in (results, pickle.loads(pickle.dumps(results))):
        np.testing.assert_allclose(
            fit.predict(part, "linear"), fit.predict(None, "linear")[part.index]
        )
    assert patsy.center


def z_score(values):
    return (values - values.mean()) / values.std()


@pytest.mark.parametrize(
    "term",
    [
        "pd.qcut(x, 3)",
        "pd.qcut(x, 3, labels=False)",
        "pd.cut(x, 2)",
        "x.rank()",
        "z_score(x)",
        "x.shift()",
    ],
)
def test_other_terms_that_read_other_rows_refuse_new_ones(term):
    data = LOGIT.data()
    results = PanelLogit.from_formula(f"y ~ {term}", data, "id").fit("profile")
    np.testing.assert_allclose(results.predict(data), results.predict())
    with pytest.raises(ValueError, match=r"depends on other rows.*center\(\)"):
        results.predict(data[7:20])
    results.remove_data()
    with pytest.raises(ValueError, match="depends on other rows"):
        results.predict(data[7:8])


def test_whole_clusters_can_be_predicted_through_a_cluster_mean():
    data = LOGIT.data()
    results = LOGIT.build(data, "y ~ I(x - x.groupby(id).transform('mean'))").fit("profile")
    np.testing.assert_allclose(results.predict(data[6:18]), results.predict()[6:18])
    with pytest.raises(ValueError, match="depends on other rows"):
        results.predict(data[6:15])


def test_a_setting_that_changed_since_the_fit():
    data, cuts = LOGIT.data(), [0.0]
    results = PanelLogit.from_formula("y ~ np.digitize(x, cuts)", data, "id").fit("profile")
    cuts[0] = 1.0
    with pytest.raises(ValueError, match="no longer gives the values"):
        results.predict(data)


@pytest.mark.parametrize("knots", ["[-0.5, 0.5]", "np.array([-0.5, 0.5])"])
def test_as_many_new_rows_as_knots(knots):
    data = LOGIT.data()
    results = LOGIT.build(data, f"y ~ bs(x, None, {knots})").fit("profile")
    new = data[6:8].assign(x=[data["x"][6], np.nan])
    np.testing.assert_allclose(results.predict(new), [results.predict()[6], np.nan])


@each_kind
def test_an_offset_as_an_expression(example):
    data = example.data().assign(weeks=lambda d: np.exp(d["w"] / 3))
    results, expected = (
        example.fit(data, "y ~ x", offset=o) for o in ("np.log(weeks)", data["w"] / 3)
    )
    assert_same(results, expected)
    np.testing.assert_allclose(results.predict(data[:12]), expected.predict()[:12], rtol=1e-5)


@survival_models
def test_a_status_as_an_expression(example):
    data = example.data().assign(st=lambda d: (d["event"] + 1).mask(d.index == 3))
    assert_same(example.fit(data, status="I(st == 2)"), example.fit(data.drop(3)))


def test_eval_env_counts_from_the_caller():
    data, factor = LOGIT.data(), 2.0

    def helper(depth):
        factor = 4.0  # noqa: F841
        return PanelLogit.from_formula("y ~ I(x * factor)", data, "id", eval_env=depth).exog

    np.testing.assert_allclose(helper(0), helper(1) * 4 / factor)


@pytest.mark.parametrize(
    "term",
    [
        "standardize(x, ddof=2) + standardize(w, center=False)",
        "bs(x, 5, None, 2) + bs(w, knots=[0], degree=1, upper_bound=9)",
        "bs(x, df=5, include_intercept=True):w",
        "cr(x, df=4, constraints='center') + cc(w, df=3, constraints='center')",
        "cr(x, df=3, lower_bound=-1):w + cc(x, knots=[0, 1]):fixed:w",
        "te(cr(x, df=3), cc(w, df=2), constraints='center')",
    ],
)
def test_stateful_transforms_code_as_patsys_own(term):
    data = EXAMPLES["PanelNormal"].data()
    results, theirs = EXAMPLES["PanelNormal"].fit(data, f"y ~ {term}"), patsy.dmatrix(term, data)
    names = results.params.index[:-1]
    (new,) = patsy.build_design_matrices([theirs.design_info], data[:5], return_type="dataframe")
    expected = new[names] @ results.params[names] + results.group_effects[0]
    np.testing.assert_allclose(results.predict(data[:5]), expected)
