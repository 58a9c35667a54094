"""Data in any reasonable form give the result of the clean data."""

import io
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from statsmodels.tools.sm_exceptions import CollinearityWarning, ValueWarning

from panelmpl import PanelLogit, PanelLogitMNAR, StratWeibull, datasets
from tests.examples import (
    ONE_OF_EACH_KIND,
    TOENAIL_TERMS,
    allow_bias,
    assert_same,
    each_kind,
    each_reader,
    facts,
    for_models,
    mnar_models,
    survival_models,
    union_model,
)

pytestmark = allow_bias


@cache
def clean(example, formula="y ~ x + w"):
    return example.read(None, formula)


FRAMES = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "duplicated index": lambda d: d.set_axis(d["period"].to_numpy()).iloc[::-1],
    "text index": lambda d: d.set_axis([f"row {k}" for k in d.index]),
    "groups in a MultiIndex": lambda d: d.set_index(["id", "period"]),
    "text labels": lambda d: d.assign(id="c" + d["id"].astype(str)),
    "categories": lambda d: d.assign(id=pd.Categorical(d["id"], range(70, -5, -1))),
    "float labels": lambda d: d.assign(id=d["id"] / 7),
    "dates": lambda d: d.assign(id=pd.Timestamp("2020-01-01") + pd.to_timedelta(d["id"], "D")),
    "mixed labels": lambda d: d.assign(id=[k if k % 2 else f"c{k}" for k in d["id"]]),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object).assign(x=d["x"].map(Decimal)),
    "polars": lambda d: pl.DataFrame(d.to_dict("list"), nan_to_null=True),
    "dict": lambda d: d.to_dict("list"),
}


@each_reader
def test_kinds_of_frame(example):
    expected = clean(example)
    for name, change in FRAMES.items():
        data = change(example.data())
        before = data.copy() if isinstance(data, pd.DataFrame) else None
        results = example.read(data)
        assert_same(results, expected)
        fitted = results.fittedvalues
        by_x = expected.fittedvalues.set_axis(example.data()["x"])
        np.testing.assert_allclose(
            fitted, by_x.loc[[float(x) for x in data["x"]]], rtol=1e-4, atol=1e-5, err_msg=name
        )
        if before is not None:
            pd.testing.assert_frame_equal(data, before)
            assert fitted.index.equals(data.index)


def recode(zero, one, missing=None):
    return lambda values: pd.Series(
        [missing if pd.isna(v) else one if v else zero for v in values], dtype=object
    )


CODINGS = [
    (recode(False, True), "True"),
    (lambda v: recode(False, True)(v).astype("boolean"), "True"),
    (lambda v: v.astype("Int8"), "1"),
    (lambda v: v.astype("float32"), "1"),
    (lambda v: v.astype("category"), "1"),
    (lambda v: pd.Categorical(recode("no", "yes")(v), ["yes", "maybe", "no"]), "yes"),
    (recode(" no", "YES ", ""), "YES"),
    (recode("FALSE", "TRUE", pd.NA), "TRUE"),
    (lambda v: recode("0", "1", "  ")(v).astype("string"), "1"),
]


@for_models(lambda e: e.kind in ("binary", "time") and e.model.__name__ in ONE_OF_EACH_KIND)
def test_binary_codings(example):
    data, column = example.data(), "event" if example.kind == "time" else "y"
    for change, one in CODINGS:
        results = example.read(data.assign(**{column: change(data[column])}))
        assert_same(results, clean(example))
        is_told = example.kind == "time" or one not in ("1", "True")
        assert (
            f"{column} = {one}" in results.summary().extra_txt + facts(results).get("Event", "")
        ) == is_told


@for_models(lambda example: example.kind == "binary", twins=False)
def test_a_missing_response_stays_missing_inside_an_expression(example):
    data = example.data()
    data.loc[::11, "y"] = np.nan
    data["text"] = recode("b", "a", "")(data["y"])
    data["nullable"] = data["y"].astype("Int64")
    expected = example.read(data)
    for response in [
        "I(y > 0)",
        "I(text == 'a')",
        "I(nullable > 0)",
        "np.where(y > 0, 1, 0)",
        "text.isin(['a'])",
    ]:
        assert_same(example.read(data, f"{response} ~ x + w"), expected)


