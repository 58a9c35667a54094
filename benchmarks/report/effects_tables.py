"""The manual's tables on absorbed sets, slopes and effects by cohort."""

import pandas as pd

from benchmarks.report.markdown import columns, read

_MEASURES = ["bias", "sd", "removed", "coverage"]


def _with_removed(name: str, *cell: str) -> pd.DataFrame:
    table = read(name)
    of_ml = table.groupby([*cell, "parameter"])["bias"].transform("first")
    is_corrected = (table["estimator"] != "profile") & ~table["parameter"].str.startswith("effect")
    removed = (1 - abs(table["bias"] / of_ml)).map("{:.0%}".format).str.replace("-", "−")
    return table.assign(removed=removed.where(is_corrected, ""))


def two_way() -> str:
    table = _with_removed("two_way", "model")
    return columns(table, "model", "estimator", "parameter", *_MEASURES, "failed")


def short_with_years() -> str:
    measures = ["bias", "sd", "coverage", "warned"]
    return columns(read("short_with_years"), "model", "N", "T", "parameter", *measures)


def gravity() -> str:
    table = read("gravity").eval("bias_in_SDs = bias / sd").rename(columns={"se_over_sd": "SE/SD"})
    measures = ["bias_in_SDs", "SE/SD", "coverage", "warned"]
    return columns(table, "N", "T", "power", "estimator", *measures)


def three_way_probit() -> str:
    table = _with_removed("three_way_probit", "N", "T")
    return columns(table, "N", "T", "estimator", *_MEASURES, "warned")


def own_trends() -> str:
    table = _with_removed("own_trends", "model", "N", "T")
    return columns(table, "model", "N", "T", "estimator", *_MEASURES, "warned")


def staggered() -> str:
    table = read("staggered")
    is_share = table["parameter"].isin(["rejected", "named att"])
    for measure in ("sd", "coverage"):
        table[measure] = table[measure].astype(object).mask(is_share, "")
    return columns(table, "model", "estimator", "parameter", "bias", "sd", "coverage")


def small_cohorts() -> str:
    table = read("small_cohorts")
    table["share"] = table["coverage"].where(table["parameter"] != "rejected", table["bias"])
    wide = table.pivot_table("share", ["cohorts", "controls", "noise"], "parameter", sort=False)
    return columns(wide.reset_index(), "cohorts", "controls", "noise", *wide.columns)


def staggered_speed() -> str:
    table = read("staggered_speed").astype({"megabytes": int})
    table["seconds"], table["rows"] = (
        table["seconds"].map("{:.1f}".format),
        table["rows"].map("{:,}".format),
    )
    return columns(table, "tool", "rows", "seconds", "megabytes")
