"""The manual's tables on the default call: its intervals, its checks, and few groups."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.report.markdown import columns, markdown, read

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


_DEFAULT_CALL = {
    **{name: _coverage(name) for name in ("x", "effect of x")},
    **{name.removesuffix("_y"): _coverage(name) for name in ("lag_y", "effect of lag_y")},
    **{name: _share(name) for name in ("rejected", "switched", "sandwich")},
    "warned": lambda cell: int(cell["warned"].iloc[0]),
    "samples": lambda cell: int(cell["used"].iloc[0]),
}


def _beside_x(cell: pd.DataFrame) -> object:
    """Return the coverage of the lag, the shape, sigma or alpha, if the model has one."""
    return next(iter(cell["coverage"].filter(["lag_y", "shape", "sigma", "alpha"])), "")


def default_call() -> str:
    return _by_cell("default_call", _DESIGN, _DEFAULT_CALL)


def default_call_further() -> str:
    labels = [*_DESIGN, "intercepts", "missing"]
    return _by_cell("default_call_further", labels, _DEFAULT_CALL)


def default_call_boundaries() -> str:
    return _by_cell("default_call_boundaries", [*_DESIGN, "correlation"], _DEFAULT_CALL)


def _wald_and_ratio(name: str, labels: list[str], other: str, shares: tuple[str, ...] = ()) -> str:
    """Set the coverages of x and of the `other` parameter beside the sizes of their tests."""
    measures = {"x": _coverage("x"), other: _beside_x}
    measures |= {key: _share(key) for key in ("x rejected", "other rejected", *shares)}
    measures |= {key: _DEFAULT_CALL[key] for key in ("warned", "samples")}
    return _by_cell(name, [*_DESIGN, *labels], measures)


def default_call_survival() -> str:
    switches = "switched", "grouped"
    return _wald_and_ratio("default_call_survival", ["variant"], "shape or alpha", switches)


def _variants(name: str) -> str:
    measures = {
        "lag, shape or alpha" if key == "lag" else key: of for key, of in _DEFAULT_CALL.items()
    }
    return _by_cell(name, [*_DESIGN, "variant"], measures | {"lag, shape or alpha": _beside_x})


def default_call_demanding() -> str:
    return _variants("default_call_demanding")


def default_call_sound() -> str:
    return _variants("default_call_sound")


def persistent_shocks() -> str:
    measures = {name: _DEFAULT_CALL[name] for name in ("x", "effect of x", "warned", "samples")}
    return _by_cell("persistent_shocks", [*_DESIGN, "correlation"], measures)


def score_tests() -> str:
    measures = {name: _share(name) for name in ("slope", "no effect", "both")}
    return _by_cell("score_tests", _DESIGN, measures)


def second_look() -> str:
    table = read("second_look").query("parameter != 'x'")
    is_effect = table["parameter"].str.startswith("effect")
    table = table.assign(
        figure=table["parameter"],
        value=table["coverage"].where(is_effect, table["bias"]),
        error=table["coverage_mcse"].where(is_effect, table["bias_mcse"]),
        samples=table["used"],
    )
    return columns(table, *_DESIGN, "variant", "figure", "value", "error", "samples")


def default_call_pooled() -> str:
    """Each size of panel over all the models, which leaves far less Monte Carlo error."""
    rows = []
    for (N, T), cells in read("default_call").groupby(["N", "T"], sort=False):
        names, used = cells["parameter"], cells["used"]
        shares = [
            np.average(cells.loc[chosen, column], weights=used[chosen])
            for chosen, column in [
                (names.isin(["x", "lag_y"]), "coverage"),
                (names.str.startswith("effect"), "coverage"),
                (names == "rejected", "bias"),
            ]
        ]
        rows.append([N, T, *shares, int(used[names == "x"].sum())])
    return markdown(["N", "T", "slopes", "effects", "rejected", "samples"], rows)


def large_samples() -> str:
    errors = read("large_errors").set_index([*_DESIGN, "intercepts"])["bias"]

    measures = {
        "x": _coverage("x"),
        "lag, shape or alpha": _beside_x,
        "bias in x": lambda cell: f"{cell.loc['x', 'bias'] / cell.loc['x', 'sd']:z.2f}".replace(
            "-", "−"
        ),
        "errors wider by": lambda cell: f"{errors[tuple(cell[errors.index.names].iloc[0])]:z.1%}",
        **{name: _DEFAULT_CALL[name] for name in ("warned", "samples")},
    }
    return _by_cell("large_coverage", [*_DESIGN, "intercepts"], measures)


def debiased_in_fewer() -> str:
    measures = {"x": _coverage("x"), "shape or alpha": _beside_x}
    measures |= {name: _DEFAULT_CALL[name] for name in ("switched", "warned", "samples")}
    table = _by_cell("debiased_in_fewer", [*_DESIGN, "intercepts", "follow_up"], measures)
    return table.replace("follow_up", "follow up")


def overview() -> str:
    rows = []
    for study, link in [
        ("default_call", "[sound](default-call.md#short-clusters)"),
        ("large_coverage", "[sound, large](default-call.md#very-many-clusters)"),
    ]:
        table = read(study).query("parameter in ['x', 'lag_y', 'shape', 'alpha']")
        for design, cell in table.groupby(_DESIGN, sort=False):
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


def survival_pairs() -> str:
    return _wald_and_ratio("survival_pairs", ["variant", "call"], "shape")


def few_events() -> str:
    return _wald_and_ratio("few_events", ["variant"], "sigma or shape")


def few_groups() -> str:
    measures = {
        "df": lambda cell: f"{cell.loc['df', 'bias']:.1f}",
        "plain": _share("plain covers"),
        "corrected": _coverage("x"),
        **{name: _share(name) for name in ("rejected", "joint warned", "rejected quietly")},
    }
    return _by_cell("few_groups", ["model", "G", "treated"], measures)


def few_groups_by_default() -> str:
    measures = {"sandwich": _share("sandwich"), "coverage": _coverage("x")}
    return _by_cell("few_groups_by_default", ["model", "G", "shocks"], measures)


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
