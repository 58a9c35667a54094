"""Dask's tasks over the parts. Their values stay on a client's workers, or else on the local disk.

Every task is a pure function of others, so Dask can redo those of a worker that is lost.
"""

from __future__ import annotations

import copyreg
import inspect
import io
import os
import pickle
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from operator import getitem
from typing import IO, Any

import cloudpickle
import dask
import numpy as np
from dask.base import get_scheduler
from dask.threaded import get as in_threads

from panelmpl._engine.progress import advance
from panelmpl._engine.threads import one_blas_thread
from panelmpl._errors import held_warnings, warn_once


class PerPart:
    """A value for each part of the data, or the partitions of a Dask collection."""

    def __init__(self, values: Sequence[Any], source: PerPart | None = None) -> None:
        self.values = list(values)
        self.scheduler: Any = source.scheduler if source else get_scheduler() or in_threads
        self.folder: _Folder | None = source.folder if source else None

    def __len__(self) -> int:
        return len(self.values)

    def take(self, numbers: Iterable[int]) -> PerPart:
        return PerPart([self.values[k] for k in numbers], self)

    def gather(self, work: Callable[..., Any], *others: PerPart) -> list[Any]:
        """Return what `work` makes of each value, with those of the `others` beside it."""
        return self.run(lambda *values: (None, work(*values)), *others)[1]

    def run(
        self, work: Callable[..., tuple[Any, Any]], *others: PerPart, is_last: bool = False
    ) -> tuple[PerPart, list[Any]]:
        """Store the first of the two things that `work` returns, and bring back the second.

        A use that `is_last` lets go of each value as soon as it has served.
        """
        stored, store = self._successor()
        task = dask.delayed(partial(_performed, _InMemory(work), store))
        columns = zip(self.values, *(own.values for own in others), strict=True)
        done = self._persisted([task(*values) for values in columns], 2)
        if is_last:
            del columns
            self.values.clear()
        stored.values, reports = done[::2], []
        for report in done[1::2]:
            reports.append(report.compute(scheduler=self.scheduler).read())
            advance(len(reports), len(stored))
        warn_once([held for _, held in reports])
        return stored, [report for report, _ in reports]

    def regrouped(self, split: Callable[[Any], list[Any]], count: int, join: Any) -> PerPart:
        """Split each value into `count` pieces. Each new value is joined whenever it is used."""
        stored, store = self._successor()
        task = dask.delayed(partial(_pieces, split, store))
        pieces = self._persisted([task(value) for value in self.values], count)
        stored.values = [
            dask.delayed(partial(_joined, join))(*pieces[k::count]) for k in range(count)
        ]
        return stored

    def _persisted(self, tasks: list[Any], n_items: int) -> list[Any]:
        items = [dask.delayed(getitem)(task, k) for task in tasks for k in range(n_items)]
        with one_blas_thread():
            return list(dask.persist(*items, scheduler=self.scheduler))

    def _successor(self) -> tuple[PerPart, Callable[[Any], Any]]:
        """Return an empty one, and what stores its values. Only a client spills them by itself."""
        stored = PerPart([], self)
        if inspect.ismethod(self.scheduler):
            return stored, _InMemory
        stored.folder = _Folder()
        return stored, partial(_OnDisk, stored.folder.path)


class _Folder:
    def __init__(self) -> None:
        self.path = tempfile.mkdtemp(prefix="panelmpl-", dir=dask.config.get("temporary-directory"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def _performed(work: _InMemory, store: Callable[[Any], Any], *items: Any) -> tuple[Any, _InMemory]:
    with held_warnings() as held, _scratch_space():
        value, report = work.read()(*map(_opened, items))
    return None if value is None else store(value), _InMemory((report, held))


@contextmanager
def _scratch_space() -> Iterator[None]:
    """Hold 128 MB of free memory, which a task's temporary arrays use again and again.

    Dask starts its workers so that each such array would otherwise be fetched from the system
    and handed back, which doubles the time. Memory below a piece that is in use stays at hand.
    """
    pieces = [np.empty(2**16, np.uint8) for _ in range(2**11)]
    del pieces[:-1]
    yield


def _pieces(split: Callable[[Any], list[Any]], store: Callable[[Any], Any], item: Any) -> list[Any]:
    return [store(piece) for piece in split(_opened(item))]


def _joined(join: Callable[[list[Any]], Any], *pieces: Any) -> _InMemory:
    return _InMemory(join([_opened(piece) for piece in pieces]))


def _opened(item: Any) -> Any:
    return item.read() if isinstance(item, _InMemory | _OnDisk) else item


class _InMemory:
    def __init__(self, value: Any) -> None:
        self._value, self._size = value, 0

    def __sizeof__(self) -> int:
        """Dask spills by size, and cannot see the arrays inside our classes."""
        if not self._size:
            buffers: list[pickle.PickleBuffer] = []
            rest = _pickled(self._value, buffers.append)
            self._size = len(rest) + sum(own.raw().nbytes for own in buffers)
        return self._size

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (_pickled(self._value),)

    def read(self) -> Any:
        return self._value


def _unpickled(contents: bytes) -> _InMemory:
    return _InMemory(pickle.loads(contents))


class _OnDisk:
    def __init__(self, folder: str, value: Any) -> None:
        handle, self._path = tempfile.mkstemp(dir=folder)
        with os.fdopen(handle, "wb") as file:
            _dump(value, file)

    def read(self) -> Any:
        with open(self._path, "rb") as file:
            return pickle.load(file)


class _Pickler(cloudpickle.Pickler):
    """patsy's contrasts refuse to be pickled, though they hold only plain values."""

    def reducer_override(self, value: Any) -> Any:
        if type(value).__module__.startswith("patsy.") and hasattr(value, "__dict__"):
            return copyreg.__newobj__, (type(value),), vars(value)  # type: ignore[attr-defined]
        return super().reducer_override(value)


def _dump(value: Any, file: IO[bytes], on_buffer: Callable[[Any], None] | None = None) -> None:
    _Pickler(file, 5, on_buffer).dump(value)


def _pickled(value: Any, on_buffer: Callable[[Any], None] | None = None) -> bytes:
    _dump(value, file := io.BytesIO(), on_buffer)
    return file.getvalue()
