"""Work on blocks of clusters, in threads where that is safe."""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from panelmpl._engine.progress import advance

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS, _SECONDS_ASLEEP = 8, 0.2
_worker = threading.local()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _cores() -> int:
    return int(joblib.cpu_count())


def _most_threads() -> int:
    return int(min(_MOST_THREADS, _cores(), *(own["num_threads"] for own in _blas().info())))


def thread_count() -> int:
    """Return how many threads a fit may use: as many as the BLAS may, which they stand in for.

    Workers of joblib and Dask are either threads themselves or processes whose BLAS is told its
    share, so threads never pile up under them.
    """
    if threading.current_thread() is not threading.main_thread():
        return 1
    return _most_threads()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Two sets of threads on the same cores wait for each other, which can double a fit's time.

    The count belongs to the whole process, so only a caller that has several threads may set it.
    """
    return _blas().limit(limits=1) if thread_count() > 1 else nullcontext()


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
    with one_blas_thread(), pool:
        try:
            return collect(map(_awaited, [pool.submit(quietly, block) for block in blocks]))
        finally:
            abandoned.set()


def _awaited(future: Future[Result]) -> Result:
    """An interrupt that comes as no signal, as in Jupyter on Windows, cannot end a wait."""
    while not future.done():
        wait([future], _SECONDS_ASLEEP)
    return future.result()
