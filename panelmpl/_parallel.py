"""Run numbered replicates, each with its own random stream, on any joblib backend."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

Result = TypeVar("Result")

_BATCH, _BATCHES_FOR_A_WORKER = 10, 4


def replicate_rng(seed: int, *number: int) -> np.random.Generator:
    """Return a stream that depends on the replicate alone, not on who runs it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=number))


def shows_bar(wanted: bool | None) -> bool:
    """Unless told, show a bar only to someone at a terminal."""
    if wanted is not None:
        return wanted and sys.stderr is not None and bool(find_spec("tqdm"))
    is_main = threading.current_thread() is threading.main_thread()
    try:
        return is_main and sys.stderr.isatty() and bool(find_spec("tqdm"))
    except (AttributeError, ValueError):  # It may be None, closed, or a logger.
        return False


def run_batches(
    work: Callable[[Sequence[int]], list[Result]],
    numbers: Sequence[int],
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> Iterator[list[Result]]:
    """Yield the results of `work` on batches of `numbers`, in order."""
    batches = [numbers[k : k + _BATCH] for k in range(0, len(numbers), _BATCH)]
    # Some backends return everything at once, so they get the work in rounds.
    size = 1 if (count := effective_n_jobs(n_jobs)) == 1 else _BATCHES_FOR_A_WORKER * count
    results = (
        result
        for start in range(0, len(batches), size)
        for result in Parallel(n_jobs)(map(delayed(work), batches[start : start + size]))
    )
    if not shows_bar(progress):
        yield from results
        return
    from tqdm import tqdm

    with tqdm(total=len(numbers), desc=label, leave=False) as bar:
        for batch in results:
            bar.update(len(batch))
            yield batch
