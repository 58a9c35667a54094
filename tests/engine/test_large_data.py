"""Many blocks, uneven clusters, and threads."""

import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelmpl import EstimationError
from panelmpl._engine import search
from panelmpl._engine.montecarlo import Draws
from panelmpl._engine.objective import LARGE
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._engine.threads import map_blocks, thread_count
from panelmpl._layout.size import expected_bytes
from tests.examples import (
    EXAMPLES,
    PanelNormal,
    allow_bias,
    assert_same,
    for_models,
    survival_models,
)

pytestmark = [pytest.mark.newest_only, allow_bias]
main_models = for_models(
    lambda e: e.model.__name__ in ("PanelLogit", "PanelLogitMNAR", "StratWeibull")
)


@pytest.mark.large
@main_models
def test_threads_and_subsamples_change_nothing(example, monkeypatch, use_threads):
    data, fits = example.data(13_000, 10), []
    for threads in (1, 3):
        use_threads(threads)
        fits.append(example.build(data).fit("mcmpl", R=10))
    assert fits[0].params.equals(fits[1].params)
    assert fits[0].bse.equals(fits[1].bse)
    monkeypatch.setattr(search, "_ROWS", 10**9)
    assert_same(fits[0], example.build(data).fit("mcmpl", R=10), tolerance=1e-4)


@pytest.mark.parametrize(
    ("name", "method", "options"),
    [
        ("DynamicPanelProbit", "orthogonal", {}),
        ("PanelLogitDropout", "integrated", {}),
        ("PanelOrderedLogit", "mcmpl", {"absorb": "period"}),
        ("PanelProbit", "mpl", {"slopes": "w"}),
        ("PanelNegativeBinomial", "mcmpl", {}),
        ("StratLogLogistic", "mcmpl", {}),
    ],
)
def test_threads_change_no_other_fit(name, method, options, monkeypatch, use_threads):
    monkeypatch.setattr("panelmpl._engine.panels.panel.BLOCK_ROWS", 100)
    example, fits = EXAMPLES[name], []
    for threads in (1, 3):
        use_threads(threads)
        results = example.build(example.data(40, 8), "y ~ x", **options).fit(method, R=20)
        fits.append(pd.concat([results.params, results.bse]))
    assert fits[0].equals(fits[1])


@pytest.mark.large
@pytest.mark.parametrize("absorb", [None, "period"])
def test_a_rare_covariate_is_not_left_unsettled(absorb):
    example = EXAMPLES["PanelLogit"]
    data = example.data(45_000, 10)
    mixed = data[data.groupby("id")["y"].transform("mean") == 0.5]
    ones, zeros = (mixed.index[mixed["y"] == value][::500] for value in (1, 0))
    with pytest.raises(EstimationError, match="No finite estimate exists for 'rare'"):
        example.fit(data.assign(rare=1.0 * (data.index == ones[0])), "y ~ x + rare", absorb=absorb)
    data["rare"] = 1.0 * data.index.isin([*ones[:4], zeros[5]])
    model = example.build(data, "y ~ x + rare", absorb=absorb)
    results = model.fit("profile")
    assert results.nobs > LARGE
    assert (np.abs(results.cov_params() @ model.score(results.params)) < 1e-3 * results.bse).all()


def test_threads_do_not_pile_up_in_a_thread(monkeypatch, use_threads):
    use_threads(4)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(thread_count).result() == 1


def with_one_huge_cluster(example):
    # The MNAR model's blocks of fixed size would outweigh fewer rows.
    scale = 1 + example.is_mnar
    data = example.data(9_000 * scale, 6)
    ids = np.maximum(data.index - 50_000 * scale, -1) // (3 if example.is_dynamic else 2)
    return example.build_simplest(data.assign(id=ids, period=data.index)), len(data)


