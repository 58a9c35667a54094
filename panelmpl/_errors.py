"""The package's own errors and warnings."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = os.path.dirname(__file__) + os.sep
_held: ContextVar[list["Held"] | None] = ContextVar("held_warnings", default=None)


class EstimationError(ValueError):
    """The data are well formed, but the estimate that was asked for does not exist.

    Examples are a covariate that separates the response, data with no informative
    cluster, and a modified likelihood with no local maximum.
    """

    __module__ = "panelmpl"


class TooLarge(ValueError):
    """The work that was asked for is over a limit of memory or time."""


class Held(str):
    """The message of a warning that was not issued."""

    category: type[Warning]
    about: object


@contextmanager
def held_warnings() -> Iterator[list[Held]]:
    """Collect this package's warnings. Unlike `catch_warnings`, it is safe in threads."""
    messages: list[Held] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning], about: object = None) -> None:
    """Issue a warning that points at the user's own line.

    One that counts rows says what it is `about`, since each part of large data has its own count.
    """
    if (held := _held.get()) is not None:
        held.append(Held(message))
        held[-1].category, held[-1].about = category, about or message
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def warn_once(by_part: Sequence[Iterable[Held]]) -> None:
    """Issue what the parts of the data held, once for each thing that it is about."""
    where = f" (In one of {len(by_part)} parts of the data.)" * (len(by_part) > 1)
    for message in {own.about: own for held in by_part for own in held}.values():
        warn(message + where, message.category, message.about)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Show the first few items, for a message."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


class Lost(str):
    """Stands for an object that could not be saved or restored, and reads as its name."""

    __slots__ = ()
