"""A study's finished samples on disk: a header, then one line of JSON for each."""

import json
from pathlib import Path
from typing import Any

FORMAT_VERSION = 1


class Checkpoint:
    """Lines are only ever appended, so an interruption can tear the last one at most."""

    def __init__(self, path: Path, study: dict[str, Any]) -> None:
        self.path = path
        header = json.dumps({"panelmpl_study": FORMAT_VERSION, **study}).encode() + b"\n"
        if not path.exists() or path.stat().st_size == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(header)
        contents = path.read_bytes()
        if not contents.startswith(header):
            raise self.mismatch("its seed, estimators or parameters differ")
        whole = contents[: contents.rindex(b"\n") + 1]
        self.records = [json.loads(line) for line in whole.splitlines()[1:]]
        self._length = len(whole)

    def mismatch(self, reason: str) -> ValueError:
        return ValueError(
            f"{str(self.path)!r} is not a checkpoint of this study: {reason}. "
            "Give another path, or delete the file to start again."
        )

    def add(self, records: list[Any]) -> None:
        with self.path.open("r+b") as file:
            file.seek(self._length)
            self._length += file.write(
                "".join(json.dumps(record) + "\n" for record in records).encode()
            )
            file.truncate()
