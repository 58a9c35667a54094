"""Rows that enter late, against R, the paper's formulas, and the same data in another shape."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate, optimize, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks import designs
from benchmarks.designs import LateEntry
from panelmpl import StratLogLogistic, StratWeibull, datasets
from tests import direct
from tests.examples import (
    EXAMPLES,
    FROM_R,
    allow_bias,
    assert_same,
    fitted_function,
    for_models,
    survival_families,
    survival_models,
)

pytestmark = allow_bias

WEIBULL = EXAMPLES["StratWeibull"]


def late(example, N, T, seed=0, **options):
    data = LateEntry(example.model.__name__, N, T, **options)(np.random.default_rng(seed))
    return data.rename(columns={"time": "y", "x1": "x", "x2": "w"}).astype({"event": int})


def split(data, cuts):
    inside = (data["entry"] < cuts) & (cuts < data["y"])
    first = data.assign(y=data["y"].mask(inside, cuts), event=data["event"].mask(inside, 0))
    pieces = pd.concat([first, data.assign(entry=cuts)[inside]], ignore_index=True)
    return pieces.sample(frac=1, random_state=0)


def cgd(model=StratWeibull):
    return model.from_formula(
        "stop ~ treated + age", datasets.load_cgd(), "center", status="infection", entry="start"
    )


def truncated_density(name):
    whole = direct.survival_density(name)

    def density(y, eta, params, rows):
        with np.errstate(invalid="ignore"):
            value = whole(y, eta, params) - whole((rows["entry"].to_numpy(), 0), eta, params)
        return np.where(np.isfinite(value), value, -np.inf)

    return density


def times(rows):
    return rows["y"].to_numpy(), rows["event"].to_numpy()


def test_the_trial_as_in_r():
    eha, cox = FROM_R["weibull with entry, profile"], FROM_R["cox with entry"]
    results = cgd().fit("profile")
    assert results.params.to_dict() == pytest.approx(eha["params"], abs=2e-6)
    assert results.llf == pytest.approx(eha["llf"])
    ratios = cgd().fit(cov_type="cluster", cov_kwds={"groups": "id"}).hazard_ratios()
    errors = pd.Series(cox["bse"])
    assert (np.abs(np.log(ratios["estimate"]) - pd.Series(cox["params"])) < 0.4 * errors).all()
    np.testing.assert_allclose(ratios["std_err"] / ratios["estimate"], errors, rtol=0.06)


@survival_families
def test_entry_at_zero_changes_nothing(example):
    data = example.data().assign(start=0.0)
    expected = example.build(data).fit()
    for entry in (0, "start", np.zeros(len(data))):
        assert example.build(data, entry=entry).fit().cov_params().equals(expected.cov_params())
    assert_same(example.fit(data, entry=1e-12), example.fit(data), 2e-3)


@survival_models
@pytest.mark.newest_only
def test_the_exact_mpl_by_the_papers_formulas(example):
    name, data = example.model.__name__, late(example, 5, 10, seed=1, late=0.7, follow_up=(3, 3))
    model = example.build(data, entry="entry")
    results, ml = model.fit("mpl"), model.fit("profile").params.to_numpy()
    atoms = np.sort(data["y"][data["event"] == 0])
    at_risk = [((data["entry"] < atom) & (atom <= data["y"])).sum() for atom in atoms]
    masses = -np.diff([1, *np.cumprod(1 - 1 / np.array(at_risk)), 0])
    atoms, grid = np.append(atoms, np.inf), np.linspace(-20, 14, 3401)[:, None]

    def product(rows, eta, ml_score, score):
        (law, arguments), entry = direct.time_law(name, eta, ml[-1]), rows["entry"].to_numpy()
        with np.errstate(all="ignore"):
            failing, limits = (np.exp(grid), 1), (atoms[:, None], 0)
            density = np.exp(grid) * law.pdf(failing[0], *arguments)
            density = np.nan_to_num(density * ml_score(failing) * score(failing))
            surviving = np.nan_to_num(
                law.sf(limits[0], *arguments) * ml_score(limits) * score(limits)
            )
            before = integrate.cumulative_simpson(density, x=grid[:, 0], axis=0, initial=0)
            spline = interpolate.CubicSpline(grid[:, 0], before)
            failed = spline(np.log(atoms).clip(max=14)) - spline(np.log(entry).clip(-20)).diagonal()
        time, event = times(rows)
        weights = np.where(event, masses[:, None] * (limits[0] >= time), limits[0] == time)
        means = (weights * (failed + surviving)).sum(axis=0) / weights.sum(axis=0)
        return (means / law.sf(entry, *arguments)).sum()

    clusters = direct.fitted_clusters(results, data)
    for params in (results.params, results.params * [0.8, 1.2, 0.8]):
        expected = direct.modified_loglike(
            truncated_density(name), times, clusters, ml, params, product
        )
        assert fitted_function(results, params) == pytest.approx(expected, abs=2e-3)


@survival_families
@pytest.mark.parametrize("share_late", [0.0, 0.7])
def test_splitting_rows_changes_nothing(example, share_late):
    data = late(example, 40, 6, late=share_late)
    fractions = np.random.default_rng(0).random(len(data))
    pieces = split(split(data, data["entry"] + fractions * (data["y"] - data["entry"])), 1.0)
    whole, parts = (example.build(own, entry="entry") for own in (data, pieces))
    for method, tolerance in [("profile", 1e-5), ("mpl", 0.02)]:
        results, expected = parts.fit(method), whole.fit(method)
        assert (np.abs(results.params - expected.params) < tolerance * expected.bse).all()
        np.testing.assert_allclose(results.bse, expected.bse, rtol=tolerance)
    assert f"Subjects: {len(data)}" in " ".join(str(results.summary()).split())
    np.testing.assert_allclose(
        results.resid_martingale.groupby(pieces["id"]).sum(),
        expected.resid_martingale.groupby(data["id"]).sum(),
        atol=0.01,
    )


@pytest.mark.large
@for_models(lambda example: example.name in ("StratWeibull", "StratLogLogistic"))
def test_monte_carlo_tends_to_the_exact_fit_when_covariates_change(example):
    pieces = split(late(example, 8, 6, late=0.5), 0.7)
    model = example.build(pieces.assign(w=pieces["w"] + (pieces["entry"] == 0.7)), entry="entry")
    exact, simulated = model.fit("mpl"), model.fit("mcmpl", R=1500)
    assert (np.abs(simulated.params - exact.params) < 4 * simulated.mc_bse).all()
    assert (simulated.mc_bse < 0.02 * exact.bse).all()


@survival_models
def test_residuals_and_saving(example):
    data = late(example, 30, 6, late=0.5)
    results = pickle.loads(pickle.dumps(example.fit(data, entry="entry")))
    start, end = (results.predict(data, "survival", times=column) for column in ("entry", "y"))
    np.testing.assert_allclose(results.resid_coxsnell, np.log(start / end), atol=1e-9)
    assert results.lr_test("x = 0").pvalue < 0.01


def test_recurrent_weibull_events_need_no_correction():
    """Given a cluster's count, the likelihood of a Poisson process is free of its intercept."""
    data = designs.recurrent(1500, np.random.default_rng(0))
    model = StratWeibull.from_formula("time ~ x1 + x2", data, "id", status="event", entry="entry")
    results = model.fit("mpl", cov_type="nonrobust")
    assert_same(results, model.fit("profile", cov_type="nonrobust"))
    assert (np.abs(results.params - [-1, 0.5, 1.5]) < 3 * results.bse).all()
    assert "Recurrent events" in str(results.summary())


