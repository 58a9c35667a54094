"""Several fits in one table or figure, and what a notebook shows."""

import pickle
import subprocess
import sys

import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import SpecificationWarning

from panelmpl import compare, datasets
from tests.examples import allow_bias, hiv_model, union_model

pytestmark = allow_bias
FORMULA = "union ~ married + lwage"


@pytest.fixture(scope="module")
def fits():
    with pytest.warns(SpecificationWarning, match="too small"):
        plain = union_model(FORMULA).fit("mpl", cov_type="nonrobust")
    two_way = {"cov_type": "cluster", "cov_kwds": {"groups": ["person", "year"]}}
    return [plain, union_model(FORMULA, absorb="year").fit("profile", **two_way)]


def rows_of(report):
    return {row[0].data: [cell.data for cell in row[1:]] for row in report.tables[0]}


def test_the_table_tells_the_fits_apart(fits):
    pooled = smf.logit("union ~ lwage", datasets.load_union()).fit(disp=False)
    report = compare([*fits, pooled], stars=True)
    rows = rows_of(report)
    assert rows["married"] == [*(f"{fit.params['married']:.4f}" for fit in fits), ""]
    assert rows["lwage"][0] == f"{fits[0].params['lwage']:.4f}***"
    assert rows["Method"] == ["mpl", "profile", ""]
    assert rows["Effects"] == ["person", "person, year", ""]
    assert rows["Standard errors"] == ["Hessian", "by person and year", "nonrobust"]
    assert (rows["Rows supplied"], rows["Informative rows"]) == (["4360"] * 3, ["1968", "1968", ""])
    assert rows["Clusters"] == ["246", "246", ""]
    for form in (str(report), report.as_html(), report.as_latex()):
        assert f"({fits[1].bse['lwage']:.4f})" in form
        assert "Column (1): The standard errors are too small" in form
    assert report.as_latex().count(r"\begin{tabular}") == 1


def test_names_terms_and_a_shape_without_stars():
    results = hiv_model().fit("mpl")
    report = compare({"A & B": results}, ["shape"], stars=True, float_format="%.2f")
    assert rows_of(report)["shape"] == [f"{results.params['shape']:.2f}"]
    assert "treatment" not in str(report) and r"A \& B" in report.as_latex()
    with pytest.raises(ValueError, match="terms"):
        compare([results], ["shap"])
    with pytest.raises(TypeError, match=r"Call fit\(\)"):
        compare([results.model])


def test_other_packages_show_the_same_rows(fits):
    table = summary_col(fits).tables[0]
    assert list(table.loc["Effects"]) == ["person", "person, year"]
    made = maketables.ETable(fits).df.droplevel(0)
    assert list(made.loc["year"]) == ["-", "x"]
    assert list(made.loc["Clusters"]) == ["246", "246"]
    assert list(made.loc["Method"]) == ["mpl", "profile"]
    assert not any("R" in label for label in made.index)


@pytest.mark.newest_only
def test_a_fit_imports_no_dask_and_maketables_may_come_after_it():
    script = (
        "from tests.examples import hiv_model; fit = hiv_model().fit('mpl');"
        "import sys; assert 'dask' not in sys.modules; import maketables;"
        "print(maketables.ETable([fit]).df.index.get_level_values(1).tolist()[2:])"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.strip() == str(["center", "Observations", "Clusters", "Method", "S.E. type"])


def test_a_forest_of_odds_ratios(fits):
    (ax,) = fits[0].plot_coefficients(compare=fits[1], alpha=0.1).axes
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Odds ratio, with 90% interval")
    for fit, (points, _, (bars,)) in zip(fits, ax.containers, strict=True):
        ratios = fit.odds_ratios(0.1)
        np.testing.assert_allclose(points.get_xdata().astype(float), ratios["estimate"])
        ends = [segment[:, 0] for segment in bars.get_segments()]
        np.testing.assert_allclose(ends, ratios[["lower", "upper"]])
    assert ax.containers[0].get_label() == "mpl; effects of person; Hessian errors"
    named = fits[0].plot_coefficients("lwage", dict(zip("AB", fits, strict=True))).axes[0]
    assert [own.get_label() for own in named.containers] == ["A", "B"]


def test_a_forest_of_coefficients():
    results = hiv_model().fit("mpl")
    (ax,) = results.plot_coefficients(["shape", "treatment"], "profile").axes
    assert ax.get_xscale() == "linear" and len(ax.containers) == 2
    np.testing.assert_allclose(ax.containers[0][0].get_xdata().astype(float), results.params[::-1])
    years = union_model("union ~ lwage + C(year)").fit("profile").plot_coefficients("C(year)")
    assert len(years.axes[0].get_yticklabels()) == 7


def test_the_numbers_at_risk():
    hiv, (ax,) = datasets.load_hiv_mac(), hiv_model().fit("mpl").plot_survival(by="treatment").axes
    shown = pd.DataFrame(
        [(text.xy[0], int(text.get_text())) for text in ax.texts if text.get_text().isdigit()]
    )
    expected = [
        (own >= time).sum()
        for _, own in hiv.groupby("treatment")["time"]
        for time in shown[0].unique()
    ]
    assert list(shown[1]) == expected


def test_a_notebook_shows_the_summary_and_what_a_model_is(fits):
    effects = fits[1].get_margeff()
    for shown in (fits[0], effects):
        assert shown._repr_html_() == shown.summary().as_html()
    assert repr(fits[1].model) == (
        f"<PanelLogit: {FORMULA}, groups='person', absorb='year'; 1,968 rows in 246 informative "
        "clusters of 545; see fit()>"
    )


def test_partial_effects_and_contrasts_keep_their_fits_traits():
    model = union_model()
    fit, other = model.fit(), model.fit("orthogonal", R=20)
    effects, gap = fit.get_margeff(), other.get_means({"married": [0, 1]}).contrast("married")
    columns = pickle.loads(pickle.dumps([effects, gap]))
    lines = [line.split() for line in str(compare(columns)).splitlines()]
    assert ["lwage", f"{effects.margeff['lwage']:.4f}"] in lines
    assert [*["married", "=", "1", "vs", "0"], f"{gap.summary_frame().iloc[0, 0]:.4f}"] in lines
    assert ["Method", "conditional", "orthogonal"] in lines
    assert ["Informative", "rows", "1968", "1968"] in lines
