"""Labels, dates and numbers as other programs store them."""

from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from statsmodels.tools.sm_exceptions import CollinearityWarning

from panelmpl import EstimationError, PanelLogit, complete_panel
from tests.examples import (
    EXAMPLES,
    ONE_OF_EACH_KIND,
    allow_bias,
    assert_same,
    dynamic_models,
    each_kind,
    each_reader,
    for_models,
    survival_models,
)

pytestmark = allow_bias
LOGIT = EXAMPLES["PanelLogit"]
BIG = 10**17


@each_reader
def test_large_labels_with_one_missing(example):
    data = example.data()
    ids, rest = [None] + [BIG + k for k in data["id"][1:]], data.drop(columns="id")
    expected = example.read(data[1:])
    for frame in [
        rest.assign(id=pd.array(ids, "Int64")),
        rest.assign(id=pd.array([k and k + 2**63 for k in ids], "UInt64")),
        rest.assign(id=pd.array(ids, "int64[pyarrow]")),
        rest.assign(id=[k and Decimal(k) for k in ids]),
        pl.DataFrame(rest.to_dict("list") | {"id": ids}, nan_to_null=True),
        pa.table(rest.to_dict("list") | {"id": ids}),
        rest.to_dict("list") | {"id": ids},
    ]:
        results = example.read(frame)
        assert_same(results, expected)
        np.testing.assert_allclose(results.predict(frame)[2:], expected.predict()[1:], rtol=1e-4)
    for values in (ids, pl.Series(ids), pa.array(ids)):
        results = example.read(data, groups=values)
        assert list(results.group_effects.index) == [BIG + k for k in range(60)]


@pytest.mark.parametrize(
    ("first", "kind"), [(BIG, "float64"), (10**8, "float32"), (10**8, "Float32")]
)
def test_float_labels_past_their_exact_range(first, kind):
    data = LOGIT.data()
    with pytest.raises(ValueError, match="labels may have merged"):
        LOGIT.build(data.assign(id=(first + data["id"]).astype(float).astype(kind)))


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("007", "7", "how they are stored"),
        ("\u00e9", "e\u0301", "how they are stored"),
        (0.3, 0.1 * 3, "how they are stored"),
        ("nan", "nan", "taken as one cluster"),
    ],
)
def test_labels_that_are_not_what_they_seem(first, second, message):
    data = LOGIT.data()
    ids = [first] * 3 + [second] * 3 + [type(first)(100 + k) for k in data["id"][6:]]
    with pytest.raises(ValueError, match=message):
        LOGIT.build(data.assign(id=ids))


def test_complete_panel_keeps_large_labels():
    rows = {"site": 1, "id": [BIG, BIG, BIG + 1], "visit": [1, 2, 1], "code": [BIG + 1, BIG + 3, 5]}
    completed = complete_panel(rows, ["site", "id"], "visit")
    assert list(completed["id"]) == [BIG, BIG, BIG + 1, BIG + 1]
    assert list(completed["code"][:3]) == rows["code"]


