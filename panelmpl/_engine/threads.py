"""Work on blocks of clusters, in threads where that is safe."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from panelmpl._engine import allocator, blas
from panelmpl._engine.progress import advance
from panelmpl._machine import core_count

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS, _SECONDS_ASLEEP = 8, 0.2
_SHARES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "BLIS_NUM_THREADS", "NUMBA_NUM_THREADS")
_worker = threading.local()

allocator.raise_threshold()


def thread_count() -> int:
    """Return how many threads a fit may use.

    Workers of joblib and Dask are either threads themselves or processes that are told their
    share, so threads never pile up under them.
    """
    if threading.current_thread() is not threading.main_thread():
        return 1
    # joblib leaves alone any of these that the user has exported, so the least one is the share.
    names = _SHARES if multiprocessing.parent_process() else _SHARES[:1]
    settings = [int(text) for name in names if (text := os.environ.get(name, "")).isdigit()]
    return max(min(settings), 1) if settings else min(core_count(), _MOST_THREADS)


def stop_if_abandoned() -> None:
    """Let long work in a thread end once its caller has been interrupted or has failed."""
    if getattr(_worker, "abandoned", None) and _worker.abandoned.is_set():
        raise CancelledError


def map_blocks(work: Callable[[Item], Result], blocks: Sequence[Item]) -> list[Result]:
    """Apply `work` to each block and return the results in order."""

    def quietly(block: Item) -> Result:
        stop_if_abandoned()
        # A trial step may overflow; the optimiser sees the non-finite value and retreats.
        with np.errstate(all="ignore"):
            return work(block)

    def collect(results: Iterable[Result]) -> list[Result]:
        done = []
        for result in results:
            done.append(result)
            advance(len(done), len(blocks))
        return done

    if len(blocks) <= 1 or (threads := thread_count()) == 1:
        return collect(map(quietly, blocks))
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(threads, "", setattr, (_worker, "abandoned", abandoned))
    with blas.in_one_thread(), pool:
        try:
            return collect(map(_awaited, [pool.submit(quietly, block) for block in blocks]))
        finally:
            abandoned.set()


def _awaited(future: Future[Result]) -> Result:
    """An interrupt that comes as no signal, as in Jupyter on Windows, cannot end a wait."""
    while not future.done():
        wait([future], _SECONDS_ASLEEP)
    return future.result()
