"""The figures of the manual."""

from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from benchmarks.report.markdown import read
from benchmarks.report.tables import beside_the_paper, sound_intervals
from panelmpl import PanelLogit, PanelLogitDropout, PanelNormal, StratWeibull, datasets

PANELS = {
    1: "Logit, MCAR",
    2: "MCAR data, MNAR model",
    3: "Logit, MNAR",
    6: "Weibull shape, 40% censored",
}
# A model is of the first kind whose pattern its name matches.
KINDS = {
    "Dynamic|AR1": "lagged response",
    "MNAR": "missing not at random",
    "Dropout": "dropout",
    "Ordered|Multinomial": "several categories",
    "Logit|Probit": "binary",
    "Poisson|Negative": "counts",
    "PanelNormal|Tobit": "linear and Tobit",
    "Strat": "survival",
}


def _hiv() -> Any:
    data = datasets.load_hiv_mac()
    return StratWeibull.from_formula("time ~ treatment", data, "center", status="death").fit()


def hiv_profile() -> Figure:
    return _hiv().plot_profile(["shape", "treatment"], compare="profile")


def hiv_survival() -> Figure:
    return _hiv().get_means({"treatment": [0, 1]}).plot()


def cgd_curves() -> Figure:
    model = StratWeibull.from_formula(
        "stop ~ treated + age", datasets.load_cgd(), "center", status="infection", entry="start"
    )
    return model.fit("mpl", cov_type="cluster", cov_kwds={"groups": "id"}).plot_survival(
        by="treated"
    )


def _blues() -> Any:
    return PanelLogitDropout.from_formula(
        "I(bdi >= 14) ~ C(month) * treated",
        datasets.load_beat_the_blues(),
        "patient",
        time="month",
        missing_formula="treated",
    ).fit()


def blues_risks() -> Figure:
    return _blues().get_means(by=["treated", "month"]).plot()


def tipping_point() -> Figure:
    contrast = (fit := _blues()).get_means(by=["treated", "month"]).contrast("treated")
    grid = fit.sensitivity([-np.inf, -2, 0, 2, np.inf], by="treated", contrast=contrast)
    return grid.plot("treated = 1 vs 0, month = 8")


def event_study() -> Figure:
    options, data = {"time": "year", "absorb": "year"}, datasets.load_minimum_wage()
    model = PanelNormal.from_formula("lemp ~ event(first)", data, "county", **options)
    return model.fit().plot_event_study()


def forest() -> Figure:
    build = partial(
        PanelLogit.from_formula, "union ~ married + lwage", datasets.load_union(), "person"
    )
    fits = {
        "ML": build().fit("profile", cov_type="cluster"),
        "Corrected": build().fit(),
        "With years": build(absorb="year").fit(cov_type="cluster"),
    }
    return fits["ML"].plot_coefficients(compare=fits)


def bias_and_coverage() -> Figure:
    results = beside_the_paper().query("N == 250")
    figure, axes = plt.subplots(
        2, 4, figsize=(11, 5), sharex=True, sharey="row", layout="constrained"
    )
    for (number, title), column in zip(PANELS.items(), axes.T, strict=True):
        for ax, measure, ideal in zip(column, ("bias", "coverage"), (0, 0.95), strict=True):
            ax.axhline(ideal, color="0.7", linewidth=0.8)
            for method, colour in [("mcmpl", "C0"), ("profile", "C1")]:
                rows = results[(results["table"] == number) & (results["method"] == method)]
                ax.plot(rows["T"], rows[measure], ".-", color=colour, label=method)
                ax.plot(
                    rows["T"],
                    rows[f"{measure}_paper"],
                    "o",
                    color=colour,
                    mfc="none",
                    ms=8,
                    label=f"{method}, paper",
                )
        column[0].set_title(title, fontsize="medium")
        column[1].set(xlabel="T", xticks=[4, 6, 10])
    axes[0, 0].set_ylabel("Bias")
    axes[1, 0].set_ylabel("Coverage of 95% intervals")
    axes[0, 2].legend(frameon=False, fontsize="small")
    return figure


def coverage() -> Figure:
    table = sound_intervals()
    matches = [table["model"].str.contains(pattern) for pattern in KINDS]
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(table))
    height, is_effect = np.argmax(matches, axis=0) + jitter, table["parameter"] == "effect"
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    ax.axvspan(0.92, 0.98, color="0.93")
    ax.axvline(0.95, color="0.6", linewidth=0.8)
    for chosen, marker, label in [
        (~is_effect, "o", "parameter"),
        (is_effect, "^", "partial effect"),
    ]:
        ax.plot(table["coverage"][chosen], height[chosen], marker, ms=4, alpha=0.7, label=label)
    ax.set_yticks(range(len(KINDS)), KINDS.values())
    ax.set(xlabel="Coverage of 95% intervals", xlim=(None, 1.002), ylim=(len(KINDS) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.legend(frameon=False, loc="upper left")
    return figure


def policies() -> Figure:
    figure, (few, staggered) = plt.subplots(
        1, 2, figsize=(9, 3.8), sharey=True, layout="constrained"
    )
    cells = read("few_groups").set_index("parameter")
    df = cells.loc["df", "bias"]
    few.semilogx(df, cells.loc["x", "coverage"], "o", ms=5, label="default sandwich")
    few.semilogx(df, cells.loc["plain covers", "bias"], "x", ms=5, label="plain sandwich")
    few.set_xticks([2, 5, 10, 30], ["2", "5", "10", "30+"])
    few.minorticks_off()
    few.set(title="Few groups", xlabel="Degrees of freedom", ylabel="Coverage of 95% intervals")
    few.legend(frameon=False, loc="lower right")

    cells = read("staggered").query("parameter not in ['rejected', 'named att']")
    terms = {"event": "event()", "att": "att()", "pooled": "pooled event()", "dummy": "0/1 dummy"}
    for place, term in enumerate(terms):
        covered = cells.loc[cells["estimator"] == term, "coverage"]
        style = "C0o" if term in ("event", "att") else "C1x"
        staggered.plot(place + np.linspace(-0.2, 0.2, len(covered)), covered, style, ms=5)
    staggered.set_xticks(range(len(terms)), terms.values())
    staggered.set(title="Staggered treatment", xlabel="The formula's term")
    for ax in (few, staggered):
        ax.axhline(0.95, color="0.6", linewidth=0.8, zorder=0)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    return figure
