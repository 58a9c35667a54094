"""The manual's tables, as Markdown, from the files in `results/`."""

import pandas as pd

from benchmarks.report.markdown import columns, markdown, read

_KEYS = ["design", "target", "N", "T", "model", "method"]


def beside_the_paper() -> pd.DataFrame:
    """Join our results to the published ones, marking the rows that the paper duplicates."""
    both = read("published_tables").merge(read("paper_tables"), on=_KEYS, suffixes=("_paper", ""))
    repeated = (both["table"] >= 9) & (both["N"] == 100) & (both["T"] == 6)
    both["duplicated"] = repeated & ~((both["table"] == 10) & (both["method"] == "cox"))
    both["bias_gap"] = (both["bias"] - both["bias_paper"]) / both["sd_paper"]
    both["coverage_gap"] = both["coverage"] - both["coverage_paper"]
    both["close"] = (both["bias_gap"].abs() <= 0.25) & (both["coverage_gap"].abs() <= 0.03 + 1e-9)
    return both


def _corrected_cells() -> pd.DataFrame:
    return beside_the_paper().query("method in ('mpl', 'mcmpl') and not duplicated")


def agreement() -> str:
    cells = _corrected_cells()
    parts = [*cells.groupby("table"), ("all", cells)]
    rows = [
        (name, len(part), part["close"].sum(), part["failed"].max(), part["boundary"].max())
        for name, part in parts
    ]
    return markdown(
        ["table", "cells", "close", "most failed fits", "most fits at a boundary"], rows
    )


def outside() -> str:
    cells = _corrected_cells().query("not close")
    return columns(
        cells,
        "table",
        "N",
        "T",
        "model",
        "method",
        "bias",
        "bias_paper",
        "sd_paper",
        "coverage",
        "coverage_paper",
    )


def paper() -> str:
    text = []
    for (number, design, target), part in beside_the_paper().groupby(["table", "design", "target"]):
        part["fit"] = (
            part["model"].str.replace("weibull", "").str.upper() + " " + part["method"]
        ).str.strip()
        rows = []
        for row in part.itertuples():
            pairs = [
                (getattr(row, m), getattr(row, f"{m}_paper"))
                for m in ("bias", "sd", "se_over_sd", "coverage")
            ]
            cells = [
                f"{ours:.3f}" + ("" if row.duplicated else f" ({theirs:.3f})")
                for ours, theirs in pairs
            ]
            rows.append(
                [row.N, row.T, row.fit, *(cell.replace("-", "−") for cell in cells), row.failed]
            )
        header = ["N", "T", "fit", "bias", "SD", "SE/SD", "coverage", "failed"]
        text.append(f"## Table {number}: `{design}`, `{target}`\n\n{markdown(header, rows)}")
    return "\n\n".join(text)


def further_designs() -> str:
    table = read("further_designs").query("method != 'mcmpl' or model == 'mnar'")
    table["cell"] = [
        f"{b:.3f} / {c:.3f}".replace("-", "−")
        for b, c in zip(table["bias"], table["coverage"], strict=True)
    ]
    table["fit"] = table["model"].str.upper() + " " + table["method"]
    wide = table.pivot(index=["design", "T"], columns="fit", values="cell")
    wide = wide[["MCAR mpl", "MNAR profile", "MNAR mcmpl"]].assign(
        failed=table.groupby(["design", "T"])["failed"].max()
    )
    return columns(wide.reset_index(), "design", "T", *wide.columns)


def conditional() -> str:
    table = (
        read("conditional")
        .query("parameter == 'x'")
        .assign(missing_formula=lambda t: t["missing_formula"].map({"default": "None", "x": '"x"'}))
    )
    return columns(
        table,
        "design",
        "missing_formula",
        "N",
        "T",
        "estimator",
        "bias",
        "rmse",
        "coverage",
        "used",
        "boundary",
    )


def test_of_mcar() -> str:
    row = read("conditional").query("parameter == 'missing_y'").iloc[0]
    return f"The 5% Wald test of γ₂ = 0 rejects {1 - row['coverage']:.1%} of the MCAR samples."


def bootstrap() -> str:
    return columns(
        read("bootstrap"), "model", "parameter", "estimator", "bias", "sd", "coverage", "failed"
    )


def misfit() -> str:
    table = read("misfit")
    return columns(table.assign(share_warned=table["bias"]), "design", "N", "T", "share_warned")


def partial_effects() -> str:
    table = read("partial_effects")
    table["relative_bias"] = [
        f"{share:.1%}".replace("-", "−") for share in table["bias"] / table["truth"]
    ]
    return columns(table, "model", "estimator", "relative_bias", "coverage")


def other_models() -> str:
    rows = []
    for (model, size, name), part in read("other_models").groupby(
        ["model", "T", "parameter"], sort=False
    ):
        bias, coverage = (part.set_index("estimator")[measure] for measure in ("bias", "coverage"))
        removed = f"{1 - abs(bias['mpl'] / bias['profile']):.0%}"
        rows.append([model, size, name, *bias, removed, *coverage, part["failed"].max()])
    methods = ["profile", "mpl", "mcmpl"]
    header = [
        "model",
        "T",
        "parameter",
        *(f"{m} bias" for m in methods),
        "removed",
        *(f"{m} coverage" for m in methods),
        "failed",
    ]
    return markdown(header, rows)
