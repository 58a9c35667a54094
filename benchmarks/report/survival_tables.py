"""The manual's tables on survival, and on the primary results of trials."""

import pandas as pd

from benchmarks.report.markdown import columns, read


def delayed_entry() -> str:
    table = read("delayed_entry").query("parameter in ['shape', 'sigma']")
    ml, mpl = (table[table["estimator"] == method] for method in ("profile", "mpl"))
    mpl = mpl.assign(ML_bias=ml["bias"].tolist(), ML_coverage=ml["coverage"].tolist())
    measures = ["ML_bias", "bias", "ML_coverage", "coverage", "failed"]
    return columns(mpl, "model", "rows", "parameter", *measures)


def unequal_censoring() -> str:
    table = read("unequal_censoring").query("parameter != 'x2'")
    table = table.rename(columns={"estimator": "curves"})
    return columns(table, "censoring", "curves", "parameter", "bias", "sd", "coverage", "warned")


def matched_pairs() -> str:
    return columns(read("matched_pairs"), "parameter", "bias", "sd", "coverage")


def risk_difference() -> str:
    table = read("risk_difference").query("parameter != 'risk under control'")
    kinds = {"get_means": "by arm", "completers": "completers"}
    table["kind"] = table["estimator"].map(kinds).mask(table["parameter"] != "difference", "set")
    table["cell"] = _bias_and_coverage(table)
    table = table.pivot(index=["leaving", "N"], columns="kind", values="cell").reset_index()
    return columns(table, "leaving", "N", "by arm", "set", "completers")


def survival_difference() -> str:
    table = read("survival_difference").rename(columns={"estimator": "model"})
    return columns(table, "strata", "model", "parameter", "bias", "sd", "coverage")


def short_panels() -> str:
    table = read("short_panels")
    table["cell"] = _bias_and_coverage(table)
    table["size"] = table["N"].map("{:,}".format) + " × " + table["T"].astype(str)
    keys, sizes = ["design", "parameter", "estimator"], table["size"].unique()
    table = table.pivot_table("cell", keys, "size", aggfunc="first", sort=False).reset_index()
    return columns(table, *keys, *sizes)


def _bias_and_coverage(table: pd.DataFrame) -> list[str]:
    pairs = zip(table["bias"], table["coverage"], strict=True)
    return [f"{bias:+.3f}, {coverage:.0%}".replace("-", "−") for bias, coverage in pairs]