@each_reader
def test_several_columns_as_groups(example):
    data = example.data().assign(house=lambda d: d["id"] // 4, person=lambda d: d["id"] % 4)
    data.loc[0, "person"] = np.nan
    expected, names = example.read(data.drop(0)), ["house", "person"]
    indexed = data.set_index(names)
    for frame, groups in [
        (data, names),
        (indexed, names),
        (indexed, indexed.index),
        (data, data[names]),
    ]:
        results = example.read(frame, groups=groups)
        assert_same(results, expected)
        assert results.group_effects.index.names == names
        predicted = results.predict(frame, groups=None if groups is names else groups)
        np.testing.assert_allclose(predicted[2:], expected.predict()[1:], rtol=1e-4)
    assert "missing ('house', 'person')" in results.summary().extra_txt


def test_sandwich_errors_over_three_groupings_are_refused():
    with pytest.raises(ValueError, match="one column name"):
        LOGIT.build().fit(cov_type="cluster", cov_kwds={"groups": ["fixed", "id", "arm"]})


@each_kind
def test_a_series_beside_arrays_goes_by_position(example):
    data = example.data().sort_values("x")
    own = {role: data[name] for role, name in example.options.items()}
    exog, robust = (
        data[["x"]].to_numpy(),
        {"cov_type": "cluster", "cov_kwds": {"groups": data["fixed"]}},
    )
    expected = example.build(data, "y ~ x", offset="w").fit("profile", **robust)
    model = example.model(data["y"].to_numpy(), exog, data["id"], offset=data["w"], **own)
    results = model.fit("profile", **robust)
    assert_same(results, expected)
    from_dict = example.build(data.to_dict("list"), "y ~ x", data["id"], offset=data["w"], **own)
    assert_same(from_dict.fit("profile", **robust), expected)
    if not example.is_dynamic:
        predicted = results.predict(exog, groups=data["id"], offset=data["w"])
        np.testing.assert_allclose(predicted, expected.predict(), rtol=1e-5)


def test_masked_arrays_keep_their_mask():
    data = LOGIT.data()
    hidden = np.ma.masked_array(data["x"], data.index % 9 == 0)
    expected = LOGIT.fit(data[data.index % 9 > 0], "y ~ x", offset="x")
    for exog, offset in [(hidden, data["x"]), (data["x"], hidden)]:
        assert_same(
            PanelLogit(data["y"], exog, data["id"], offset=offset).fit("mpl", cov_type="nonrobust"),
            expected,
        )


@each_reader
def test_the_order_of_categories(example):
    data, order = example.data(), ["c", "a", "b"]
    ordered = pd.Categorical(data["arm"], order, ordered=True)
    expected = example.read(data.assign(arm=ordered), "y ~ x + C(arm, Poly)")
    arrow = pd.arrays.ArrowExtensionArray(pa.array(ordered))
    polars = pl.DataFrame(data.to_dict("list"), nan_to_null=True).cast({"arm": pl.Enum(order)})
    for frame in (data.assign(arm=arrow), polars):
        assert_same(example.read(frame, "y ~ x + C(arm, Poly)"), expected)


@dynamic_models
def test_periods_as_an_enum_or_across_a_change_of_clocks(example):
    data, waves = example.data(), list("zyxwvu")
    expected, period = example.read(data), data["period"].to_numpy()
    enum = pl.Series([waves[t] for t in period], dtype=pl.Enum(waves))
    assert_same(example.read(data, time=enum), expected)
    for start, step in [("2021-03-28 00:00", "h"), ("2021-10-31 00:00", "h"), ("2021-10-29", "D")]:
        times = pd.date_range(start, periods=6, freq=step, tz="Europe/Paris")[period]
        with_offsets = [pd.Timestamp(time.isoformat()).to_pydatetime() for time in times]
        for given in (times, pl.Series(times), pd.Series(with_offsets, dtype=object)):
            assert_same(example.read(data, time=given), expected)


@each_kind
def test_zeros_and_blanks_from_sas(example):
    data = example.data().assign(dose=lambda d: d["w"].clip(lower=0))
    sas = data.astype(dict.fromkeys(data.select_dtypes("number"), float)).replace(0.0, 16.0**-65)
    arm = data["arm"].drop(data["y"].first_valid_index())
    sas["arm"] = arm.str.encode("ascii").reindex(data.index, fill_value=b"")
    formula = "y ~ x + I(dose > 0) + arm"
    assert_same(example.read(sas, formula), example.read(data.assign(arm=arm), formula))


@survival_models
@pytest.mark.parametrize("zero", [0.0, 16.0**-65])
def test_a_time_of_zero(example, zero):
    data = example.data()
    censored, failed = (data.index[data["event"] == event][:5] for event in (0, 1))
    results = example.fit(data.assign(y=data["y"].mask(data.index.isin(censored), zero)))
    assert_same(results, example.fit(data.drop(censored)))
    assert results.dropped.loc["censored at time 0", "rows"] == 5
    assert (results.resid_martingale[censored] == 0).all()
    with pytest.raises(ValueError, match=r"must be positive.*5 rows"):
        example.build(data.assign(y=data["y"].mask(data.index.isin(failed), zero)))


@each_kind
def test_the_missing_values_of_stata(example, tmp_path):
    data = example.data()
    data.loc[data.index[data["y"].notna()][::17], "x"] = np.nan
    data.to_stata(tmp_path / "data.dta", write_index=False)
    read = pd.read_stata(tmp_path / "data.dta", convert_missing=True)
    assert_same(example.read(read), example.read(data))


@for_models(lambda e: not e.is_mnar and e.model.__name__ in ONE_OF_EACH_KIND)
def test_rounding_noise_is_no_variation(example):
    data = example.data()
    age = (np.random.default_rng(0).uniform(20, 60, 60)[data["id"]] + data["period"]).astype("f4")
    data = data.assign(age=age, at_entry=age.astype(float) - data["period"])
    for formula, same_as, why in [
        ("x + I(age - period)", "x", "constant within"),
        ("x + at_entry", "x", "constant within"),
        ("x + I(1980 + period - age)", "x", "constant within"),
        ("x + age + period", "x + age", "'period': collinear"),
    ]:
        with pytest.warns(CollinearityWarning, match=why):
            assert_same(example.read(data, f"y ~ {formula}"), example.read(data, f"y ~ {same_as}"))


def test_shares_rounded_to_six_decimals_are_collinear():
    data = LOGIT.data()
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], len(data)).round(6)
    with pytest.warns(CollinearityWarning, match="'c': collinear"):
        LOGIT.build(data.assign(**dict(zip("abc", shares.T, strict=True))), "y ~ a + b + c")


