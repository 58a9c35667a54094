"""Keep glibc from handing each temporary array back to the system and faulting it in again.

It does that with any of over 128 kB, which doubles the time of a fit on blocks of that size.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
# Whole columns must still go back, or a worker would seem to be out of memory.
_USUAL, _FOR_BLOCKS, _LARGEST = 2**17, 2**22, 2**25


def raise_threshold() -> None:
    """glibc raises its threshold to the size of any large block that is freed."""
    np.empty(_LARGEST // 8 - 2**10)


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Dask's workers are started with a setting that stops it from doing so."""
    setting = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not setting.isdigit():
        yield
        return
    _set(trim=2 * _LARGEST, mmap=_FOR_BLOCKS)
    try:
        yield
    finally:
        _set(trim=int(setting), mmap=_USUAL)


def _set(trim: int, mmap: int) -> None:
    with suppress(OSError, AttributeError, TypeError):
        library = ctypes.CDLL(None)
        library.mallopt(_TRIM_THRESHOLD, trim)
        library.mallopt(_MMAP_THRESHOLD, mmap)
        library.malloc_trim(0)
