"""The manual's tables of time and memory."""

from benchmarks.report.markdown import markdown, read
from benchmarks.speed.cases import (
    DEFAULT_CALLS,
    LARGE,
    OTHERS,
    SCALED,
    TARGETS,
    Case,
    pyfixest,
    tenfold,
)

_MOST_GROWTH = 12


def _measured() -> dict[Case, tuple[float, float]]:
    return {Case(*row[:4]): tuple(row[4:]) for row in read("speed").values.tolist()}


def _label(case: Case) -> list[str]:
    return [", ".join(filter(None, [f"`{case.tool}`", case.method, case.variant])), f"{case.N:,}"]


def _figures(seconds: float, megabytes: float) -> list[str]:
    return [f"{seconds:.3g}", f"{megabytes:.0f}"]


def _verdict(ratio: float, most: float) -> list[str]:
    return [f"{ratio:.2g}", f"{most:.2g}" + ", **missed**" * (ratio > most)]


def speed_default() -> str:
    measured, rows = _measured(), []
    for case, most in [(pyfixest(LARGE), None), *DEFAULT_CALLS]:
        ratio = measured[case][0] / measured[pyfixest(LARGE)][0]
        name = ", ".join(filter(None, [f"`{case.tool}`", case.variant])) if most else "pyfixest"
        rows.append(
            [name, *_figures(*measured[case]), *(_verdict(ratio, most) if most else ["", ""])]
        )
    return markdown(["default call", "seconds", "MB", "ratio", "target"], rows)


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


def speed_targets() -> str:
    measured, rows = _measured(), []
    for ours, peer, most in TARGETS:
        verdict = _verdict(measured[ours][0] / measured[peer][0], most)
        theirs = [peer.tool, *_figures(*measured[peer])]
        rows.append([*_label(ours), *_figures(*measured[ours]), *theirs, *verdict])
    return markdown(["fit", "N", "seconds", "MB", "peer", "seconds", "MB", "ratio", "target"], rows)


def speed_growth() -> str:
    measured, rows = _measured(), []
    for case in SCALED:
        small, large = measured[case], measured[tenfold(case)]
        growth = large[0] / small[0]
        verdict = f"{growth:.1f}" + ", **missed**" * (growth > _MOST_GROWTH)
        rows.append([*_label(tenfold(case)), *_figures(*large), verdict])
    return markdown(["fit", "N", "seconds", "MB", "growth"], rows)


def speed_others() -> str:
    measured = _measured()
    rows = [[*_label(case), *_figures(*measured[case])] for case in OTHERS]
    return markdown(["fit", "N", "seconds", "MB"], rows)
