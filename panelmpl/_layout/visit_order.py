"""The order of a cluster's rows in time, for a model that may not have been told it."""

import numpy as np
import pandas as pd

from panelmpl._arrays import Integers
from panelmpl._engine.panels.clusters import Clusters
from panelmpl._input.sample import Sample

_MOST_VISITS = 60


def visit_numbers(sample: Sample, rows: Integers, clusters: Clusters) -> tuple[Integers, list[str]]:
    """Number the visits of sorted rows, and label them.

    Without `time`, a covariate that looks like a schedule serves, and failing that the order
    of the input.
    """
    if sample.periods is not None and sample.schedule is not None:
        return sample.periods[rows].astype(np.intp), sample.schedule
    cluster = clusters.owners
    numeric = [
        line[rows] for values in sample.values.values() if values.ndim == 2 for line in values
    ]
    for values in numeric:
        if len(pd.unique(values[:2000])) <= min(_MOST_VISITS, 2 * clusters.sizes.max()):
            visit, times = pd.factorize(values, sort=True)
            if len(pd.unique(cluster * len(times) + visit)) == len(rows):
                return visit, [f"{time:g}" for time in times]
    places = clusters.places
    return places, [str(place + 1) for place in range(clusters.sizes.max())]
