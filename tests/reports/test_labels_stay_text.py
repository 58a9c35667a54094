"""Users' labels pass through every form of output as text."""

import csv
import io

import numpy as np
import pytest
import statsmodels.formula.api as smf

from panelmpl import compare
from tests.examples import EXAMPLES

NORMAL = EXAMPLES["PanelNormal"]
LEVELS = ["!", "low, mid", "a,=1+1,", '<b>"x"</b> & $_%']


def fit(formula="y ~ x + g"):
    data = NORMAL.data()
    return NORMAL.build(data.assign(g=np.take(LEVELS, data.index % 4)), formula).fit()


def cells(text):
    return list(csv.reader(io.StringIO(text)))


def test_csv_keeps_each_label_and_estimate_in_its_cell():
    results = fit()
    for table in (results.summary(), results.summary().tables[1]):
        estimates = {line[0]: line[1] for line in cells(table.as_csv()) if len(line) > 1}
        for name, value in results.params.items():
            assert float(estimates[name]) == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize("key", ["=3+3", "+A1", "-A1", "@SUM(1)", " =1"])
def test_csv_has_no_formula(key):
    table = compare({key: fit("y ~ I(-x)")}, stars=True, title=key)
    lines = cells(table.as_csv())
    assert lines[0] == [f"'{key}"]
    assert lines[1] == ["", f"'{key}"]
    assert lines[2][1].startswith("-")


def test_sub_tables_escape_html_and_latex():
    results = fit()
    test = results.t_test(np.eye(len(results.params))[:1]).summary(xname=LEVELS[-1:])
    for table in (results.summary().tables[1], compare([results]).tables[0], test):
        assert "<b>" not in table._repr_html_()
        assert "&lt;b&gt;" in table.as_html()
        assert r"\& \$\_\%" in table.as_latex_tabular()
        assert LEVELS[-1] in table.as_text()


def test_an_interaction_has_one_row_in_either_order():
    fits = [fit("y ~ x + w + x:w + g + g:x"), fit("y ~ w + x + w:x + g + x:g")]
    rows = compare(fits).tables[0].data[1 : 1 + 2 * len(fits[0].params)]
    assert all(first == second != "" for _, first, second in rows)
    assert len(compare(fits, "w:x").tables[0]) == len(compare(fits, "x:w").tables[0])
    (ax,) = fits[0].plot_coefficients(compare=fits[1]).axes
    assert len(ax.get_yticks()) == len(fits[0].params) - 1


def test_what_cannot_be_shown_is_refused():
    data = NORMAL.data()
    with pytest.raises(TypeError, match="MNLogit"):
        compare([fit(), smf.mnlogit("period ~ x", data).fit(disp=0)])
    with pytest.raises(ValueError, match="names is empty"):
        fit().plot_profile([])


def test_a_legend_keeps_a_label_that_starts_with_an_underscore():
    weibull = EXAMPLES["StratWeibull"]
    results = weibull.build(weibull.data().assign(_arm=lambda d: d["id"] % 2)).fit()
    texts = results.plot_survival(by="_arm").axes[0].get_legend().get_texts()
    assert [text.get_text() for text in texts][::2] == ["_arm = 0", "_arm = 1"]
