"""The modified likelihood against the paper's formulas, exact and simulated."""

from itertools import product as each

import numpy as np
import pytest
from scipy import integrate, interpolate, stats

from panelmpl._engine import montecarlo
from panelmpl._families import outcomes
from panelmpl._families.survival.likelihood import Survival
from tests import direct
from tests.examples import (
    EXAMPLES,
    allow_bias,
    assert_same,
    built_in_models,
    fitted_function,
    for_models,
    hiv_model,
    static_binary_models,
    survival_models,
)

pytestmark = [pytest.mark.newest_only, allow_bias]


def responses(rows):
    return rows["y"].to_numpy()


def times(rows):
    return rows["y"].to_numpy(), rows["event"].to_numpy()


def assert_matches(results, data, density, read, product, factors, tolerance=2e-4, **options):
    ml, clusters = results.model.fit("profile").params, direct.fitted_clusters(results, data)
    for factor in factors:
        params = results.params * factor
        expected = direct.modified_loglike(density, read, clusters, ml, params, product, **options)
        assert fitted_function(results, params) == pytest.approx(expected, abs=tolerance)


@static_binary_models
def test_exact_binary(example):
    data, density = example.data(16), direct.binary_density(example.model.__name__)
    results, ml = (
        example.fit(data),
        example.build_simplest(data).fit("profile", cov_type="nonrobust").params.to_numpy(),
    )

    def product(rows, eta, ml_score, score):
        values = [np.full(len(rows), y) for y in [0, 1, np.nan][: 2 + example.is_mnar]]
        return sum(
            (np.exp(density(y, eta, ml, rows)) * ml_score(y) * score(y)).sum() for y in values
        )

    assert_matches(results, data, density, responses, product, [1.0, 0.6])


@pytest.mark.parametrize(
    ("name", "power"),
    [
        ("StratWeibull", 1),
        *((f"Strat{law}", 3) for law in ("Weibull", "LogLogistic", "LogNormal", "Gamma")),
    ],
)
@pytest.mark.filterwarnings("ignore:The events are too few")
def test_exact_survival(name, power):
    example = EXAMPLES[name]
    data = example.data(5, 8)
    data["y"] = (np.ceil(data["y"] * 10) / 10) ** power
    results, shape = example.fit(data), example.build(data).fit("profile").params.iloc[-1]
    atoms, masses = direct.censoring_law(*times(data))
    grid = np.linspace(-90, 40, 5201)[:, None]

    def product(rows, eta, ml_score, score):
        law, arguments = direct.time_law(name, eta, shape)
        with np.errstate(all="ignore"):
            failing = np.exp(grid) * law.pdf(np.exp(grid), *arguments)
            failing = np.nan_to_num(
                failing * ml_score((np.exp(grid), 1)) * score((np.exp(grid), 1))
            )
            limits = atoms[:, None], 0
            surviving = np.nan_to_num(
                law.sf(limits[0], *arguments) * ml_score(limits) * score(limits)
            )
        before = integrate.cumulative_simpson(failing, x=grid[:, 0], axis=0, initial=0)
        spline = interpolate.CubicSpline(grid[:, 0], before)
        at_atoms = spline(np.log(atoms).clip(max=40)) + surviving
        time, event = times(rows)
        weights = np.where(
            event, masses[:, None] * (atoms[:, None] >= time), atoms[:, None] == time
        )
        return ((weights * at_atoms).sum(axis=0) / weights.sum(axis=0)).sum()

    # The last two are further out than any likelihood-ratio interval.
    factors = [1.0, [0.5, 1.5, 0.5], [1.3, 1.0, 1.7]]
    assert_matches(results, data, direct.survival_density(name), times, product, factors, 1e-3)


@for_models(lambda example: example.kind == "binary" and example.is_dynamic)
def test_exact_dynamic_binary_by_listing_every_path(example):
    data, density = example.data(40), direct.binary_density(example.model.__name__)
    results, ml = example.fit(data), example.build(data).fit("profile").params.to_numpy()
    data = data.assign(lag=data.groupby("id")["y"].shift()).dropna()
    paths, rho = np.array(list(each([0, 1], repeat=5))), results.params["lag_y"]

    def product(rows, eta, ml_score, score):
        lags = np.column_stack([np.full(len(paths), rows["lag"].iloc[0]), paths[:, :-1]])
        change = lags - rows["lag"].to_numpy()
        chance = np.exp(density(paths, eta + ml[2] * change, ml, rows).sum(axis=1))
        return chance @ (
            ml_score(paths, ml[2] * change).sum(axis=1) * score(paths, rho * change).sum(axis=1)
        )

    assert_matches(results, data, density, responses, product, [1.0], columns=["x", "w", "lag"])


def test_exact_ar1_has_its_closed_form():
    example = EXAMPLES["PanelAR1"]
    data = example.data()
    results, ml = example.fit(data), example.build(data).fit("profile").params
    (*_, rho, sigma), steps = results.params, np.arange(1, 5)
    big_i = (5 + (ml["lag_y"] - rho) * ((5 - steps) * ml["lag_y"] ** (steps - 1)).sum()) / sigma**2
    adjustment = 60 * (np.log(5 / sigma**2) / 2 - np.log(big_i))
    assert results.llf == pytest.approx(results.model.loglike(results.params) + adjustment)