@for_models(lambda example: example.model.__name__ in ONE_OF_EACH_KIND and not example.is_mnar)
@pytest.mark.parametrize("kind", ["int16", "float32", "float64"])
def test_a_cubic_in_calendar_years(example, kind):
    data = example.data(60, 8).assign(year=lambda d: (2000 + d["period"]).astype(kind))
    far, near = (
        example.fit(data, f"y ~ x + {t} + I({t}**2) + I({t}**3)") for t in ("year", "period")
    )
    np.testing.assert_allclose(far.tvalues.iloc[[0, 3]], near.tvalues.iloc[[0, 3]], atol=1e-4)
    one, other = (fit.get_prediction().summary_frame() for fit in (far, near))
    np.testing.assert_allclose(one["predicted"], other["predicted"], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(one["se"], other["se"], rtol=2e-3)


def test_text_with_hundreds_of_values():
    data = LOGIT.data(120)
    trailing = [f"{abs(x):.2f}-" if x < 0 else f"{x:.2f}" for x in data["x"] - 0.5]
    with pytest.raises(ValueError, match=r"'x' looks numeric but holds text, such as '.*-'"):
        LOGIT.build(data.assign(x=trailing), "y ~ x")
    coded = data.assign(x=[f"code {x:.1f}" for x in data["x"]])
    with pytest.warns(CollinearityWarning), pytest.raises(EstimationError, match="No finite"):
        LOGIT.build(coded, "y ~ x").fit("conditional")


def test_a_rare_code_is_not_offered_as_the_outcome():
    data = LOGIT.data()
    for values, one in [(data["y"], "1"), (data["y"] + 1, "2")]:
        with pytest.raises(ValueError, match=rf"If 9.0 stands for a missing.*I\(y == {one}"):
            LOGIT.build(data.assign(y=values.mask(data.index < 4, 9)))


@pytest.mark.parametrize("kind", [object, "category", "S5"])
@pytest.mark.parametrize("status", ["I(outcome != 'ALIVE')", "outcome.isin(DEAD)"])
def test_bytes_matched_with_text_are_refused(kind, status):
    weibull = EXAMPLES["StratWeibull"]
    data = weibull.data()
    data["outcome"] = data["event"].map({0: b"ALIVE", 1: b"DEAD"}).astype(kind)
    scope = patsy.EvalEnvironment([{"DEAD": ["DEAD"]}])
    build = partial(weibull.model.from_formula, "y ~ x", data, "id", eval_env=scope)
    with pytest.raises(ValueError, match="encoding="):
        build(status=status)
    assert_same(build(status="I(outcome != b'ALIVE')").fit(), build(status="event").fit())


@for_models(lambda example: example.name in ("StratWeibull", "StratCox"))
@pytest.mark.parametrize("name", ["CNSR", "os_cnsr", "is_censored", "Censor"])
def test_a_status_named_for_censoring_is_refused(example, name):
    data = example.data().assign(**{name: lambda d: 1 - d["event"]})
    for status in (name, data[name], f"I({name})"):
        with pytest.raises(ValueError, match=rf"I\({name} == 0\).*I\({name} == 1\)"):
            example.build(data, status=status)
    for status in (f"I({name} == 0)", 1 - data[name]):
        assert_same(example.fit(data, status=status), example.fit(data))


@pytest.mark.parametrize("kind", [object, "category"])
def test_a_count_with_a_labelled_value(kind, tmp_path):
    data = LOGIT.data().assign(children=lambda d: (d.index % 7 - 3).map(lambda k: max(k, 0)))
    data.to_stata(tmp_path / "a.dta", value_labels={"children": {0: "none"}})
    read = pd.read_stata(tmp_path / "a.dta").astype({"children": kind})
    with pytest.raises(ValueError, match="looks numeric but holds text, such as 'none'"):
        LOGIT.build(read, "y ~ children")
    assert len(LOGIT.build(read, "y ~ C(children)").exog_names) == 3


def test_labels_that_nearly_match_may_be_cleaned_or_listed():
    data = LOGIT.data().assign(gene=lambda d: d["arm"].map({"a": "AA", "b": "Aa", "c": "bb"}))
    with pytest.raises(ValueError, match="levels="):
        LOGIT.build(data, "y ~ gene")
    assert len(LOGIT.build(data, "y ~ C(gene, levels=['AA', 'Aa', 'bb'])").exog_names) == 2
    assert len(LOGIT.build(data, "y ~ gene.str.lower()").exog_names) == 1


def test_polars_columns_that_no_model_reads():
    data = LOGIT.data()
    frame = pl.DataFrame(data.to_dict("list")).with_columns(
        record=pl.struct("x", "w"), pair=pl.concat_list("x", "w").list.to_array(2)
    )
    if hasattr(pl, "Int128"):
        frame = frame.with_columns(pl.col("id").cast(pl.Int128))
    assert_same(LOGIT.fit(frame), LOGIT.fit(data))
