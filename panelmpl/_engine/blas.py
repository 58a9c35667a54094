"""Keep OpenBLAS to one thread while ours are at work.

Two sets of threads on the same cores wait for each other, which doubles the time of a fit with
many columns. NumPy has no call for this, so it is looked up in the library that NumPy loaded.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from numpy.linalg import _umath_linalg

# As in the wheels of NumPy 2, those of NumPy 1, and a system's own build.
_SPELLINGS = (
    "scipy_openblas_{}_num_threads64_",
    "openblas_{}_num_threads64_",
    "openblas_{}_num_threads",
)


@cache
def _controls() -> tuple[Any, ...]:
    """Return the functions that get and set the count, or nothing under another library."""
    for spelling in _SPELLINGS:
        with suppress(OSError, AttributeError):
            library = ctypes.CDLL(_umath_linalg.__file__)
            return tuple(getattr(library, spelling.format(verb)) for verb in ("get", "set"))
    return ()


@contextmanager
def in_one_thread() -> Iterator[None]:
    read, write = _controls() or (lambda: 1, lambda count: None)
    before = read()
    write(1)
    try:
        yield
    finally:
        write(before)
