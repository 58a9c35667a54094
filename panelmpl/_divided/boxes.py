"""Containers in which values go between Dask's tasks."""

from __future__ import annotations

import copyreg
import io
import os
import pickle
import tempfile
from collections.abc import Callable
from typing import IO, Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):
    """patsy's transforms and contrasts refuse to be pickled, though they hold only plain values."""

    def reducer_override(self, value: Any) -> Any:
        if type(value).__module__.startswith("patsy.") and hasattr(value, "__dict__"):
            return copyreg.__newobj__, (type(value),), vars(value)  # type: ignore[attr-defined]
        return super().reducer_override(value)


def _dump(value: Any, file: IO[bytes], on_buffer: Callable[[Any], None] | None = None) -> None:
    _Pickler(file, 5, on_buffer).dump(value)


def _pickled(value: Any, on_buffer: Callable[[Any], None] | None = None) -> bytes:
    _dump(value, file := io.BytesIO(), on_buffer)
    return file.getvalue()


def copied(value: Any) -> Any:
    return pickle.loads(_pickled(value))


class InMemory:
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


def _unpickled(contents: bytes) -> InMemory:
    return InMemory(pickle.loads(contents))


class OnDisk:
    def __init__(self, folder: str, value: Any) -> None:
        handle, self._path = tempfile.mkstemp(dir=folder)
        with os.fdopen(handle, "wb") as file:
            _dump(value, file)

    def read(self) -> Any:
        with open(self._path, "rb") as file:
            return pickle.load(file)


def opened(item: Any) -> Any:
    return item.read() if isinstance(item, InMemory | OnDisk) else item
