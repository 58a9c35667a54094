"""The estimates of memory hold, and work that is too large is refused."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from panelmpl import _memory, complete_panel
from panelmpl._layout.size import expected_bytes
from tests.examples import EXAMPLES, allow_bias

pytestmark = allow_bias
LOGIT = EXAMPLES["PanelLogit"]


def one_huge_cluster(data):
    return data.assign(id=np.maximum(data["id"], data["id"].max() - 100), period=data.index)


def many_categories(data):
    return data.assign(y=pd.qcut(data["y"] + data["w"].sample(frac=1, random_state=0).values, 12))


@pytest.mark.large
@pytest.mark.parametrize(
    ("name", "method", "change", "options"),
    [
        ("PanelLogit", "integrated", None, {"formula": "y ~ x * C(period) + w * arm"}),
        ("PanelLogitMNAR", "conditional", None, {"formula": "y ~ x + w * arm"}),
        ("PanelLogitMNAR", "mcmpl", one_huge_cluster, {}),
        ("DynamicPanelLogit", "mcmpl", one_huge_cluster, {"lags": 4}),
        ("StratLogLogistic", "mcmpl", one_huge_cluster, {}),
        ("PanelOrderedLogit", "mcmpl", many_categories, {"absorb": "arm"}),
    ],
)
def test_a_fit_takes_less_than_is_expected(name, method, change, options):
    example = EXAMPLES[name]
    data = example.data(2000, 10).pipe(change or (lambda data: data))
    tracemalloc.start()
    model = example.build(data, **options)
    model.fit(method, R=10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    layout = model._setup.layout
    assert 0.1 < peak / expected_bytes(layout.panel, layout.family, len(data)) < 1


@pytest.mark.parametrize(
    ("allowed", "call", "subject"),
    [
        (1e5, lambda: LOGIT.build(), "A formula of about 3 columns"),
        (1e6, lambda: LOGIT.build(), "A fit of 360 rows"),
        (1e7, lambda: LOGIT.build(LOGIT.data(30, 20)).fit("orthogonal", 10_000), "10,001 patterns"),
        (1e4, lambda: complete_panel(LOGIT.data(), "id", "period"), "A panel of 60 clusters"),
    ],
)
def test_too_much_is_refused(allowed, call, subject, monkeypatch):
    monkeypatch.setattr(_memory, "allowed_bytes", lambda: allowed)
    with pytest.raises(ValueError, match=f"{subject}.* GB of memory"):
        call()
