"""Numba's disk cache, made harmless: an entry that cannot be written or trusted only costs a compilation."""

import hashlib
import pickle
from contextlib import suppress
from functools import cache
from typing import Any


def _checksum(key: Any, body: bytes) -> bytes:
    return hashlib.sha256(repr(key).encode() + body).digest()


class _CheckedFile:
    """Damaged machine code would crash the process as it loads, so each entry carries a checksum."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.flush = file.flush

    def save(self, key: Any, data: Any) -> None:
        from numba.core.serialize import dumps

        body = dumps(data)
        self._file.save(key, (_checksum(key, body), body))

    def load(self, key: Any) -> Any:
        checksum, body = self._file.load(key) or (b"", b"")
        return pickle.loads(body) if checksum == _checksum(key, body) else None


@cache
def _tolerant_class() -> Any:
    from numba.core.caching import FunctionCache

    class TolerantCache(FunctionCache):
        _cache_file: Any

        def __init__(self, function: Any) -> None:
            super().__init__(function)
            self._cache_file = _CheckedFile(self._cache_file)

        def load_overload(self, signature: Any, context: Any) -> Any:
            try:
                return super().load_overload(signature, context)
            except Exception:
                with suppress(Exception):
                    self.flush()  # a damaged index would stop the new entry from being saved
                return None

        def save_overload(self, signature: Any, data: Any) -> None:
            with suppress(Exception):
                super().save_overload(signature, data)

    return TolerantCache


def keep_on_disk(compiled: Any, function: Any) -> None:
    """This reaches into Numba's private parts. If they have changed, or nothing can be written, there is no cache."""
    with suppress(Exception):
        compiled._cache = _tolerant_class()(function)  # noqa: SLF001
