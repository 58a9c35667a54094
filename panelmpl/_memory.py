"""Refuse work that would not fit in memory, before the memory is taken."""

from panelmpl._errors import TooLarge
from panelmpl._machine import memory_limit, physical_memory

_LEAST_ALLOWED = 16e9
# What a fit keeps for each row, and for each cell of its design, with a margin.
ROW_BYTES, CELL_BYTES = 300, 64


def allowed_bytes() -> float:
    """Return the stated limit, or the machine's memory if that is more, but within any cap."""
    return min(max(_LEAST_ALLOWED, physical_memory()), memory_limit())


def require_memory(needed: float, subject: str, remedy: str) -> None:
    if needed > allowed_bytes():
        raise TooLarge(
            f"{subject} may need {needed / 1e9:.3g} GB of memory, which is over the limit of "
            f"{allowed_bytes() / 1e9:.3g} GB. {remedy}"
        )