# Under dropout, a last visit with no subject or time would turn a completer into a leaver.
@for_models(lambda example: not (example.is_dropout or example.is_nominal), twins=False)
def test_one_mask_for_everything_missing(example):
    data = example.data(80).astype({"id": float, "period": float}).assign(shift=0.0)
    last = data.index[data["period"] == 5]
    columns = ["x", "id", "shift", *example.columns.values()]
    holes = last[data.loc[last, "y"].notna()][: len(columns)]
    broken = data.copy()
    for row, column in zip(holes, columns, strict=True):
        broken.loc[row, column] = np.nan
    broken = broken.reindex([*broken.index, 900, 901])
    wanted = ~(broken["id"] > 70)

    results = example.read(broken, offset="shift", subset=wanted)
    assert_same(results, example.read(data.drop(holes).query("id <= 70")))
    assert results.dropped["rows"].sum() + results.nobs == len(broken)
    assert list(results.dropped.loc[["outside subset", "missing id", "missing x"], "rows"]) == [
        54,
        3,
        1,
    ]
    assert results.fittedvalues[~wanted].isna().all(axis=None)
    assert_same(example.read(broken, offset="shift", subset=broken.index[wanted]), results)
    with pytest.raises(ValueError, match="missing id in 3 rows"):
        example.build(broken, missing="raise")


@for_models(lambda example: not example.is_mnar, twins=False)
def test_missing_covariates_inside_expressions(example):
    data = example.data()
    data.loc[17, "w"] = np.nan
    by_hand = data.assign(
        a=(data["w"].shift() > 0).astype(float).where(data["w"].shift().notna()),
        b=data["w"] - data["w"].mean(),
    )
    assert_same(
        example.read(data, "y ~ I(w.shift() > 0) + center(w)"), example.read(by_hand, "y ~ a + b")
    )
    flagged = data.assign(flag=(data["w"] > 0).astype("boolean").mask(data["w"].isna()))
    assert_same(example.read(flagged, "y ~ I(~flag)"), example.read(data, "y ~ I(w <= 0)"))
    assert "missing w.fillna(0)" not in example.read(data, "y ~ x + w.fillna(0)").dropped.index


@mnar_models
def test_dropping_a_missing_response_draws_a_warning(example):
    data = example.data()
    data.loc[data.index[data["y"].isna()][:3], "w"] = np.nan
    with pytest.warns(ValueWarning, match="3 rows.*missing w.*hides missingness"):
        example.build(data)


@each_kind
def test_the_intercept_makes_no_difference(example):
    for formula in ["y ~ 1 + arm + x", "y ~ 0 + arm + x", "y ~ arm + x - 1"]:
        assert_same(example.read(None, formula), clean(example, "y ~ arm + x"))


@each_kind
def test_absorbed_and_collinear_columns_are_left_out(example):
    for formula, message in [
        ("y ~ x + fixed + w", "'fixed': constant within"),
        ("y ~ x + w + I(x - w + fixed)", r"'I\(x - w \+ fixed\)': collinear"),
        ("y ~ C(x > 99) + x + w", r"'C\(x > 99\)': constant"),
    ]:
        with pytest.warns(CollinearityWarning, match=message):
            results = example.read(
                None, formula, **{"missing_formula": "0 + x + w"} if example.is_mnar else {}
            )
        assert_same(results, clean(example))
        assert "Left out" in results.summary().extra_txt


def test_absorbed_columns_in_the_shipped_data():
    with pytest.warns(CollinearityWarning, match="'exper': collinear"):
        assert_same(
            union_model("union ~ exper + C(year)").fit(), union_model("union ~ C(year)").fit()
        )
    model = PanelLogitMNAR.from_formula(
        "severe ~ month * treatment",
        datasets.load_toenail(),
        "patient",
        missing_formula="month + treatment",
    )
    assert model.exog_names[:2] + model.exog_names[-2:] == [
        "month",
        "month:treatment",
        "missing_treatment",
        "missing_severe",
    ]


@for_models(lambda example: example.kind not in ("real", "nominal"), twins=False)
def test_a_level_seen_only_in_dropped_clusters(example):
    data = example.data()
    data.loc[data["id"] == 0, "event" if example.kind == "time" else "y"] = 0
    expected = example.read(data, "y ~ arm + x")
    data.loc[data["id"] == 0, "arm"] = "A first level"
    with pytest.warns(CollinearityWarning, match="level 'A first level' of 'arm'"):
        results = example.read(data, "y ~ arm + x")
    assert_same(results, expected)
    np.testing.assert_allclose(results.predict(data), expected.predict())


