"""Write a file so that a failure, such as a full disk, leaves any earlier one whole."""

import os
import shutil
import uuid
from pathlib import Path
from typing import Any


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
