"""Sandwich errors of the MPL, and over groups that split the clusters."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from tests.examples import EXAMPLES, PLAIN, PanelNormal, allow_bias, for_models

pytestmark = allow_bias


def over(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups} | PLAIN}


def crossed(example, *sizes):
    data = example.data(*sizes)
    data["region"] = np.random.default_rng(0).integers(40, size=len(data))
    return data.assign(part=2 * data["id"] + (data["period"] > 1)).sample(frac=1, random_state=0)


@pytest.mark.parametrize("groups", ["region", "part"])
@pytest.mark.parametrize("name", ["PanelLogit", "PanelProbit"])
def test_the_profile_fit_equals_one_with_dummies(name, groups):
    data = crossed(EXAMPLES[name])
    results = EXAMPLES[name].build(data).fit("profile", **over(groups))
    data = data[np.isfinite(results.group_effects[data["id"]]).to_numpy()]
    link = sm.families.links.Probit() if "Probit" in name else None
    expected = smf.glm("y ~ C(id) + x + w", data, family=sm.families.Binomial(link)).fit(
        method="newton",
        cov_type="cluster",
        cov_kwds={"groups": data[groups], "use_correction": False},
    )
    count = data[groups].nunique()
    np.testing.assert_allclose(results.bse, expected.bse[-2:] * np.sqrt(count / (count - 1)), 1e-5)
    assert f"({count} groups)" in str(results.summary())


def test_in_pairs_each_row_counts_as_if_its_intercept_were_known():
    data = EXAMPLES["OwnNormal"].data(1500, 2)
    model = PanelNormal.from_formula("y ~ x + w", data, "id")
    by_row, by_pair = (model.fit(R=10, **over(g)).bse[:2] for g in (data.index, "id"))
    np.testing.assert_allclose(by_row, by_pair, rtol=0.02)
    np.testing.assert_allclose(
        model.fit("profile", **over(data.index)).bse[:2] * 2**0.5, by_pair, 0.02
    )


@for_models(lambda example: "time" not in example.options and not example.is_nominal, twins=False)
def test_one_split_cluster_changes_little(example):
    data = example.data(200, 8)
    model, groups = example.build_simplest(data), data["id"].mask(data.index == 17, -1)
    results = pickle.loads(pickle.dumps(model.fit("mcmpl", R=20, **over(groups))))
    np.testing.assert_allclose(results.bse, model.fit("mcmpl", R=20, **over("id")).bse, rtol=0.02)


@pytest.mark.parametrize("method", ["mpl", "conditional"])
def test_binary_pairs_too(method):
    data = EXAMPLES["PanelLogit"].data(1000, 2)
    model = EXAMPLES["PanelLogit"].build(data)
    by_row, by_pair = (model.fit(method, **over(groups)).bse for groups in (data.index, "id"))
    np.testing.assert_allclose(by_row, by_pair, rtol=0.15)


def test_a_shock_that_crosses_the_clusters_widens_the_errors():
    data, rng = crossed(EXAMPLES["OwnNormal"], 300), np.random.default_rng(1)
    data["z"], data["shock"] = rng.normal(size=(2, 40))[:, data["region"]]
    model = PanelNormal.from_formula("I(y + shock) ~ x + z", data, "id")
    expected = smf.ols("I(y + shock) ~ x + z + C(id)", data).fit(**over(data["region"]))
    errors = model.fit(R=10, **over("region")).bse["z"]
    assert errors == pytest.approx(expected.bse["z"], rel=0.1)
    assert errors > 3 * model.fit(R=10, cov_type="cluster").bse["z"]


@pytest.mark.parametrize(
    ("name", "method", "options", "reason"),
    [
        ("PanelLogit", "orthogonal", {}, "that can are 'mcmpl', 'mpl', 'profile'"),
        ("PanelLogitMNAR", "conditional", {}, "The methods that can"),
        ("PanelLogitMNAR", "mpl", {"missing_formula": "x"}, "that can are 'profile'"),
        ("PanelAR1", "mpl", {}, "belong to whole clusters"),
        ("PanelLogitDropout", "profile", {}, "belong to whole clusters"),
    ],
)
def test_where_it_is_not_valid(name, method, options, reason):
    with pytest.raises(ValueError, match=f"'arm' changes within the cluster.*{reason}"):
        EXAMPLES[name].build(**options).fit(method, **over("arm"))


@pytest.mark.large
@pytest.mark.parametrize("name", ["StratWeibull", "PanelProbit", "PanelAR1"])
def test_the_mpls_sandwich_is_the_jackknifes(name):
    """Leaving a cluster out moves the ML fit too, and with it the adjustment."""
    example = EXAMPLES[name]
    data = example.data(50, 3 + 3 * example.is_dynamic).assign(event=1)
    errors = example.build(data, "y ~ x").fit("mpl", cov_type="cluster").bse
    refits = np.array([example.fit(data[data["id"] != k], "y ~ x").params for k in range(50)])
    np.testing.assert_allclose(errors, 7 * refits.std(axis=0), rtol=0.1)
