"""Show how far a long fit has come."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

from panelmpl._parallel import shows_bar

_DELAY = 3.0


class Progress:
    """A bar for the current pass over the data. It appears once the fit has run for a while."""

    def __init__(self, is_printed: bool, has_bar: bool) -> None:
        self._is_printed, self._has_bar = is_printed, has_bar
        self._began, self._stage = time.monotonic(), "fitting"
        self._bar: Any = None

    def report(self, message: str) -> None:
        self._stage = message
        if self._is_printed:
            print(f"panelmpl: {message}", flush=True)

    def advance(self, done: int, total: int) -> None:
        if not self._has_bar or time.monotonic() - self._began < _DELAY:
            return
        if self._bar is None:
            from tqdm import tqdm

            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
            self._bar = tqdm(
                desc=self._stage, total=total, bar_format=layout, leave=False, miniters=0
            )
        self._bar.desc, self._bar.total, self._bar.n = self._stage, total, done
        self._bar.update(0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def showing_progress(is_printed: bool, has_bar: bool | None) -> Iterator[Progress]:
    if has_bar and not find_spec("tqdm"):
        raise ImportError("progress=True needs tqdm. Install panelmpl with its 'parallel' extra.")
    progress = Progress(is_printed, shows_bar(False if is_printed and not has_bar else has_bar))
    token = _current.set(progress)
    try:
        yield progress
    finally:
        _current.reset(token)
        progress.close()


def advance(done: int, total: int) -> None:
    if (progress := _current.get()) is not None:
        progress.advance(done, total)
