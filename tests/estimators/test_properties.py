"""Seeded properties that hold for any panel."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from panelmpl import EstimationError
from tests.examples import (
    allow_bias,
    assert_same,
    built_in_models,
    each_kind,
    for_models,
)

pytestmark = [pytest.mark.slow, allow_bias]
seeds = st.integers(0, 10**6)


def seeded(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


def quiet_fit(example, *args):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The missingness model")
        return example.fit(*args)


@each_kind
@seeded(4)
@given(seed=seeds)
def test_row_order_and_labels_do_not_matter(example, seed):
    data, rng = example.data(seed=seed), np.random.default_rng(seed)
    relabelled = data.assign(id=rng.permutation(60)[data["id"]]).sample(frac=1, random_state=rng)
    assert_same(quiet_fit(example, relabelled), quiet_fit(example, data))


@for_models(lambda e: not e.is_own, twins=False)
@seeded(2)
@given(seed=seeds, power=st.floats(-6, 6), sign=st.sampled_from([-1, 1]))
def test_rescaling_changes_one_coefficient(example, seed, power, sign):
    data, factor = example.data(seed=seed), sign * 10**power
    time_unit = 10**-power if example.kind == "time" else 1
    plain, scaled = (
        quiet_fit(example, data),
        quiet_fit(example, data.assign(x=data["x"] * factor, y=data["y"] * time_unit)),
    )
    np.testing.assert_allclose(
        scaled.params * np.where(plain.params.index.str.endswith("x"), factor, 1),
        plain.params,
        atol=1e-5,
    )
    np.testing.assert_allclose(scaled.pvalues, plain.pvalues, atol=1e-5)
    if not example.is_cox:
        expected = plain.group_effects + np.log(time_unit) * example.is_accelerated
        np.testing.assert_allclose(scaled.group_effects, expected, atol=1e-4)


@for_models(lambda example: not (example.is_mnar or example.is_cox), twins=False)
@seeded(2)
@given(seed=seeds, size=st.floats(0, 1e4))
def test_a_constant_per_cluster_moves_only_the_intercepts(example, seed, size):
    data, constants = example.data(seed=seed), size * np.random.default_rng(seed).normal(size=60)
    plain, moved = example.fit(data), example.fit(data.assign(x=data["x"] + constants[data["id"]]))
    assert_same(moved, plain)
    if not example.is_nominal:
        shifted = moved.group_effects + constants * moved.params["x"]
        np.testing.assert_allclose(shifted, plain.group_effects, atol=1e-4)


@st.composite
def small_panels(draw, kind):
    ids = np.repeat(
        *zip(*enumerate(draw(st.lists(st.integers(1, 7), min_size=1, max_size=8))), strict=True)
    )
    rng, count = np.random.default_rng(draw(seeds)), len(ids)
    covariates = [
        rng.normal(size=count),
        rng.integers(0, 2, count),
        rng.standard_cauchy(count),
        np.ones(count),
    ]
    responses = {
        "binary": rng.choice([0, 1, np.nan], count, p=[0.4, 0.4, 0.2]),
        "time": draw(st.sampled_from([rng.integers(1, 4, count), np.exp(rng.normal(0, 4, count))])),
        "count": rng.poisson(np.exp(rng.normal(0, draw(st.sampled_from([0.1, 1, 5])), count))),
        "ordered": rng.integers(0, draw(st.integers(1, 5)), count),
        "real": rng.normal(size=count).round(draw(st.integers(0, 2))),
    }
    responses |= {"limited": responses["real"].clip(0), "nominal": responses["ordered"]}
    x, w = (covariates[draw(st.integers(0, 3))] for _ in range(2))
    event = rng.random(count) < draw(st.sampled_from([0.3, 0.7, 1.0]))
    return pd.DataFrame(
        {
            "id": ids,
            "period": np.arange(count),
            "x": x,
            "w": w,
            "y": responses[kind],
            "event": event,
        }
    )


@built_in_models
@seeded(10)
@given(data=st.data())
def test_any_small_panel_gives_a_sound_fit_or_our_own_message(example, data):
    frame, method = (
        data.draw(small_panels(example.kind)),
        data.draw(st.sampled_from(example.methods)),
    )
    options = (
        {"missing_formula": data.draw(st.sampled_from([None, "x", "0"]))} if example.is_mnar else {}
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            results = example.build(frame, **options).fit(method, R=30, cov_type="nonrobust")
            text = str(results.summary())
        except ValueError as error:
            ours = (
                "No rows",
                "No cluster",
                "'period' takes",
                "'x' is needed",
                "'w' is needed",
                "There are too few events",
            )
            assert isinstance(error, EstimationError) or str(error).startswith(ours)
            results = None
    assert all(w.category.__module__.startswith("statsmodels") for w in caught), [
        str(w) for w in caught
    ]
    if results is not None and results.converged:
        sound = np.isfinite(results.params) & (results.bse > 0) & np.isfinite(results.bse)
        for name in results.params.index[~sound]:
            assert name.startswith(("missing_", "dropout_", "alpha"))
            assert results.at_boundary or "no finite estimate" in text
    elif results is not None:
        assert any("did not converge" in str(w.message) for w in caught)
