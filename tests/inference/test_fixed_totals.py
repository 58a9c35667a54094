"""Where every cluster has the same total, a logit predicts given that total."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import softmax

from panelmpl import PanelLogit


def choices(size, total=1, count=300):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(count * size) // size, "x": rng.normal(size=count * size)})
    data["d"] = rng.random(len(data)) < 0.5
    utility = data["x"] - 0.5 * data["d"] + rng.gumbel(size=len(data))
    return data.assign(y=1 * (utility.groupby(data["id"]).rank(ascending=False) <= total))


def fit(data, **options):
    return PanelLogit.from_formula("y ~ x + d", data, "id", **options).fit()


def test_pairs_are_a_logit_on_the_differences():
    data = choices(2)
    results = fit(data)
    columns = data[["x", "d"]].to_numpy(float)
    plain = sm.Logit(data["y"][::2].to_numpy(), columns[::2] - columns[1::2]).fit(disp=0)
    results = PanelLogit.from_formula("y ~ x + d", data, "id").fit(cov_type="nonrobust")
    assert results.get_margeff().margeff["x"] == pytest.approx(plain.get_margeff().margeff[0], 1e-5)
    ours = results.get_prediction().summary_frame()[::2]
    np.testing.assert_allclose(ours, plain.get_prediction().summary_frame(), atol=1e-5)
    assert "given that total" in results.summary().extra_txt


def test_changed_rows_and_new_sets_follow_mcfadden():
    data = choices(4)
    results = fit(data)
    new = data[:12].assign(id=list("aaabbbbbcccc"), x=lambda d: 2 * d["x"])
    eta = results.params["x"] * new["x"] + results.params["d[T.True]"] * new["d"]
    expected = eta.groupby(new["id"]).transform(softmax)
    np.testing.assert_allclose(results.predict(new), expected)
    with pytest.raises(ValueError, match="Pass all the rows of each cluster"):
        results.predict(new[:1])
    results.remove_data()
    np.testing.assert_allclose(results.predict(new), expected)


def test_two_of_five_by_enumeration():
    data = choices(5, 2, 40)
    results = fit(data)

    def chances(eta):
        ways = np.array([np.isin(range(5), own) for own in combinations(range(5), 2)])
        return softmax(ways @ eta) @ ways

    slope, jump = results.params["x"], results.params["d[T.True]"]
    eta, flags = (slope * data["x"] + jump * data["d"]).to_numpy(), data["d"].to_numpy()
    sets = list(zip(eta.reshape(-1, 5), flags.reshape(-1, 5), strict=True))
    expected = np.concatenate([chances(own) for own, _ in sets])
    np.testing.assert_allclose(results.predict(), expected)
    changes = [
        chances(own + jump * row * ~d)[k] - chances(own - jump * row * d)[k]
        for own, d in sets
        for k, row in enumerate(np.eye(5))
    ]
    effects = results.get_margeff().margeff
    assert effects["x"] == pytest.approx(slope * np.mean(expected * (1 - expected)), 1e-5)
    assert effects["d[T.True]"] == pytest.approx(np.mean(changes))


def test_a_set_that_loses_its_case_does_not_hide_the_design():
    data = choices(3)
    data.loc[data.index[data["y"] == 1][0], "x"] = np.nan
    np.testing.assert_allclose(fit(data).predict().groupby(data["id"]).sum(), 1)