def peak_of(work):
    tracemalloc.start()
    outcome, peak = work(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return outcome, peak


@pytest.mark.large
@for_models(
    lambda e: (
        e.model.__name__
        in ("PanelLogit", "PanelLogitMNAR", "StratWeibull", "DynamicPanelLogit", "PanelAR1")
    )
)
def test_one_huge_cluster_among_small_ones(example):
    # "mcmpl" does all that the first two do. The next test measures the slow integrated MNAR fit.
    elsewhere = {"profile", "mpl", *["integrated"] * example.is_mnar}
    methods = [method for method in example.methods if method not in elsewhere]
    model, n_rows = with_one_huge_cluster(example)

    converged, peak = peak_of(lambda: [model.fit(method, R=10).converged for method in methods])
    assert all(converged)
    assert peak < 2000 * n_rows


@pytest.mark.large
def test_the_block_that_each_thread_works_on_is_expected(monkeypatch, use_threads):
    use_threads(8)
    model, n_rows = with_one_huge_cluster(EXAMPLES["PanelLogitMNAR"])
    # Every step takes the same memory, and those on a subsample take less.
    monkeypatch.setattr(search, "_ROWS", 10**9)
    with pytest.warns(ConvergenceWarning):
        peak = peak_of(lambda: model.fit("integrated", maxiter=1))[1]
    layout = model._setup.layout
    assert 0.3 < peak / expected_bytes(layout.panel, layout.family, n_rows) < 1


@for_models(lambda e: not e.is_dropout and e.model is not PanelNormal, twins=False)
def test_singletons_leave_the_corrected_fit_alone(example):
    data = example.data()
    extra = example.data(10, 2 if example.is_dynamic else 1, seed=1).assign(event=1)
    extra["id"] += 100
    both = example.fit(
        pd.concat(
            [data, extra.assign(y=extra["y"] / 100 if example.kind == "time" else extra["y"])]
        )
    )
    assert (np.abs(both.params - example.fit(data).params) < 0.5 * both.bse).all()


@survival_models
def test_ties_and_extremes_of_censoring(example):
    data = example.data(150, 8)
    cutoff = data["y"].quantile(0.06)
    for frame, options in [
        (data.assign(y=np.ceil(data["y"])), {}),
        (data, {"status": None}),
        (
            data.assign(y=data["y"].clip(upper=cutoff), event=data["event"] * (data["y"] < cutoff)),
            {},
        ),
    ]:
        model = example.build(frame, **options)
        exact, simulated = model.fit("mpl"), model.fit("mcmpl", R=200)
        assert (np.abs(simulated.params - exact.params) < 0.2 * exact.bse).all()
    assert_same(example.fit(data, status=None), example.fit(data.assign(event=1)))


def test_progress_is_shown_on_request(capsys):
    EXAMPLES["StratWeibull"].build().fit()
    assert not capsys.readouterr().out
    EXAMPLES["StratWeibull"].build().fit(disp=True)
    shown = capsys.readouterr().out
    assert "iteration 1" in shown
    assert "simulating the bias" in shown


def test_a_long_fit_shows_a_bar(capsys, monkeypatch):
    model = EXAMPLES["PanelLogit"].build()
    expected = model.fit(progress=True)
    monkeypatch.setattr("panelmpl._engine.progress._DELAY", 0.0)
    model.fit()
    assert not capsys.readouterr().err
    assert model.fit(progress=True).params.equals(expected.params)
    assert "%|" in capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    model.fit(progress=False)
    assert not capsys.readouterr().err
    model.fit()
    assert "%|" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["DynamicPanelProbit", "PanelLogitDropout"])
def test_long_chains_can_be_cut_into_pieces(name, monkeypatch):
    example = EXAMPLES[name]
    expected = example.fit(example.data(40, 14))
    monkeypatch.setattr("panelmpl._engine.chains._PIECE", 3)
    assert_same(example.fit(example.data(40, 14)), expected, tolerance=1e-7)


def test_an_interruption_abandons_the_work_in_threads(monkeypatch, use_threads):
    use_threads(2)
    started, finished, clusters = threading.Event(), [], Clusters(np.array([2048]))

    def work(block):
        if block == 0:
            started.wait()
            raise KeyboardInterrupt
        for _ in Draws(10**9, 0).tiles(clusters):
            started.set()
        finished.append(block)

    with pytest.raises(KeyboardInterrupt):
        map_blocks(work, range(4))
    assert finished == []
