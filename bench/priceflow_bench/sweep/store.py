"""The cache of finished work in a sweep's folder."""

import json
from pathlib import Path
from typing import Any

from priceflow_bench.provenance import digest
from priceflow_bench.sweep.cases import Case
from priceflow_bench.sweep.tasks import Outcome
from priceflow_bench.writing import write_files


class Store:
    """An entry is a line with a checksum, a line of JSON, and then any arrays in NumPy's .npz format."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder / "cache"

    def save(self, key: str, case: Case, outcome: Outcome) -> None:
        head: dict[str, Any] = {"row": outcome.row, "series": outcome.series, "limits": [case.timeout, case.memory_gib]}
        head["fingerprint"] = outcome.fingerprint
        body = json.dumps(head).encode() + b"\n" + outcome.payload
        files = {} if (self._folder / ".gitignore").exists() else {".gitignore": b"*\n"}
        write_files(self._folder, files | {key: digest(key.encode() + body).encode() + b"\n" + body})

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
        return Outcome(head["row"], head["series"], payload, fingerprint=head["fingerprint"])
