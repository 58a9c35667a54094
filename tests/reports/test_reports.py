"""Summaries, figures, and other packages' tables."""

from html.parser import HTMLParser

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col
from statsmodels.iolib.table import SimpleTable

from panelmpl import PanelLogit, datasets
from tests.examples import (
    EXAMPLES,
    allow_bias,
    allow_far_gamma2,
    each_family,
    hiv_model,
    toenail_model,
    union_model,
)

pytestmark = allow_bias


@pytest.fixture(scope="module")
def fits():
    return [
        toenail_model().fit("mcmpl"),
        toenail_model(PanelLogit).fit("mpl"),
        hiv_model().fit(),
    ]


def test_the_summary_has_what_a_report_needs(fits):
    text = " ".join(str(fits[0].summary()).split())
    for part in [
        "mcmpl, R=500",
        "Rows used: 805",
        "Rows dropped: 1253",
        "Clusters used: 115",
        "Clusters dropped: 179",
        "Responses missing: 7.3%",
    ]:
        assert part in text
    assert (
        text.index("Response model")
        < text.index("month:treatment")
        < text.index("Missingness model")
        < text.index("missing_month")
    )
    assert "Censored: 73.9%" in " ".join(str(fits[2].summary()).split())
    assert fits[0].dropped.to_dict("index") == {
        "response always 0": {"rows": 163 * 7, "clusters": 163},
        "response always 1": {"rows": 16 * 7, "clusters": 16},
    }


@each_family
def test_every_form_shows_the_estimates(example):
    results = example.fit()
    shown = f"{results.params.iloc[0]:.4f}"
    for summary in (results.summary(), results.summary2()):
        assert all(
            shown in form for form in (summary.as_text(), summary._repr_html_(), summary.as_latex())
        )
    assert shown in results.summary().as_csv()
    assert f"{results.params.iloc[0]:.6f}" in str(results.summary2(float_format="%.6f"))
    pd.testing.assert_series_equal(
        results.summary2().tables[1]["Coef."], results.params, check_names=False
    )


def test_small_numbers_are_not_shown_as_zero():
    results = union_model("union ~ I(hours * 1e6)").fit("mpl")
    assert f"{results.params.iloc[0]:.2e}" in str(results.summary())


def test_labels_stay_text():
    data = datasets.load_union().assign(
        band=lambda d: np.where(d["hours"] > 2000, "<b>50% & up_1</b>", "#0")
    )
    results = PanelLogit.from_formula("union ~ band", data, "person").fit("mpl")
    for summary in (results.summary(), results.summary2(), results.get_margeff().summary()):
        cells = []
        parser = HTMLParser()
        parser.handle_data = cells.append
        parser.feed(summary.as_html())
        assert "band[T.<b>50% & up_1</b>]" in cells
        assert r"\textless{}b\textgreater{}50\% \& up\_1" in summary.as_latex()


def test_summary_col(fits):
    table = summary_col(
        fits, info_dict={"N": lambda results: str(results.nobs)}, include_r2=False
    ).tables[0]
    assert table.loc["month"].iloc[1] == f"{fits[1].params['month']:.4f}"
    assert list(table.loc["N"]) == ["805", "767", "63"]


def test_stargazer(fits):
    for text in (Stargazer(fits).render_html(), Stargazer(fits).render_latex()):
        assert f"{fits[2].params['treatment']:.3f}" in text
        assert f"({fits[0].bse['month']:.3f})" in text


def test_maketables(fits):
    text = maketables.ETable(fits).df.to_string()
    assert f"{fits[2].params['treatment']:.3f}" in text
    assert "805" in text


@pytest.mark.slow
def test_plot_profile():
    model = hiv_model()
    results, (figure, axes) = model.fit(), plt.subplots(1, 2)
    assert (
        results.plot_profile(["shape", "treatment"], compare=model.fit("profile"), ax=axes)
        is figure
    )
    np.testing.assert_allclose(axes[0].lines[1].get_xydata(), results.profile("shape"))
    ends = [segment[0, 0] for segment in axes[1].collections[1].get_segments()]
    assert ends == pytest.approx([-2.310, -0.111], abs=1e-3)
    assert len(results.plot_profile("shape", compare="profile").axes[0].lines) == 3


def test_plot_survival():
    results = hiv_model().fit()
    first, second = results.plot_survival(times=[0, 200]).axes[0].lines
    assert second.get_label() == "treatment = 1"
    by_arm = results.plot_survival(by="treatment", times=[0, 200]).axes[0].lines
    expected = [line.get_ydata()[1] for line in by_arm[::2]]
    assert [first.get_ydata()[1], second.get_ydata()[1]] == pytest.approx(list(expected))
    new, (figure, ax) = pd.DataFrame({"center": "F", "treatment": [0, 1]}), plt.subplots()
    assert results.plot_survival(new, times=[0, 200], ax=ax) is figure
    assert ax.lines[1].get_ydata()[1] == pytest.approx(
        results.predict(new, "survival", times=200)[1]
    )


@allow_far_gamma2
def test_plot_sensitivity(fits):
    table = fits[0].sensitivity([-np.inf, 0, 1, np.inf])
    ax = table.plot("month").axes[0]
    np.testing.assert_allclose(
        ax.lines[1].get_ydata().astype(float), table.query("term == 'month'")["estimate"]
    )
    assert {"-∞", "∞"} <= {label.get_text() for label in ax.get_xticklabels()}


def test_edits_of_a_summary_show(fits):
    summary = fits[2].summary()
    summary.tables[1][1][0].data = "Arm 2"
    summary.tables[0].title = "Table 3"
    del summary.tables[1][2]
    summary.tables.append(SimpleTable([["F", 7]], ["centre", "deaths"]))
    for form in (str(summary), summary.as_html(), summary.as_latex()):
        assert all(part in form for part in ("Arm 2", "Table 3", "deaths"))
        assert "shape" not in form
    summary.tables.pop(0)
    assert "Rows used" not in str(summary)

    frames = fits[2].summary2()
    frames.add_dict({"Data cut": "June"})
    frames.add_df(pd.DataFrame({"deaths": [1.25]}, ["F"]))
    frames.tables[1] = frames.tables[1].drop(columns="z").rename({"treatment": "Arm 2"})
    for form in (str(frames), frames.as_html(), frames.as_latex()):
        assert all(part in form for part in ("Data cut", "June", "Arm 2", "1.2500", "Rows used"))


def test_labels_with_dollars_are_not_mathematics():
    def labelled(name):
        data = EXAMPLES[name].data(40, 4)
        bands = np.array(["$10k-$20k", "$5 (10%) to $10"])
        return data.assign(band=bands[data["id"] % 2], own=bands[(data["w"] > 0) * 1])

    survival = EXAMPLES["StratWeibull"].fit(labelled("StratWeibull"), "y ~ own")
    trial = (
        EXAMPLES["PanelLogitDropout"]
        .build(labelled("PanelLogitDropout"), "y ~ x", missing_formula="band")
        .fit()
    )
    for figure in (
        survival.plot_profile(survival.params.index[0]),
        survival.plot_survival(by="own"),
        trial.plot_missing(by="band"),
        trial.sensitivity([0, 1], by="band").plot(),
    ):
        figure.canvas.draw()
        texts = [text for text in figure.findobj(Text) if "$" in text.get_text()]
        assert texts
        assert not any(text.get_parse_math() for text in texts)