@each_kind
def test_extreme_scales(example):
    expected = example.fit()
    results = example.fit(None, "y ~ I(x * 1e8) + I(w * 1e-8)")
    scale = [1e8, 1e-8] * (1 + example.is_mnar) + [1] * 9
    np.testing.assert_allclose(
        results.params * scale[: len(results.params)], expected.params, atol=1e-5
    )
    np.testing.assert_allclose(results.tvalues, expected.tvalues, atol=1e-4)
    options = {"missing_formula": "0 + x + w"} if example.is_mnar else {}
    shifted = example.fit(None, "y ~ I(20000 + 10 * x) + w", **options)
    np.testing.assert_allclose(shifted.tvalues, expected.tvalues, atol=1e-4)


def test_a_missingness_covariate_far_from_zero():
    data = datasets.load_toenail().assign(stamp=lambda d: 1.7e9 + 100 * d["month"])
    near, far = (
        PanelLogitMNAR.from_formula("severe ~ month", data, "patient", missing_formula=f).fit(
            "conditional"
        )
        for f in ("month", "stamp")
    )
    np.testing.assert_allclose(far.tvalues.iloc[[0, 2, 3]], near.tvalues.iloc[[0, 2, 3]], rtol=1e-5)


@survival_models
@pytest.mark.parametrize("unit", [3.15e7, 1 / 365])
def test_the_time_unit(example, unit):
    data = example.data()
    assert_same(example.fit(data.assign(y=data["y"] * unit)), clean(example))


@each_kind
def test_awkward_column_names(example):
    data = example.data().rename(
        columns={"x": "âge moyen", "w": "C", "y": "le résultat", "id": "n° patient"}
    )
    assert_same(
        example.read(data, "Q('le résultat') ~ Q('âge moyen') + C", groups="n° patient"),
        clean(example),
    )


@each_kind
def test_values_in_place_of_names(example):
    data, shuffled = example.data(), example.data().sample(frac=1, random_state=1)
    outside = data["w"].to_numpy()
    options = {role: shuffled[name] for role, name in example.options.items()}
    options |= {"missing_formula": "0 + x + outside"} if example.is_mnar else {}
    model = example.model.from_formula("y ~ x + outside", data, shuffled["id"], **options)
    assert_same(model.fit(clean(example).method, cov_type="nonrobust"), clean(example))
    assert len(outside) == len(data)


@each_kind
def test_labels_that_nearly_match_are_refused(example):
    data = example.data().assign(id=lambda d: "site " + d["id"].astype(str))
    data.loc[data["id"] == "site 0", "id"] = "Site 1 "
    with pytest.raises(ValueError, match="'Site 1 ' and 'site 1'"):
        example.build(data)


SHIPPED = {
    "toenail": lambda d: PanelLogitMNAR.from_formula(
        f"severe ~ {TOENAIL_TERMS}", d, "patient", missing_formula=TOENAIL_TERMS
    ),
    "hiv_mac": lambda d: StratWeibull.from_formula("time ~ treatment", d, "center", status="death"),
    "union": lambda d: PanelLogit.from_formula("union ~ married + lwage + hours", d, "person"),
}
LOCALES = [
    ({"sep": ";", "decimal": ",", "encoding": "cp1252"}, {}),
    ({"sep": "\t", "encoding": "utf-16"}, {"lineterminator": "\r\n"}),
    ({"encoding": "utf-8-sig"}, {"quoting": 1}),
    ({}, {"na_rep": "NA", "float_format": "%.8E"}),
]


@pytest.mark.parametrize("name", SHIPPED)
def test_files_from_spreadsheets_and_other_locales(name):
    data, build = getattr(datasets, f"load_{name}")(), SHIPPED[name]
    method = "mpl" if name == "hiv_mac" else "profile"
    expected = build(data).fit(method)
    binary = {"toenail": "severe", "hiv_mac": "death", "union": "union"}[name]
    for (options, writing), words in zip(
        LOCALES, [None, ("FALSE", "TRUE"), ("No", "Yes"), None], strict=True
    ):
        file, written = io.BytesIO(), data.reindex(range(len(data) + 3))
        written = written.assign(**{binary: recode(*words)(written[binary])}) if words else written
        written.to_csv(file, index=False, **options, **writing)
        assert_same(
            build(pd.read_csv(io.BytesIO(file.getvalue()), **options)).fit(method), expected
        )

    german = data.astype(dict.fromkeys(data.select_dtypes("number"), float)).to_csv(
        sep=";", decimal=",", index=False
    )
    with pytest.raises(ValueError, match=r"decimal=|must be binary"):
        build(pd.read_csv(io.StringIO(german), sep=";"))
    with pytest.raises(ValueError, match="right separator"):
        build(pd.read_csv(io.StringIO(data.to_csv(sep=";", index=False))))
