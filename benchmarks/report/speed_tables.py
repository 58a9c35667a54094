"""The manual's tables of time and memory."""

from benchmarks.report.markdown import markdown, read
from benchmarks.speed.cases import GROWTH, OTHER_MODELS, TARGETS, WEIBULL, Case


def _label(case: Case) -> str:
    method = "" if case.method in ("default", "efron") else case.method
    return ", ".join(filter(None, [f"`{case.tool}`", method, case.variant]))


def _compared(triples: list[tuple[Case, Case, float | None]]) -> list[list[str]]:
    """Return for each its name, seconds and GB, the other's seconds, the ratio and the target."""
    measured, rows = {Case(*row[:4]): row[4:] for row in read("speed").values.tolist()}, []
    for ours, other, most in triples:
        (seconds, megabytes), theirs = measured[ours], measured[other][0]
        target = "" if most is None else f"{most:g}" + ", **missed**" * (seconds > most * theirs)
        figures = f"{seconds:.2f}", f"{megabytes / 1024:.1f}", f"{theirs:.2f}"
        rows.append([_label(ours), *figures, f"{seconds / theirs:.2f}", target])
    return rows


def speed_targets() -> str:
    rows = zip(_compared(TARGETS), TARGETS, strict=True)
    lines = [[*row[:3], _label(peer), *row[3:]] for row, (_, peer, _) in rows]
    return markdown(["ours", "seconds", "GB", "peer", "seconds", "ratio", "target"], lines)


def speed_others() -> str:
    rows = _compared([(case, WEIBULL, most) for case, most in OTHER_MODELS])
    lines = [[*row[:3], *row[4:]] for row in rows]
    return markdown(["default call", "seconds", "GB", "over the Weibull's", "target"], lines)


def speed_growth() -> str:
    return markdown(
        ["larger job", "seconds", "GB", "smaller job", "ratio", "target"], _compared(GROWTH)
    )


def dask_speed() -> str:
    rows = [
        [where, f"{count:,}", f"{seconds:.3g}", f"{1e6 * seconds / count:.2f}"]
        for where, count, seconds in read("dask_speed").values.tolist()
    ]
    return markdown(["where", "rows", "seconds", "for a million rows"], rows)


def dask_agreement() -> str:
    rows = [
        [", ".join(filter(None, [f"`{model}`", variant])), method, gap, f"{errors:.1%}"]
        for model, variant, method, gap, errors in read("dask_agreement").values.tolist()
    ]
    return markdown(["default call", "method", "gap in estimates", "gap in errors"], rows)
