"""A term gives what the same column computed beforehand gives, or a clear refusal.

Each random term comes with its column, worked out here in plain floats.
"""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

from panelmpl import PanelResults
from tests.examples import EXAMPLES, assert_same

MODELS = [
    "PanelLogit",
    "PanelProbit",
    "PanelLogitMNAR",
    "StratWeibull",
    "DynamicPanelLogit",
    "PanelAR1",
]
TYPES = {
    "u": ["float64", "Float64", "double[pyarrow]", "object"],
    "k": ["float64", "float32", "Int8", "Int64", "UInt16", "int32[pyarrow]", "object"],
    "big": ["Int64", "int64[pyarrow]"],
    "flag": ["boolean", "bool[pyarrow]", "object"],
    "g": ["object", "string", "category", "string[pyarrow]"],
}
REFUSALS = ("depends on other rows", "True + True", "has no derivative")


def known(value, *inputs):
    return pd.Series(value, inputs[0].index, float).where(
        pd.concat(inputs, axis=1).notna().all(axis=1)
    )


def number(rng, d, depth):
    """Return the code of a random number, and its values."""
    if depth == 0:
        name = rng.choice(["u", "k", "w"])
        return name, d[name]
    (a, x), (b, y), (f, flags) = (
        number(rng, d, depth - 1),
        number(rng, d, 0),
        flag(rng, d, depth - 1),
    )
    options = [
        (f"({a} * {b} + 1)", x * y + 1),
        (f"({a} - {b} / 3)", x - y / 3),
        (f"({a} * {f})", x * flags),
        (f"({a} + big**4 / 1e20)", x + d["big"] ** 4 / 1e20),
        (f"np.log1p(np.abs({a}))", np.log1p(x.abs())),
        (f"{a}.fillna(2)", x.fillna(2)),
        (f"({a} - {a}.mean())", x - x.mean()),
        (f"{a}.clip(upper={a}.quantile(0.8))", x.clip(upper=x.quantile(0.8))),
        (
            f"({b} + np.where({f}, {a}, 0))",
            y + x.where(flags == 1, 0).where(flags.notna() | (x == 0)),
        ),
        (f"{b}.rank()", y.rank()),
        (f"{a}.shift()", x.shift()),
    ]
    return options[rng.integers(len(options))]


def flag(rng, d, depth):
    if depth == 0:
        options = [
            ("flag", d["flag"]),
            ("(u > 0)", known(d["u"] > 0, d["u"])),
            ("k.isin([1, 4])", known(d["k"].isin([1, 4]), d["k"])),
            ("(g == 'a')", known(d["g"] == "a", d["g"])),
            ("(u.notna() & (u > 0))", 1.0 * (d["u"] > 0)),
        ]
        return options[rng.integers(len(options))]
    (f, p), (g, q) = flag(rng, d, depth - 1), flag(rng, d, 0)
    options = [
        (f"(~{f})", 1 - p),
        (f"({f} & {g})", (p * q).mask((p == 0) | (q == 0), 0)),
        (f"({f} | {g})", (p + q - p * q).mask((p == 1) | (q == 1), 1)),
        (f"({f} ^ {g})", (p - q).abs()),
        (f"{f}.fillna(False)", p.fillna(0)),
    ]
    return options[rng.integers(len(options))]


def case(seed):
    rng = np.random.default_rng(seed)
    example = EXAMPLES[MODELS[seed % len(MODELS)]]
    data = example.data(70, seed=seed).sample(frac=1, random_state=rng)
    count = len(data)
    drawn = {
        "u": rng.normal(size=count),
        "k": rng.integers(0, 6, count) * 1.0,
        "big": rng.integers(6 * 10**4, 10**5, count) * 1.0,
        "flag": rng.integers(0, 2, count) * 1.0,
        "g": rng.choice(["a", "b"], count),
    }
    for name, values in drawn.items():
        holes = rng.random(count) < rng.choice([0, 0.04])
        data[name] = pd.Series(values, data.index).mask(holes)
    code, values = number(rng, data, int(rng.integers(1, 4)))
    typed = data.assign(flag=data["flag"].astype("boolean"))
    typed = typed.astype({name: str(rng.choice(kinds)) for name, kinds in TYPES.items()})
    return example, typed, f"I({code})", data.assign(term=values)


def outcomes(results, new):
    calls = {
        "fitted": results.predict,
        "new": lambda: results.get_prediction(new).summary_frame(),
        "effects": lambda: results.get_margeff().summary_frame().iloc[:, :2],
    }
    for name, call in calls.items():
        try:
            yield name, call().to_numpy()
        except NotImplementedError:
            continue
        except ValueError as refusal:
            assert any(phrase in str(refusal) for phrase in REFUSALS)
            yield name, None


@pytest.mark.filterwarnings("ignore:The clusters are too short")
@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.slow] * (k >= 18)) for k in range(24)]
)
def test_a_term_gives_what_its_column_gives(seed):
    example, data, term, beforehand = case(seed)
    with warnings.catch_warnings():
        # Both fits may rightly warn, of dropped rows or of bias.
        warnings.filterwarnings("ignore", "In .* rows|The missingness|The clusters|Left out")
        results = example.read(data, f"y ~ x + {term}")
        expected = example.read(beforehand, "y ~ x + term")
    assert_same(results, expected)
    file = io.BytesIO()
    results.save(file)
    loaded, chosen = PanelResults.load(io.BytesIO(file.getvalue())), data["id"] < 3
    assert str(loaded.summary()) == str(results.summary())
    wanted = dict(outcomes(expected, beforehand[chosen]))
    for (name, ours), (_, reloaded) in zip(
        *(outcomes(r, data[chosen]) for r in (results, loaded)), strict=True
    ):
        if ours is None:
            assert reloaded is None
            assert "rank" in term or "shift" in term
        else:
            np.testing.assert_allclose(ours, wanted[name], rtol=1e-4, atol=1e-7, err_msg=name)
            np.testing.assert_allclose(reloaded, ours, rtol=1e-9, err_msg=name)
