"""What the manual quotes of the simulation studies, from the files in `results/`."""

import numpy as np
import pandas as pd

from benchmarks.report.markdown import markdown, read, span
from benchmarks.studies import default_call, short_panels

_DESIGN = ["model", "N", "T", "variant"]
_PAPERS_CELL = ["design", "target", "N", "T", "model", "method"]
_ESTIMATES = {"x": "slope", "1:x": "slope", "effect": "partial effect"}
_OTHERS = {"Dynamic|AR1": "lag", "Negative": "alpha", "LogNormal": "sigma", "Dropout": "γ₂"}


def sound_intervals() -> pd.DataFrame:
    """Return a row for each interval of the default call, in the designs whose model is right."""
    studies = [study for study in default_call.STUDIES if study is not default_call.serial_shocks]
    short = read("short_panels").query("estimator == 'default'")
    models = [getattr(short_panels, design).model for design in short["design"]]
    visits = np.where(short["design"] == "Visits", "events found at visits", "")
    parts = [read(study.__name__) for study in studies]
    table = pd.concat([*parts, short.assign(model=models, variant=visits)], ignore_index=True)
    table = table.query("parameter != 'rejected' and variant != 'main call'")
    other = np.select(
        [table["model"].str.contains(part) for part in _OTHERS], list(_OTHERS.values()), "shape"
    )
    return table.assign(
        estimate=table["parameter"].replace(_ESTIMATES).mask(table["parameter"] == "other", other),
        warned=table["warned"] / table["used"],
    )


def coverage() -> str:
    table = sound_intervals()
    met = table["coverage"].round(2).between(0.92, 0.98).sum()
    return (
        f"There are {len(table)} intervals in {len(table.groupby(_DESIGN))} designs. Their median "
        f"coverage is {table['coverage'].median():.1%}, and {met} of them cover 92% to 98%."
    )


def weak_spots() -> str:
    table = sound_intervals()
    weak = table[table["coverage"] < 0.95 - 3 * np.sqrt(0.95 * 0.05 / table["used"])]
    rows = [
        [
            ", ".join(filter(None, [f"`{row.model}`", row.variant])),
            f"{row.N:,} × {row.T}",
            row.estimate,
            f"{row.coverage:.0%}",
            f"{row.warned:.0%}",
        ]
        for row in weak.itertuples()
    ]
    return markdown(["design", "clusters × rows", "estimate", "coverage", "fits that warn"], rows)


def main_call() -> str:
    table = read("default_models").query("variant == 'main call' and parameter != 'rejected'")
    return (
        '`fit(method="mcmpl", R=500)` with responses missing not at random covers '
        f"{span(table['coverage'])} in clusters of {table['T'].min()} to {table['T'].max()} rows."
    )


def _shares(study: str) -> pd.DataFrame:
    """A study keeps the share of samples in which something happened as its bias from zero."""
    return read(study).pivot_table("bias", _DESIGN, "parameter", sort=False).reset_index()


def faults() -> str:
    names = {
        "rows end at the event": "an [event that happens once](../guides/single-event.md)",
        "x reacts": "[feedback](../guides/feedback.md)",
        "x reacts and lagged y": "[feedback](../guides/feedback.md)",
        "own trends": "[own trends](../guides/trends.md)",
        "Gompertz": "a [wrong survival law](../guides/spline.md)",
        "own shapes": "a [wrong survival law](../guides/spline.md)",
        "leaving by response": "[dropout in a linear model](../guides/linear.md#dropout)",
        "correlation 0.3": "shocks with a serial correlation of 0.3",
        "correlation 0.7": "shocks with a serial correlation of 0.7",
    }
    serial = read("serial_shocks").query("parameter == 'x'")
    serial = serial.assign(covered=serial["coverage"], warned=serial["warned"] / serial["used"])
    # These fits record only how many warned, so the quiet misses are an upper bound.
    serial["quiet miss"] = 1 - serial[["covered", "warned"]].max(axis=1)
    table = pd.concat([_shares("broken_assumptions"), serial], ignore_index=True)
    rows = [
        [fault, len(own), *(span(own[share]) for share in ("covered", "warned", "quiet miss"))]
        for fault, own in table.groupby(table["variant"].map(names), sort=False)
    ]
    return markdown(["fault", "designs", "coverage", "fits that warn", "quiet misses"], rows)


def false_alarms() -> str:
    warned = _shares("sound_assumptions")["warned"]
    return f"In {len(warned)} designs with no fault, at most {warned.max():.1%} of the fits warn."


def effects_under_persistence() -> str:
    covered = read("serial_shocks").query("parameter == 'effect'")["coverage"]
    return f"In the same samples, the partial effects of `get_margeff()` cover {span(covered)}."


def risk_difference() -> str:
    table = read("risk_difference").query("parameter != 'risk under control'")
    rows = []
    for (leaving, count), own in table.groupby(["leaving", "N"], sort=False):
        pairs = zip(own["bias"], own["coverage"], strict=True)
        cells = [f"{bias:+.3f}, {covered:.0%}".replace("-", "−") for bias, covered in pairs]
        names = zip(own["estimator"], own["parameter"], strict=True)
        by_name = dict(zip(names, cells, strict=True))
        rows.append(
            [
                leaving,
                count,
                by_name["get_means", "difference"],
                by_name["get_means", "difference, standardised"],
                by_name["completers", "difference"],
            ]
        )
    return markdown(["subjects leave", "subjects", "by arm", "standardised", "completers"], rows)


def survival_difference() -> str:
    table = read("survival_difference")
    between = table["parameter"].str.endswith("difference")
    differences, levels = table[between], table[~between]
    return (
        f"The differences in survival and in the restricted mean cover "
        f"{span(differences['coverage'])}, with a bias of at most "
        f"{(differences['bias'] / differences['sd']).abs().max():.2f} standard deviations. "
        f"The control arm's own figures cover {span(levels['coverage'])}."
    )


def beside_the_paper() -> pd.DataFrame:
    """Join our results to the published ones, marking the rows that the paper duplicates."""
    ours, theirs = read("paper_tables"), read("published_tables")
    both = theirs.merge(ours, on=_PAPERS_CELL, suffixes=("_paper", ""))
    repeated = (both["table"] >= 9) & (both["N"] == 100) & (both["T"] == 6)
    both["duplicated"] = repeated & ~((both["table"] == 10) & (both["method"] == "cox"))
    bias_gap = (both["bias"] - both["bias_paper"]).abs() / both["sd_paper"]
    coverage_gap = (both["coverage"] - both["coverage_paper"]).abs()
    return both.assign(close=(bias_gap <= 0.25) & (coverage_gap <= 0.03 + 1e-9))


def agreement() -> str:
    cells = beside_the_paper().query("method in ('mpl', 'mcmpl') and not duplicated")
    shown = ["table", "N", "T", "bias", "bias_paper", "coverage", "coverage_paper"]
    header = ["table", "N", "T", "bias", "the paper's", "coverage", "the paper's"]
    others = markdown(header, cells.query("not close")[shown].itertuples(index=False))
    return f"Of {len(cells)} cells, {cells['close'].sum()} are close. These are not:\n\n{others}"
