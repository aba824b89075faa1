"""Numba's disk cache, made harmless: an entry that cannot be written or trusted only costs a compilation.

Processes that need the same kernel take turns, so that one compiles it and the others load it.
"""

import hashlib
import logging
import pickle
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

# A process waits at most this long for another, which may have given up on the kernel.
_PATIENCE_SECONDS = 60


@cache
def _announce() -> None:
    logging.getLogger("priceflow").info("compiling the numerical kernels. This takes up to half a minute, only once")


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
            self._lock_path = Path(self.cache_path, f"{function.__module__}.{function.__name__}.lock")
            self._turn = ExitStack()

        def _load(self, signature: Any, context: Any) -> Any:
            try:
                return super().load_overload(signature, context)
            except Exception:
                with suppress(Exception):
                    self.flush()  # a damaged index would stop the new entry from being saved
                return None

        def load_overload(self, signature: Any, context: Any) -> Any:
            """After None, Numba compiles the kernel and saves it. This process has its turn until then."""
            if (found := self._load(signature, context)) is not None:
                return found
            from filelock import FileLock

            self._turn.close()
            with suppress(OSError, NotImplementedError):  # a timeout is an OSError
                self._turn.enter_context(FileLock(self._lock_path, timeout=_PATIENCE_SECONDS, thread_local=False))
            if (found := self._load(signature, context)) is None:
                _announce()
            else:
                self._turn.close()
            return found

        def save_overload(self, signature: Any, data: Any) -> None:
            with self._turn, suppress(Exception):
                super().save_overload(signature, data)

    return TolerantCache


def keep_on_disk(compiled: Any, function: Any) -> None:
    """This reaches into Numba's private parts. If they have changed, or nothing can be written, there is no cache."""
    with suppress(Exception):
        compiled._cache = _tolerant_class()(function)  # noqa: SLF001
