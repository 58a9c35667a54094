"""The Tobit, against survreg and integrals written out."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.studies.short_panels import Limited
from panelmpl import PanelTobit, datasets
from tests.examples import EXAMPLES, ML_FITS, allow_bias, assert_as_in_r, assert_same

pytestmark = allow_bias
TOBIT, FIRMS = EXAMPLES["PanelTobit"], datasets.load_job_training()
BOTH = TOBIT.data().assign(y=lambda d: d["y"].clip(upper=1.5))


@pytest.mark.parametrize(("top", "name"), [(None, "tobit_Inf"), (40, "tobit_40")])
def test_ml_is_that_of_survreg(top, name):
    data = FIRMS.assign(hours=FIRMS["hours"].clip(upper=top))
    model = PanelTobit.from_formula("hours ~ grant", data, "firm", limits=(0, top))
    results = model.fit("profile", cov_type="nonrobust")
    assert_as_in_r(results, name)
    assert results.params["sigma"] == pytest.approx(ML_FITS[name]["scale"])


def test_the_draws_agree_with_the_exact_product():
    model = TOBIT.build(BOTH, limits=(0, 1.5))
    exact, drawn = model.fit("mpl"), model.fit("mcmpl", R=4000)
    assert ((exact.params - drawn.params).abs() < 4 * drawn.mc_bse).all()


def test_a_limit_that_no_row_nears_leaves_the_within_estimator():
    data = EXAMPLES["PanelNormal"].data()
    ours, theirs = TOBIT.fit(data, limits=(-50, None)), EXAMPLES["PanelNormal"].fit(data)
    np.testing.assert_allclose(ours.params, theirs.params * [1, 1, np.sqrt(298 / 300)], 1e-6)


def test_the_unit_and_the_side_do_not_matter():
    data = TOBIT.data()
    ours, expected = (
        TOBIT.fit(data.assign(y=7 - 2000 * data["y"]), limits=(None, 7)),
        TOBIT.fit(data),
    )
    np.testing.assert_allclose(ours.params, expected.params * [-2000, -2000, 2000], 1e-6)
    for member in ("margeff", "margeff_se"):
        own, theirs = (getattr(fit.get_margeff(), member).abs() for fit in (ours, expected))
        np.testing.assert_allclose(own, 2000 * theirs, 1e-4)


def test_the_mean_is_that_of_the_response_as_seen():
    results = TOBIT.fit(BOTH, limits=(0, 1.5))
    latent, sigma = results.predict(which="linear")[:12], results.params["sigma"]
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    expected = (latent.to_numpy()[:, None] + sigma * z).clip(0, 1.5).mean(axis=1)
    np.testing.assert_allclose(results.predict()[:12], expected, atol=1e-4)


def test_the_default_and_its_partial_effect():
    design = Limited(2000, 3)
    results = TOBIT.build(design(np.random.default_rng(0)), "y ~ x").fit()
    effects = results.get_margeff()
    assert abs(results.params["sigma"] - 1) < 2.5 * results.bse["sigma"]
    assert abs(effects.margeff["x"] - design.truth["effect"]) < 2.5 * effects.margeff_se["x"]


def test_a_limit_in_single_precision_is_the_limit():
    data = TOBIT.data().assign(y=lambda d: d["y"].clip(0.3))
    single = TOBIT.fit(data.astype({"y": np.float32}), limits=(0.3, None))
    assert_same(single, TOBIT.fit(data, limits=(0.3, None)))


def test_refusals():
    for limits, message in [
        ((0.5, None), r"outside its limits, 0\.5 and inf"),
        ((1, 0), "a lower and an upper limit"),
        (0, "a lower and an upper limit"),
        ((None, None), "use PanelNormal"),
    ]:
        with pytest.raises(ValueError, match=message):
            TOBIT.build(limits=limits)
