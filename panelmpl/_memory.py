"""Refuse work that would not fit in memory, before the memory is taken."""

import mmap
import os

from panelmpl._errors import TooLarge

_LEAST_ALLOWED, _PIECE = 16e9, 2**28
# What a fit keeps for each row, and for each cell of its design, with a margin.
ROW_BYTES, CELL_BYTES = 300, 64


def allowed_bytes() -> float:
    """Return the stated limit, or the machine's memory if that is more. Windows does not say."""
    pages = os.sysconf("SC_PHYS_PAGES") if os.name == "posix" else 0
    return max(_LEAST_ALLOWED, pages * mmap.PAGESIZE)


def _can_reserve(size: float) -> bool:
    """Untouched pages cost nothing, but count against a `ulimit` beside all that is held."""
    try:
        pieces = [mmap.mmap(-1, _PIECE, access=mmap.ACCESS_COPY) for _ in range(int(size / _PIECE))]
    except OSError:
        return False
    del pieces
    return True


def require_memory(needed: float, subject: str, remedy: str) -> None:
    problem = f"{subject} may need {needed / 1e9:.3g} GB of memory, which is"
    if needed > allowed_bytes():
        raise TooLarge(f"{problem} over the limit of {allowed_bytes() / 1e9:.3g} GB. {remedy}")
    if not _can_reserve(needed):
        raise TooLarge(f"{problem} more than this process is allowed. {remedy}")