@survival_models
@pytest.mark.newest_only
def test_the_mpl_of_recurrent_events_by_integration(example):
    name, results = example.model.__name__, cgd(example.model).fit("mpl")
    ml = results.model.fit("profile").params.to_numpy()
    names = {"stop": "y", "start": "entry", "infection": "event", "treated": "x", "age": "w"}
    data = datasets.load_cgd().rename(columns=names).assign(id=lambda d: d["center"])
    place = np.linspace(0, 1, 801)[:, None]

    def product(rows, eta, ml_score, score):
        start, end = np.log(rows[["entry", "y"]].clip(1e-7).to_numpy().T)
        law, arguments = direct.time_law(name, eta, ml[-1])
        at = np.exp(start + place * (end - start))
        hazard = at * np.exp(law.logpdf(at, *arguments) - law.logsf(at, *arguments))
        jumps = [own((at, 1)) - own((at, 0)) for own in (ml_score, score)]
        return integrate.simpson(hazard * jumps[0] * jumps[1], x=place[:, 0], axis=0) @ (
            end - start
        )

    clusters = direct.fitted_clusters(results, data)
    expected = direct.modified_loglike(
        truncated_density(name), times, clusters, ml, results.params, product
    )
    assert results.llf == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("recurs", [False, True])
def test_new_samples_follow_the_model(recurs):
    rng = np.random.default_rng(0)
    data = designs.recurrent(2000, rng) if recurs else LateEntry("StratWeibull", 1000, 6)(rng)
    data = data.rename(columns={"time": "y", "x1": "x", "x2": "w"}).astype({"event": int})
    layout = WEIBULL.build(data if recurs else split(data, 1.0), entry="entry")._setup.layout
    point = layout.profile_at(np.array([-1, 0.5, 1.5]))
    location, shape = layout.panel.values(point.x, point.intercepts)
    rows, y = layout.family.resample(rng, layout.panel.y, [location, shape])
    end, start = np.exp(shape * ([y.log_time, y.log_entry] - location[rows]))
    assert (end > start).all()
    assert abs(y.event.sum() - (end - start).sum()) < 3 * np.sqrt(y.event.sum())
    before, after = layout, layout.with_simulated(layout.rows[rows], y)
    assert type(after.family.follow_up) is type(before.family.follow_up)
    subjects = data.loc[data["id"].isin(before.description.informative), "w"].nunique()
    assert after.description.tallies["Subjects"] == subjects


