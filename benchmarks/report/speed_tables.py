"""The manual's tables of time and memory."""

from benchmarks.report.markdown import markdown, read
from benchmarks.speed.cases import GROWTH, HUGE, OTHER_MODELS, TARGETS, WEIBULL, Case


def _label(case: Case) -> str:
    method = "" if case.method in ("default", "efron") else case.method
    rows = "ten million rows" if case.N == HUGE else ""
    return ", ".join(filter(None, [f"`{case.tool}`", method, case.variant, rows]))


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
    rows = _compared([*((case, WEIBULL, most) for case, most in OTHER_MODELS), *GROWTH])
    bases = ["the Weibull's"] * len(OTHER_MODELS)
    bases += [
        "its fit" if larger.N == smaller.N else "a tenth of the rows"
        for larger, smaller, _ in GROWTH
    ]
    lines = [[*row[:3], base, *row[4:]] for row, base in zip(rows, bases, strict=True)]
    return markdown(["default call", "seconds", "GB", "against", "ratio", "target"], lines)


def dask() -> str:
    times, gaps = read("dask_speed"), read("dask_agreement")
    *_, in_order, from_files, on_dask = times["seconds"] / times["rows"]
    return (
        f"It takes {times['seconds'].iloc[-1]:.0f} s. For each row that is "
        f"{on_dask / from_files:.1f} times the fit of such files in memory, and "
        f"{on_dask / in_order:.1f} times that of a frame that is already read and sorted. In "
        f"{len(gaps)} models on 1.2 million rows, the estimates in parts are within "
        f"{gaps['gap'].max():.2f} standard errors of those in memory, and the errors within "
        f"{gaps['errors'].max():.0%}."
    )
