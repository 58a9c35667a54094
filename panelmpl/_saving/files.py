"""Read and write files, whatever is installed and whatever fails."""

import datetime
import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import IO, Any

from panelmpl._errors import Lost
from panelmpl._saving.values import zone_from

# pandas 2 pickled its time zones by these names, and pandas 3 does without pytz.
_PYTZ = {
    "_p": lambda name, *offsets: zone_from(name),
    "_UTC": lambda: datetime.UTC,
    "FixedOffset": lambda minutes: zone_from(60.0 * minutes),
}


class Missing:
    """Stands for a class that cannot be imported; its instances swallow their state."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module == "pytz" and name in _PYTZ:
            return _PYTZ[name]
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError):
            return type(name, (Missing,), {"__module__": module})


def load(file: IO[bytes]) -> Any:
    return _Unpickler(file).load()


def as_lost(value: Any) -> Any:
    """Return a marker in place of a missing class or one of its instances."""
    kind = value if isinstance(value, type) else type(value)
    return Lost(kind.__name__) if issubclass(kind, Missing) else value


def replace_file(name: Any, contents: bytes) -> None:
    path = Path(os.path.realpath(os.fsdecode(name)))
    # A device cannot be replaced, nor a file in a closed folder. A read-only one must refuse.
    is_replaceable = path.is_file() and os.access(path, os.W_OK)
    if not os.access(path.parent, os.W_OK) or (os.path.exists(name) and not is_replaceable):
        with open(name, "wb") as file:
            file.write(contents)
        return
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            if is_replaceable:
                shutil.copymode(path, draft)
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
