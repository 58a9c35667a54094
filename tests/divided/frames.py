"""The same rows as a pandas frame and as a Dask one."""

import dask.dataframe as dd
import numpy as np

from tests.examples import EXAMPLES

LOGIT = EXAMPLES["PanelLogit"]


def scattered(data, n_partitions=4):
    return dd.from_pandas(data.sample(frac=1, random_state=0).reset_index(drop=True), n_partitions)


def both(example, data, *args, **options):
    """Return the model on Dask, and then in memory."""
    return [example.build(own, *args, **options) for own in (scattered(data), data)]


def assert_near(ours, expected, tolerance=1e-4, errors=1e-3):
    assert ours.converged
    assert (ours.nobs, ours.n_groups) == (expected.nobs, expected.n_groups)
    assert list(ours.params.index) == list(expected.params.index)
    assert ((ours.params - expected.params).abs() / expected.bse.fillna(1)).max() < tolerance
    np.testing.assert_allclose(ours.bse, expected.bse, rtol=errors)
