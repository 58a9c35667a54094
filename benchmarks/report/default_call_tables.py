"""The manual's tables on the default call: its intervals, its checks, and few groups."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from benchmarks.report.markdown import columns, markdown, read
from benchmarks.studies import default_call

_DESIGN = ["model", "N", "T"]
Column = Callable[[pd.DataFrame], object]


def _by_cell(name: str, labels: list[str], measures: dict[str, Column]) -> str:
    """Each cell's measures are indexed by parameter."""
    table = read(name)
    design = list(table.columns[: table.columns.get_loc("estimator")])
    rows = [
        [
            *map(str, cell[labels].iloc[0]),
            *(of(cell.set_index("parameter")) for of in measures.values()),
        ]
        for _, cell in table.groupby(design, sort=False)
    ]
    return markdown([*labels, *measures], rows)


def _coverage(name: str) -> Column:
    return lambda cell: cell["coverage"].get(name, "")


def _share(name: str) -> Column:
    return lambda cell: cell.loc[name, "bias"]


_COUNTS = {
    "warned": lambda cell: int(cell["warned"].iloc[0]),
    "samples": lambda cell: int(cell["used"].iloc[0]),
}
_DEFAULT_CALL = [study.__name__ for study in default_call.STUDIES]


def _beside_x(cell: pd.DataFrame) -> object:
    """Return the coverage of the lag, the shape, sigma or alpha, if the model has one."""
    return next(iter(cell["coverage"].filter(["lag_y", "shape", "sigma", "alpha"])), "")


def _of_default_call(study: str) -> str:
    present = set(read(study)["parameter"])
    measures = {name: _coverage(name) for name in ("x", "other", "effect") if name in present}
    measures |= {"rejected": _share("rejected")} | _COUNTS
    return _by_cell(study, [*_DESIGN, "variant"], measures)


OF_DEFAULT_CALL = {study: partial(_of_default_call, study) for study in _DEFAULT_CALL}


def score_tests() -> str:
    measures = {name: _share(name) for name in ("slope", "no effect", "both")}
    return _by_cell("score_tests", _DESIGN, measures)


def large_samples() -> str:
    errors = read("large_errors").set_index([*_DESIGN, "intercepts"])["bias"]

    measures = {
        "x": _coverage("x"),
        "lag, shape or alpha": _beside_x,
        "bias in x": lambda cell: f"{cell.loc['x', 'bias'] / cell.loc['x', 'sd']:z.2f}".replace(
            "-", "−"
        ),
        "errors wider by": lambda cell: f"{errors[tuple(cell[errors.index.names].iloc[0])]:z.1%}",
        **_COUNTS,
    }
    return _by_cell("large_coverage", [*_DESIGN, "intercepts"], measures)


def overview() -> str:
    rows = []
    for study in ("short_clusters", "barely_long", "survival_and_counts"):
        table = read(study).query("parameter in ['x', 'other']")
        link = f"[sound](default-call.md#{study.replace('_', '-')})"
        for (*design, _), cell in table.groupby([*_DESIGN, "variant"], sort=False):
            covered, quiet = cell["coverage"].min(), 1 - (cell["warned"] / cell["used"]).max()
            rows.append([*design, link, covered, min(1 - covered, quiet)])
    broken = read("broken_assumptions").groupby([*_DESIGN, "variant"], sort=False)
    for (*design, variant), cell in broken:
        shares = cell.set_index("parameter")["bias"]
        rows.append(
            [
                *design,
                f"[{variant}](assumptions.md#the-checks)",
                shares["covered"],
                shares["quiet miss"],
            ]
        )
    return markdown([*_DESIGN, "design", "coverage", "quiet misses"], rows)


def weighted_tests() -> str:
    measures = {"coverage": _coverage("x"), "rejected": _share("rejected")}
    return _by_cell("weighted_tests", [*_DESIGN, "estimator"], measures)


def few_groups() -> str:
    measures = {
        "df": lambda cell: f"{cell.loc['df', 'bias']:.1f}",
        "plain": _share("plain covers"),
        "corrected": _coverage("x"),
        **{name: _share(name) for name in ("rejected", "joint warned", "rejected quietly")},
    }
    return _by_cell("few_groups", ["model", "G", "treated"], measures)


def broken_assumptions() -> str:
    shares = ("covered", "warned", "named the cause", "quiet miss")
    measures = {"bias of x": _share("x"), **{name: _share(name) for name in shares}}
    return _by_cell("broken_assumptions", [*_DESIGN, "variant"], measures)


def sound_assumptions() -> str:
    return _by_cell("sound_assumptions", [*_DESIGN, "variant"], {"warned": _share("warned")})


def feedback() -> str:
    table = read("feedback").replace({"parameter": {"np.log1p(lag(y))": "lag_y"}})
    return columns(table, *_DESIGN, "variant", "parameter", "bias", "sd", "coverage", "warned")


def cox() -> str:
    return columns(read("cox"), "N", "T", "variant", "estimator", "bias", "sd", "coverage")