@pytest.mark.slow
def test_the_bootstrap():
    ml = WEIBULL.build(late(WEIBULL, 250, 6), entry="entry").fit("profile")
    corrected = ml.bootstrap(30, progress=False)
    assert abs(corrected.params["shape"] - 1.5) < 0.5 * (ml.params["shape"] - 1.5)
    trial = cgd().fit("mpl")
    np.testing.assert_allclose(trial.bootstrap(60, progress=False).bse, trial.bse, rtol=0.35)


@pytest.mark.slow
def test_a_log_logistic_cluster_may_end_on_its_plateau():
    rng, law = np.random.default_rng(0), stats.fisk(2)
    data = (
        EXAMPLES["StratLogLogistic"].data(80, 4).assign(entry=rng.uniform(0.7, 1.5, 320), event=1)
    )
    data["y"] = law.isf(law.sf(data["entry"]) * rng.random(320))
    model = StratLogLogistic.from_formula("y ~ x + w", data, "id", status="event", entry="entry")
    results = model.fit("profile")
    params, grid = results.params.to_numpy(), np.arange(-14, 6, 0.01)[:, None]
    heights = []
    for rows in direct.fitted_clusters(results, data):
        eta = rows[["x", "w"]].to_numpy() @ params[:2]
        law, arguments = stats.logistic, (eta + grid, 1 / params[2])
        time, entry = np.log(rows[["y", "entry"]].to_numpy().T)
        own = np.where(
            rows["event"], law.logpdf(time, *arguments) - time, law.logsf(time, *arguments)
        )
        heights.append((own - law.logsf(entry, *arguments)).sum(axis=1))
    heights = np.array(heights)
    assert (heights[:, 0] > heights.max(axis=1) - 1e-9).sum() > 3
    assert results.llf == pytest.approx(heights.max(axis=1).sum(), abs=5e-3)
    assert (
        -optimize.minimize(model.nloglike, params + 0.1, method="Powell").fun < results.llf + 1e-6
    )
    with pytest.warns(SpecificationWarning, match="have no adjustment. So part of the bias stays"):
        assert model.fit("mpl").converged


def test_bad_entries():
    data = late(WEIBULL, 20, 4)
    for entry, message in [
        (data["y"].where(data.index == 7, 0), r"at or after it in 1 row \(first at index 7"),
        (data["y"] + 1, "entry must come before 'y'"),
        (data["entry"] - 1, "entry is negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            WEIBULL.build(data, entry=entry)
    gaps = data.assign(entry=data["entry"].mask(data.index < 2))
    assert WEIBULL.fit(gaps, entry="entry").dropped.loc["missing entry", "rows"] == 2
