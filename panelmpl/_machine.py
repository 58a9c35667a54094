"""What this process may use: a terminal, and memory and cores within any limit set on it."""

import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def shows_bar(wanted: bool | None) -> bool:
    """Unless told, show a bar only to someone at a terminal."""
    if wanted is not None:
        return wanted and sys.stderr is not None and bool(find_spec("tqdm"))
    is_main = threading.current_thread() is threading.main_thread()
    try:
        return is_main and sys.stderr.isatty() and bool(find_spec("tqdm"))
    except (AttributeError, ValueError):  # It may be None, closed, or a logger.
        return False


def physical_memory() -> float:
    """Return zero if it is not known."""
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 0.0


def memory_limit() -> float:
    limits = [*_settings("memory", "memory.max"), *_settings("memory", "memory.limit_in_bytes")]
    with suppress(ImportError):
        import resource

        limits += [
            resource.getrlimit(kind)[:1] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
    return min((limit for limit, *_ in limits if limit > 0), default=math.inf)


def core_count() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    quotas, periods = (_settings("cpu", f"cpu.cfs_{part}_us") for part in ("quota", "period"))
    older = (quota + period for quota, period in zip(quotas, periods, strict=False))
    shares = [
        quota / period for quota, period in [*_settings("cpu", "cpu.max"), *older] if quota > 0
    ]
    return math.ceil(min([len(affinity(0)) if affinity else os.cpu_count() or 1, *shares]))


@cache
def _settings(controller: str, name: str) -> tuple[tuple[float, ...], ...]:
    """Return the numbers in that file of each control group that holds this process."""
    found = []
    for folder in _folders(controller):
        with suppress(OSError, ValueError):  # "max" is no limit.
            found.append(tuple(map(float, (folder / name).read_text().split())))
    return tuple(numbers for numbers in found if numbers)


def _folders(controller: str) -> Iterator[Path]:
    """Version 2 has one tree, under no name. Version 1 has a tree for each controller."""
    with suppress(OSError, ValueError):
        for _, names, path in (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()):
            if not names or controller in names.split(","):
                own = Path(path.lstrip("/"))
                yield from (_GROUPS / names / part for part in (own, *own.parents))
