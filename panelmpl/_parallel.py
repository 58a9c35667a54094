"""Run numbered replicates, each with its own random stream, on any joblib backend."""

from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from typing import TypeVar

import numpy as np

Result = TypeVar("Result")

_BATCH = 10


def replicate_rng(seed: int, *number: int) -> np.random.Generator:
    """Return a stream that depends on the replicate alone, not on who runs it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=number))


def run_batches(
    work: Callable[[Sequence[int]], list[Result]],
    numbers: Sequence[int],
    n_jobs: int | None,
    progress: bool,
    label: str,
) -> Iterator[list[Result]]:
    """Yield the results of `work` on batches of `numbers`, in order."""
    batches = [numbers[k : k + _BATCH] for k in range(0, len(numbers), _BATCH)]
    if find_spec("joblib"):
        from joblib import Parallel, delayed

        results = Parallel(n_jobs, return_as="generator")(delayed(work)(batch) for batch in batches)
    elif n_jobs in (None, 1):
        results = map(work, batches)
    else:
        raise ImportError("n_jobs needs joblib. Install panelmpl with its 'parallel' extra.")
    if not (progress and find_spec("tqdm")):
        yield from results
        return
    from tqdm import tqdm

    with tqdm(total=len(numbers), desc=label, leave=False) as bar:
        for batch in results:
            bar.update(len(batch))
            yield batch
