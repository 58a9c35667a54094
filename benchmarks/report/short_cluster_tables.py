"""The manual's tables on short clusters, for every kind of response but survival."""

import pandas as pd

from benchmarks.report.markdown import columns, read

_DESIGN = ["model", "N", "T", "intercepts", "missing"]


def _measured(name: str) -> pd.DataFrame:
    table = read(name)
    return table.assign(bias_in_SDs=table["bias"] / table["sd"])


def _shares(table: pd.DataFrame, indicator: str) -> list[float]:
    return table.loc[table["parameter"] == indicator, "bias"].tolist()


def _with_share_warned(study: str) -> pd.DataFrame:
    table = _measured(study)
    return table.query("parameter != 'share'").assign(share_warned=_shares(table, "share"))


def orthogonal() -> str:
    measures = ["bias", "bias_in_SDs", "coverage", "failed"]
    return columns(_measured("orthogonal"), *_DESIGN, "estimator", "parameter", *measures)


def main_call() -> str:
    table = _measured("main_call")
    first = table.query("parameter == 'orthogonal'")
    main = table.query("parameter == 'main'").assign(
        Wald=lambda rows: rows["coverage"],
        LR=_shares(table, "lr_covers"),
        orthogonal_bias=first["bias"].tolist(),
        its_coverage=first["coverage"].tolist(),
        rejects_MCAR=_shares(table, "rejects_mcar"),
    )
    measures = ["bias", "Wald", "LR", "orthogonal_bias", "its_coverage", "rejects_MCAR", "failed"]
    return columns(main, "model", "T", "intercepts", "missing", *measures)


def known_gamma2() -> str:
    held, complete = read("known_gamma2").itertuples()
    return (
        f"At N = {held.N:,}, with γ₂ held at its true value, the bias is still {held.bias:.3f}. "
        f"With no response missing it is {complete.bias:.3f} ({held.used} samples each, with a "
        f"Monte Carlo error of {held.bias_mcse:.3f})."
    )


def bias_warning(study: str = "bias_warning") -> str:
    estimates = _with_share_warned(study)
    measures = ["bias_in_SDs", "coverage", "share_warned"]
    return columns(estimates, "model", "N", "T", "parameter", *measures)


def dependence_warning() -> str:
    estimates = _with_share_warned("dependence_warning")
    estimates["correlation"] = (estimates["percent"] / 100).map("{:g}".format)
    measures = ["bias", "se_over_sd", "coverage", "share_warned"]
    return columns(estimates, "model", "method", "N", "T", "correlation", *measures)


def toenail_errors() -> str:
    table = read("toenail_errors")
    table["its_error"] = [table[f"error_{name}"].iloc[0] for name in table["parameter"]]
    return columns(table, "parameter", "its_error", "sd")


def dropout(name: str = "dropout") -> str:
    measures = ["bias", "bias_in_SDs", "coverage", "failed", "warned"]
    return columns(_measured(name), "dropout", "estimator", "parameter", *measures)


def ordered_dropout() -> str:
    return dropout("ordered_dropout")


def dropout_check() -> str:
    table = read("dropout_check").rename(columns={"bias": "share_warned", "used": "samples"})
    return columns(table, "design", "N", "T", "samples", "share_warned")


def two_lags() -> str:
    table = read("two_lags")
    table["truth"] = [row[f"true {row['parameter']}"] for _, row in table.iterrows()]
    return columns(table, "model", "parameter", "truth", "bias", "sd", "coverage", "failed")


def persistence() -> str:
    return columns(read("persistence"), "N", "T", "lag", "bias", "sd", "coverage", "warned")


def negative_binomial() -> str:
    table = read("negative_binomial").query("parameter == 'alpha'")
    return columns(table, "alpha", "level", "estimator", "bias", "sd", "coverage", "failed")


def ordered() -> str:
    return columns(
        read("ordered"), "model", "intercepts", "estimator", "bias", "sd", "coverage", "failed"
    )


def two_way_warning() -> str:
    return bias_warning("two_way_warning")
