"""The cache of finished work in a sweep's folder, and the lock on that folder."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from priceflow.errors import InputError
from priceflow.files.writing import PARTIAL_SUFFIX, write_error, write_files
from priceflow_bench.provenance import digest
from priceflow_bench.sweep.cases import Case
from priceflow_bench.sweep.tasks import Outcome


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system holds the lock, so a killed sweep leaves none behind."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"another sweep is writing to {folder}. Wait for it, or choose another --out") from None
    except OSError as error:
        raise write_error(error, folder) from None
    try:
        for place in (".", "cache", "inputs", "figures", "tables"):
            for leftover in (folder / place).glob(f".*{PARTIAL_SUFFIX}"):
                leftover.unlink(missing_ok=True)
        yield
    finally:
        lock.release()


class Store:
    """An entry is a line with a checksum, a line of JSON, and then any arrays in NumPy's .npz format."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder / "cache"

    def save(self, key: str, case: Case, outcome: Outcome) -> None:
        head = {"row": outcome.row, "series": outcome.series, "limits": [case.timeout, case.memory_gib]}
        body = json.dumps(head).encode() + b"\n" + outcome.payload
        write_files(self._folder, {key: digest(key.encode() + body).encode() + b"\n" + body})

    def load(self, key: str, case: Case) -> Outcome | None:
        """None if the entry is missing or damaged, or is a failure under other limits."""
        try:
            checksum, _, body = (self._folder / key).read_bytes().partition(b"\n")
        except OSError:
            return None
        if checksum != digest(key.encode() + body).encode():
            return None
        line, _, payload = body.partition(b"\n")
        head = json.loads(line)
        if head["row"]["status"] in ("failed", "timeout") and head["limits"] != [case.timeout, case.memory_gib]:
            return None
        return Outcome(head["row"], head["series"], payload)
