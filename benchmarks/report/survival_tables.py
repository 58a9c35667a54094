"""The manual's tables on delayed entry, unequal censoring and matched pairs."""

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
