import pickle

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from tests.examples import (
    EXAMPLES,
    allow_bias,
    assert_same,
    facts,
    fitted_function,
    survival_families,
)
from tests.families.test_delayed_entry import late

pytestmark = allow_bias

WEIBULL = EXAMPLES["StratWeibull"]


@survival_families
@pytest.mark.parametrize("share_late", [0.0, 0.5])
def test_each_group_has_its_own_curve(example, share_late):
    """A copy on another time scale adds nothing new, unless its censoring is pooled."""
    data = late(example, 25, 4, late=share_late, follow_up=(2, 2)).assign(copy="first")
    copy = data.assign(id=data["id"] + 25, y=data["y"] * 9, entry=data["entry"] * 9, copy="second")
    both = data.merge(copy, how="outer")
    model = example.build(both, entry="entry", censoring_groups="copy")
    results, once = model.fit("mpl", cov_type="nonrobust"), example.fit(data, entry="entry")
    assert (np.abs(results.params - once.params) < 1e-3 * once.bse).all()
    assert (np.abs(example.fit(both, entry="entry").params - once.params) > 0.01 * once.bse).any()
    simulated = pickle.loads(pickle.dumps(model.fit("mcmpl", R=500, cov_type="nonrobust")))
    assert (np.abs(simulated.params - results.params) < 4 * simulated.mc_bse).all()
    assert fitted_function(simulated, simulated.params) == pytest.approx(simulated.llf)
    assert facts(simulated)["Censoring by"] == "copy"


def test_a_difference_by_arm_warns_and_groups_remove_its_bias():
    data = late(WEIBULL, 3000, 4, late=0.0, follow_up=(30, 0.25))
    with pytest.warns(SpecificationWarning, match="with censoring_groups='x'"):
        pooled = WEIBULL.fit(data)
    results = WEIBULL.fit(data, censoring_groups="x")
    assert abs(results.params["x"] + 1) < 2 * results.bse["x"] < pooled.params["x"] + 1
    assert results.bootstrap(2, progress=False).n_failed == 0


def test_the_advice_for_a_numeric_covariate_can_be_followed():
    data = late(WEIBULL, 1500, 4, late=0.0, follow_up=(30, 0.25))
    data["dose"] = data["x"] + np.linspace(0, 0.01, len(data))
    with pytest.warns(SpecificationWarning, match="censoring_groups='dose > ") as caught:
        WEIBULL.fit(data, "y ~ dose + w")
    advice = next(str(w.message) for w in caught if "groups" in str(w.message)).split("'")[-2]
    assert abs(WEIBULL.fit(data, "y ~ dose + w", censoring_groups=advice).params["dose"] + 1) < 0.1


def test_a_difference_in_large_clusters_is_harmless():
    data = late(WEIBULL, 6, 200, late=0.0, follow_up=(30, 0.25))
    assert_same(WEIBULL.fit(data), WEIBULL.fit(data, censoring_groups="x"), 0.1)


def test_bad_groups():
    data = late(WEIBULL, 300, 4)
    with pytest.warns(SpecificationWarning, match="have under 15 rows"):
        WEIBULL.fit(data, censoring_groups="id")
    with pytest.raises(ValueError, match="over the limit"):
        WEIBULL.build(data, censoring_groups="w")
    gaps = data.assign(arm=data["x"].mask(data.index < 3))
    assert WEIBULL.fit(gaps, censoring_groups="arm").dropped.loc["missing arm", "rows"] == 3
