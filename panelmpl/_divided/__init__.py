"""Fit a Dask DataFrame without bringing its rows together.

The rows are moved into parts of whole clusters, and the usual fitter runs on sums over those. A
pilot sample of the clusters chooses the columns, starts each search and is what the checks see.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from panelmpl._divided.tasks import PerPart
from panelmpl._inference.analysis import Analysis
from panelmpl._layout.setup import Setup


def fit_on_worker(whole: PerPart, call: Callable[[Setup], Analysis], setup: Setup) -> Analysis:
    """Fit data of one part where they are. `setup` is the model's own, which has no rows."""
    stored, (bare,) = whole.run(partial(_fit, call))
    return replace(
        bare,
        setup=replace(setup, description=bare.description),
        remote=lambda work: stored.gather(work)[0],
    )


def _fit(call: Callable[[Setup], Analysis], setup: Setup) -> tuple[Analysis, Analysis]:
    analysis = call(setup)
    bare = analysis.without_data()
    bare.setup = replace(bare.setup, description=analysis.description)
    return replace(analysis, known_likelihood=None), bare
