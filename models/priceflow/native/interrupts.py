"""Keeps Ctrl-C out of compiled code, which an exception cannot cross intact."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, name)]


@contextmanager
def held_interrupts() -> Iterator[list[BaseException]]:
    """What a signal's handler raises inside is raised at the end. Long work stops once the list is not empty."""
    raised: list[BaseException] = []

    def hold(handler: Any, *arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            raised.append(error)

    # Handlers run in the main thread alone.
    numbers = _SIGNALS if threading.current_thread() is threading.main_thread() else []
    handlers = {number: handler for number in numbers if callable(handler := signal.getsignal(number))}
    try:
        for number, handler in handlers.items():
            signal.signal(number, partial(hold, handler))
        yield raised
    finally:
        for number, handler in reversed(handlers.items()):
            signal.signal(number, handler)
        if raised:
            raise raised[0] from None
