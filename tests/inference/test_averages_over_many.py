"""With many clusters an average takes a quicker rule, and a law that few of them gave."""

import numpy as np
import pytest

from panelmpl._estimators import integrated
from tests.examples import EXAMPLES, allow_bias


@pytest.mark.large
@allow_bias
@pytest.mark.parametrize("name", ["PanelLogit", "PanelTobit", "StratWeibull"])
def test_the_quick_way_is_within_a_tenth_of_an_error(name, monkeypatch):
    example = EXAMPLES[name]
    results = example.build(example.data(8000, 3), "y ~ x").fit("mpl")
    times = 1.0 if example.kind == "time" else None

    def means():
        return results.get_means({"x": [-2, 1]}, times=times).summary_frame()

    quick = means()
    monkeypatch.setattr(integrated, "_MANY_CLUSTERS", np.inf)
    exact = means()
    gaps = (quick["estimate"] - exact["estimate"]).abs() / exact["std_err"]
    assert gaps.between(1e-9, 0.1).all()
    np.testing.assert_allclose(quick["std_err"], exact["std_err"], rtol=0.03)