@static_binary_models
def test_binary_weights_equal_the_plain_average(example, monkeypatch):
    drawn = []

    def recording(simulate, *rest):
        def simulate_and_keep(*args):
            scores, features = simulate(*args)
            drawn.append(np.array([0, 1, np.nan])[np.argmax(features, axis=0)])
            return scores, features

        return montecarlo.simulated_moments(simulate_and_keep, *rest)

    monkeypatch.setattr(outcomes, "simulated_moments", recording)
    data = example.data(14, 10)
    results = example.build_simplest(data).fit("mcmpl", R=300, cov_type="nonrobust")
    samples, used = np.vstack(drawn), results.model.data.row_labels
    assert samples.shape == (300, results.nobs)

    def product(rows, eta, ml_score, score):
        y = samples[:, used.get_indexer(rows.index)]
        return np.mean(ml_score(y).sum(axis=1) * score(y).sum(axis=1))

    assert_matches(
        results, data, direct.binary_density(example.model.__name__), responses, product, [1.0, 0.7]
    )


@survival_models
def test_survival_expansions_equal_the_plain_average(example, monkeypatch):
    drawn, moments = [], Survival.moments

    def recording(self, features, *rest):
        def keep(residual, event):
            if residual.dtype == np.float32:
                drawn.append((residual.astype(float), event.copy()))
            return features(residual, event)

        return moments(self, keep, *rest)

    monkeypatch.setattr(Survival, "moments", recording)
    data = example.data(8, 8)
    results = example.build(data).fit("mcmpl", R=200)
    (residuals, events), used = drawn[0], results.model.data.row_labels
    assert residuals.shape == (200, results.nobs)

    def product(rows, eta, ml_score, score):
        own = used.get_indexer(rows.index)
        y = np.exp(eta + residuals[:, own]), events[:, own]
        censored_in_data = rows["event"].to_numpy() == 0
        limit = np.broadcast_to(rows["y"], y[0].shape)
        assert (y[0] <= limit * 1.0001)[:, censored_in_data].all()
        assert (y[0] >= limit * 0.9999)[y[1] == 0].all()
        return np.mean(ml_score(y).sum(axis=1) * score(y).sum(axis=1))

    density = direct.survival_density(example.model.__name__)
    assert_matches(
        results, data, density, times, product, [1.0, [0.8, 1.2, 0.6], [1.1, 1.0, 1.5]], 1e-3
    )


@pytest.mark.large
@built_in_models
def test_monte_carlo_tends_to_the_exact_fit(example):
    model = example.build_simplest(example.data(24))
    exact, rough, fine = (
        model.fit("mpl", cov_type="nonrobust"),
        model.fit("mcmpl", R=25, cov_type="nonrobust"),
        model.fit("mcmpl", R=4500, cov_type="nonrobust"),
    )
    assert (np.abs(fine.params - exact.params) < 4 * fine.mc_bse + 1e-4 * exact.bse).all()
    assert (fine.mc_bse <= rough.mc_bse / 8 + 1e-7).all()
    np.testing.assert_allclose(fine.bse, exact.bse, rtol=0.01)


@for_models(lambda e: not (e.is_unbiased or e.is_least_squares or e.is_nominal), twins=False)
def test_the_seed_fixes_the_result_and_fits_change_nothing(example):
    model = example.build()
    first = model.fit("mcmpl", R=30, rng=5)
    kept, attributes = first.params, set(vars(model))
    other = model.fit("mcmpl", R=30, rng=np.random.default_rng(1))
    assert other.llf != first.llf
    assert first.params.equals(kept)
    assert set(vars(model)) == attributes
    assert example.build().fit("mcmpl", R=30, rng=5).params.equals(kept)


def test_monte_carlo_errors_are_the_spread_over_seeds():
    model = hiv_model()
    spread = np.std(
        [model.fit("mcmpl", rng=seed, cov_type="nonrobust").params for seed in range(60)],
        axis=0,
        ddof=1,
    )
    results = model.fit("mcmpl")
    low, high = np.sqrt(stats.chi2.ppf([0.0005, 0.9995], 59) / 59)
    assert ((low < spread / results.mc_bse) & (spread / results.mc_bse < high)).all()
    assert "Monte Carlo error" in str(model.fit("mcmpl", R=10).summary())
    assert "Monte Carlo error" not in str(results.summary())
    assert not model.fit("mpl", cov_type="nonrobust").mc_bse.any()


@for_models(
    lambda e: not (e.is_own or e.is_unbiased or e.is_least_squares or e.is_nominal), twins=False
)
def test_a_simulated_product_near_zero_makes_no_false_maximum(example):
    model = example.build()
    results, exact = (
        model.fit("mcmpl", R=2, cov_type="nonrobust"),
        model.fit("mpl", cov_type="nonrobust"),
    )
    assert results.converged
    assert results.mle_retvals["repaired_clusters"] > 0
    assert "follows the exact value" in results.summary().extra_txt
    assert exact.llf - fitted_function(exact, results._analysis.fit.params) < 3


@pytest.mark.parametrize("name", ["StratLogNormal", "StratLogLogistic", "StratGamma"])
def test_interpolating_in_the_shift_changes_nothing(name, monkeypatch):
    model = EXAMPLES[name].build()
    results = model.fit("mpl")
    far = results.lr_test("x = -0.5").statistic
    monkeypatch.setattr("panelmpl._families.survival.score_nodes._FEWEST_ROWS", 10**9)
    direct = model.fit("mpl")
    assert_same(results, direct, tolerance=1e-6)
    assert far == pytest.approx(direct.lr_test("x = -0.5").statistic, rel=1e-9)
