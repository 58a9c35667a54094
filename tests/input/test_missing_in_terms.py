"""A row with a missing input is missing, unless the term is shown to fill it."""

from collections import defaultdict
from functools import partial
from types import FunctionType, ModuleType

import numpy as np
import pandas as pd
import pytest

from panelmpl import PanelPoisson

COUNT = 120


def frame():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(COUNT) // 6, "y": rng.poisson(3, COUNT)})
    drawn = {
        "x": rng.normal(1.5, 1, COUNT),
        "k": rng.integers(0, 4, COUNT) * 1.0,
        "f": rng.integers(0, 2, COUNT) * 1.0,
        "s": rng.choice(["a", "ab", "c"], COUNT),
    }
    holed = {name: pd.Series(v).mask(rng.random(COUNT) < 0.2) for name, v in drawn.items()}
    return data.assign(z=rng.normal(size=COUNT), **holed)


def floor_at_one(value):
    return max(1, value)


def zero_if_unknown(value):
    return 0 if pd.isna(value) else value


def through_a_helper(values):
    return values.map(zero_if_unknown) > 1


def filled(values):
    return values.fillna(0)


def squared(values):
    return values**2


PACKAGE = ModuleType("cleaning")
PACKAGE.clean = FunctionType(filled.__code__.replace(co_filename="site-packages/cleaning.py"), {})
AT_LEAST_ONE = partial(max, 1)
OTHERWISE = defaultdict(lambda: 5.0, {1.0: 2.0})


def taken(term, data):
    """Return the values that a model takes for a term, with NaN in the rows that it drops."""
    sample = PanelPoisson.from_formula(f"y ~ {term}", data, "id")._setup.layout.sample
    ((code, factor),) = sample.specification.factors.items()
    values = sample.values[code]
    if factor.levels is None:
        return pd.Series(values[0])
    return pd.Series(np.array([*factor.levels, np.nan], object)[values])


def by_pandas(term, data):
    names = globals() | {"I": lambda v: v, "C": lambda v: v} | dict(data.items())
    return pd.Series(np.asarray(eval(term, names)), data.index)


# Each takes a number and gives one. None of them fills anything.
STEPS = [
    *("{}.mask({} > 2, 2)", "{}.where(~({} > 2), 2)", "{}.where(lambda v: v > 1, 0)"),
    *("{}.clip(1, 2)", "z.clip(lower={})", "({} ** 0 + z)", "({}.between(1, 2) + z)"),
    *(
        "({}.isin([1, 2]) + z)",
        "({}.gt(1) * 1.0 + z)",
        "({}.ne(2) + z)",
        "{}.round().map(OTHERWISE)",
    ),
    *(
        "(z + np.where({} > 1, 1, 0))",
        "(z + np.digitize({}, [1, 2]))",
        "(z + np.isin({}, [1, np.nan]))",
    ),
    *("(z + np.logical_not({}))", "(z + np.searchsorted([1, 2], {}))", "(z + np.signbit({} - 1))"),
    *("(z + {}.values.astype('int32'))", "(z + {}.astype(bool))", "(z + {}.astype(str).str.len())"),
    *("{}.apply(lambda v: 3.0 if v > 1 else 0.5)", "{}.combine(z, max)"),
    *(
        "{}.groupby(id).transform(lambda v: v > np.nanmin(v) - 1) * z",
        "(z + np.array([v > 1 for v in {}]))",
    ),
    *("pd.concat([{}, z], axis=1).sum(axis=1)", "(z + np.select([{} < 1, {} > 2], [1, 2]))"),
]


def assert_complete_rows_only(term, inputs):
    data = frame()
    expected = by_pandas(term, data.dropna(subset=inputs)).reindex(data.index)
    assert taken(term, data).tolist() == pytest.approx(expected.tolist(), nan_ok=True)


@pytest.mark.parametrize("step", STEPS)
def test_no_step_invents_a_value(step):
    rng = np.random.default_rng(STEPS.index(step))
    for name in ("x", "k"):
        inner = step.replace("{}", name)
        assert_complete_rows_only(f"I({inner})", [name])
        assert_complete_rows_only(f"I(z + {rng.choice(STEPS).replace('{}', inner)})", [name])


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("k.apply(lambda v: 'two' if v == 2 else 'other')", "k"),
        ("np.where(f, z, -z)", "f"),
        ("C(k.astype(str))", "k"),
        ("C(np.where(z > 99, 'none', k))", "k"),
        ("s.str.contains('a')", "s"),
        ("I(x > np.median(x))", "x"),
        ("x.clip(upper=np.quantile(x, 0.8))", "x"),
        ("I(z + k.groupby(id).transform(lambda v: v > 1))", "k"),
    ],
)
def test_other_terms_that_do_not_fill(term, name):
    assert_complete_rows_only(term, [name])


@pytest.mark.parametrize(
    "term",
    [
        *("s.str.contains('a', na=False)", "np.fmax(k, z)", "k.isin([1, np.nan])"),
        *(
            "k.replace(np.nan, 7)",
            "k.add(z, fill_value=0)",
            "np.nan_to_num(x)",
            "x.combine_first(z)",
        ),
        *("k.map(pd.isna)", "x.where(x.notna(), z)"),
        *(
            "k.apply(lambda v: 9 if np.isnan(v) else v)",
            "np.array([0 if pd.isna(v) else v for v in k])",
        ),
        *("x.groupby(id).shift()", "x.groupby(id).transform(lambda v: v.shift())"),
        *(
            "x.rolling(3, min_periods=1).mean()",
            "pd.concat([x, k], axis=1).mean(axis=1, skipna=True)",
        ),
    ],
)
def test_what_the_user_filled_is_kept(term):
    expected = by_pandas(term, frame())
    assert taken(term, frame()).tolist() == pytest.approx(expected.tolist(), nan_ok=True)


@pytest.mark.parametrize("term", ["np.log(Q)", "I(I * Q('Q'))", "I(C * 2)", "C(C > 1)"])
def test_columns_named_like_the_functions(term):
    data = frame().assign(Q=lambda d: np.exp(d["z"]), I=2.0, C=lambda d: d["Q"])
    expected = {"np.log(Q)": data["z"], "C(C > 1)": data["Q"] > 1}.get(term, 2 * data["Q"])
    assert taken(term, data).tolist() == pytest.approx(expected.tolist())


@pytest.mark.parametrize(
    "term",
    [
        *("filled(x)", "PACKAGE.clean(x)", "k.map(zero_if_unknown)", "through_a_helper(k)"),
        *("x.map(floor_at_one)", "np.vectorize(floor_at_one, 'f')(x)", "x.pipe(PACKAGE.clean)"),
        *("x.apply(lambda v: floor_at_one(v))", "np.array([floor_at_one(v) for v in x])"),
        "x.map(AT_LEAST_ONE)",
    ],
)
def test_a_function_of_the_user_that_fills_is_refused_wherever_it_lives(term):
    with pytest.raises(ValueError, match="Compute the column beforehand"):
        taken(term, frame())
    complete = frame().dropna().reset_index(drop=True)
    assert taken(term, complete).tolist() == pytest.approx(by_pandas(term, complete).tolist())


def test_a_function_of_the_user_that_keeps_its_gaps():
    assert_complete_rows_only("I(z + (squared(x) > 1))", ["x"])
