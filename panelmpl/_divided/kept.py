"""Values that stay where they were computed: on a client's workers, or else on the local disk.

Every task is a pure function of others, so Dask can redo those of a worker that is lost.
"""

from __future__ import annotations

import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import getitem
from typing import Any

import dask
from dask.base import get_scheduler
from dask.threaded import get as in_threads

from panelmpl._divided.boxes import InMemory, OnDisk, opened
from panelmpl._engine import allocator, blas
from panelmpl._engine.progress import advance
from panelmpl._errors import Held, held_warnings, warn

_PARTICULARS = re.compile(r"\(first at index.*?\)|(?<= )\d[\d,]*(?= )|(?<=row)s")


class Kept:
    """A value for each part of the data, or the partitions of a Dask collection."""

    def __init__(self, items: Sequence[Any], scheduler: Any = None, owner: Any = None) -> None:
        self._items, self._owner = list(items), owner
        self._scheduler = scheduler or get_scheduler() or in_threads
        self._client = getattr(self._scheduler, "__self__", None)

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, some: int | slice) -> Kept:
        items = self._items[some] if isinstance(some, slice) else [self._items[some]]
        return Kept(items, self._scheduler, self._owner or self)

    def __mul__(self, count: int) -> Kept:
        return Kept(self._items * count, self._scheduler, self._owner or self)

    def gather(self, work: Callable[..., Any], *others: Kept | None) -> list[Any]:
        """Return what `work` makes of each value, with those of the `others` beside it."""
        return self.run(partial(_keeping_nothing, work), *others)[1]

    def keep(self, work: Callable[..., Any], *others: Kept | None) -> Kept:
        return self.run(partial(_reporting_nothing, work), *others)[0]

    def run(
        self, work: Callable[..., tuple[Any, Any]], *others: Kept | None, is_last: bool = False
    ) -> tuple[Kept, list[Any]]:
        """Keep the first of the two things that `work` returns, and bring back the second.

        A use that `is_last` lets go of each value as soon as it has served.
        """
        kept, store = self._successor()
        task = dask.delayed(partial(_performed, InMemory(work), store))
        beside = ([None] * len(self) if own is None else own._items for own in others)  # noqa: SLF001
        tasks = [task(*items) for items in zip(self._items, *beside, strict=True)]
        handles = self._started([_item(own, k) for own in tasks for k in (0, 1)])
        del tasks
        if is_last:
            self._items.clear()
        kept._items = handles[::2]  # noqa: SLF001
        reports = list(map(opened, self._awaited(handles[1::2])))
        _relay([held for _, held in reports])
        return kept, [report for report, _ in reports]

    def regrouped(self, split: Callable[[Any], list[Any]], count: int, join: Any) -> Kept:
        """Split each value into `count` pieces. Each new value is joined whenever it is used."""
        kept, store = self._successor()
        tasks = [dask.delayed(partial(_pieces, split, store))(item) for item in self._items]
        pieces = self._started([_item(own, k) for own in tasks for k in range(count)])
        joined = dask.delayed(partial(_joined, join))
        kept._items = [joined(*pieces[k::count]) for k in range(count)]  # noqa: SLF001
        return kept

    def _successor(self) -> tuple[Kept, Callable[[Any], Any]]:
        """Return an empty one, and what stores its values for as long as it lives."""
        kept = Kept([], self._scheduler)
        if self._client is not None:
            return kept, InMemory
        folder = tempfile.mkdtemp(prefix="panelmpl-")
        weakref.finalize(kept, shutil.rmtree, folder, ignore_errors=True)
        return kept, partial(OnDisk, folder)

    def _started(self, tasks: list[Any]) -> list[Any]:
        if self._client is not None:
            return list(self._client.compute(tasks))
        with blas.in_one_thread():
            return list(dask.compute(*tasks, scheduler=self._scheduler))

    def _awaited(self, handles: list[Any]) -> list[Any]:
        if self._client is None:
            return handles
        results = []
        for future in handles:
            results.append(future.result())
            advance(len(results), len(handles))
        return results


def _item(task: Any, number: int) -> Any:
    return dask.delayed(getitem)(task, number)


def _performed(work: InMemory, store: Callable[[Any], Any], *items: Any) -> Any:
    with held_warnings() as held, allocator.keeping_freed_memory():
        value, report = work.read()(*map(opened, items))
    return None if value is None else store(value), InMemory((report, held))


def _keeping_nothing(work: Callable[..., Any], *values: Any) -> tuple[None, Any]:
    return None, work(*values)


def _reporting_nothing(work: Callable[..., Any], *values: Any) -> tuple[Any, None]:
    return work(*values), None


def _pieces(split: Callable[[Any], list[Any]], store: Callable[[Any], Any], item: Any) -> list[Any]:
    return [store(piece) for piece in split(opened(item))]


def _joined(join: Callable[[list[Any]], Any], *pieces: Any) -> Any:
    return InMemory(join([opened(piece) for piece in pieces]))


def _relay(by_part: Sequence[Iterable[Held]]) -> None:
    """Issue each warning once, though its counts and examples differ between the parts."""
    if len(by_part) == 1:
        for message in by_part[0]:
            warn(message, message.category)
        return
    for message in {_PARTICULARS.sub("", own): own for held in by_part for own in held}.values():
        warn(f"{message} (In one of {len(by_part)} parts of the data.)", message.category)
