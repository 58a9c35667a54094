"""Run numbered replicates, each with its own random stream, on any joblib backend."""

from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from typing import TypeVar

import numpy as np

from panelmpl._machine import shows_bar

Result = TypeVar("Result")

_BATCH = 10


def replicate_rng(seed: int, *number: int) -> np.random.Generator:
    """Return a stream that depends on the replicate alone, not on who runs it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=number))


def _with_joblib(
    work: Callable[[Sequence[int]], list[Result]], batches: list[Sequence[int]], n_jobs: int | None
) -> Iterator[list[Result]]:
    from joblib import Parallel, delayed, effective_n_jobs

    try:
        parallel, size = Parallel(n_jobs, return_as="generator"), len(batches) + 1
    except ValueError:
        # Some backends return everything at once, so they get the work in rounds.
        parallel, size = Parallel(n_jobs), 4 * effective_n_jobs(n_jobs)
    for start in range(0, len(batches), size):
        yield from parallel(delayed(work)(batch) for batch in batches[start : start + size])


def run_batches(
    work: Callable[[Sequence[int]], list[Result]],
    numbers: Sequence[int],
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> Iterator[list[Result]]:
    """Yield the results of `work` on batches of `numbers`, in order."""
    batches = [numbers[k : k + _BATCH] for k in range(0, len(numbers), _BATCH)]
    if find_spec("joblib"):
        results = _with_joblib(work, batches, n_jobs)
    elif n_jobs in (None, 1):
        results = map(work, batches)
    else:
        raise ImportError("n_jobs needs joblib. Install panelmpl with its 'parallel' extra.")
    if not shows_bar(progress):
        yield from results
        return
    from tqdm import tqdm

    with tqdm(total=len(numbers), desc=label, leave=False) as bar:
        for batch in results:
            bar.update(len(batch))
            yield batch
