import io
import os
import pickle
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

from panelmpl import PanelPoisson, PanelResults
from tests.examples import EXAMPLES, PanelNormal, allow_bias

pytestmark = allow_bias
POISSON = EXAMPLES["PanelPoisson"]
MARKER = 123456.789


def less_the_mean(values, frame):
    return values - frame["x"].mean()


def marked(rows):
    """Return data whose last row, which is not fitted, has a marker in every column."""
    frame = POISSON.data(rows // 6).assign(name="confidential", unused=MARKER)
    frame.loc[len(frame) - 1, ["x", "w", "y", "fixed", "arm"]] = [*[MARKER] * 4, "confidential"]
    return frame


def without_data(results):
    results.save(file := io.BytesIO(), remove_data=True)
    contents = file.getvalue()
    for marker in (
        b"confidential",
        np.float64(MARKER).tobytes(),
        np.array(MARKER, ">f8").tobytes(),
        b"123456",
    ):
        assert marker not in contents
    return PanelResults.load(io.BytesIO(contents))


@pytest.mark.parametrize("rows", [36, 360])
@pytest.mark.parametrize(
    ("term", "predicts"),
    [
        ("I(x - df.x.median())", True),
        ("I(x - np.median(array[:, 0]))", True),
        ("I(x - np.median(columns['x']))", True),
        ("I(x - holder.df.x.median())", True),
        ("I(x - polars['x'].median())", True),
        ("I(x - records[0]['x'])", True),
        ("lag(x - df.x.median())", True),
        ("np.digitize(x, cuts)", True),
        ("stats.norm.cdf(x) + np.where(w > 0, 1, 0)", True),
        ("less_the_mean(x, df)", False),
        ("centred(x)", False),
        ("I(x * id.map(df.w))", False),
        ("x.apply(lambda v: v - holder.df.x[0])", False),
    ],
)
def test_no_row_from_the_callers_scope_is_saved(term, predicts, rows):
    df = marked(rows)
    array, records, cuts = df[["x", "unused"]].to_numpy(), df.to_dict("records"), np.zeros(1)  # noqa: F841
    columns, polars = df.to_dict("list"), pl.DataFrame(df.to_dict("list"))  # noqa: F841
    holder, centred = SimpleNamespace(df=df), partial(less_the_mean, frame=df)  # noqa: F841
    part, options = df[:-6], {"time": "period", "offset": "I(0 * w * df.w.median())"}
    formula = f"y ~ {term}" + " + x" * ("lag" in term)
    results = PanelPoisson.from_formula(formula, part, "id", **options).fit("mpl")
    loaded = without_data(results)
    assert stats.norm
    if predicts:
        np.testing.assert_allclose(loaded.predict(part), results.predict())
    else:
        with pytest.raises(ValueError, match="could not be kept"):
            loaded.predict(part)
        np.testing.assert_allclose(results.predict(part), results.predict())


def test_no_frame_that_was_stored_on_the_model_is_saved():
    df = marked(360)
    model = PanelNormal.from_formula("y ~ x", df[:-6], "id")
    model.source, model.ids, model.label = df, df["unused"].to_numpy()[:-6], "kept"
    assert without_data(model.fit("profile")).model.label == "kept"


def test_a_full_disk_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def refuse(_):
        raise OSError("No space left on device")

    path, link = tmp_path / "fit.pickle", tmp_path / "link"
    POISSON.fit().save(path)
    path.chmod(0o600)
    link.symlink_to(path)
    POISSON.fit(None, "y ~ x").save(link)
    contents = path.read_bytes()
    assert (link.is_symlink(), path.stat().st_mode & 0o777) == (True, 0o600)
    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(OSError, match="No space"):
        POISSON.fit().save(path)
    assert path.read_bytes() == contents
    assert len(PanelResults.load(path).params) == 1
    assert sorted(tmp_path.iterdir()) == [path, link]


@pytest.mark.parametrize("kept", ["all", "no rows", "no units", "neither"])
def test_dates_of_another_resolution_predict_alike(kept):
    data = POISSON.data()
    data["day"] = (pd.Timestamp("2020") + pd.to_timedelta(data["period"], "D")).dt.as_unit("ns")
    results = POISSON.fit(data, "y ~ I(day.astype('int64') / 1e15)")
    loaded, coarser = (
        pickle.loads(pickle.dumps(results)),
        data.assign(day=data["day"].dt.as_unit("us")),
    )
    if kept in ("no units", "neither"):  # As in the earlier formats.
        for factor in loaded._analysis.description.specification.factors.values():
            factor.expression.units.clear()
    if kept in ("no rows", "neither"):
        loaded.remove_data()
    if kept == "neither":
        with pytest.raises(ValueError, match="resolution of its dates"):
            loaded.predict(coarser)
    else:
        np.testing.assert_allclose(loaded.predict(coarser), results.predict())


def test_errors_by_row_keep_nothing_of_a_single_row(tmp_path):
    normal = EXAMPLES["PanelNormal"]
    results = normal.build(normal.data(3, 12), "y ~ x + w").fit()
    assert np.isfinite(results.df_inference).any()
    results.save(tmp_path / "fit", remove_data=True)
    loaded = type(results).load(tmp_path / "fit")
    assert [len(own.own) + len(own.left) for own in loaded._analysis.fit.leverages] == [0]
    assert str(loaded.summary()) == str(results.summary())
    assert loaded.t_test("x = w").pvalue == pytest.approx(results.t_test("x = w").pvalue, abs=0.01)
