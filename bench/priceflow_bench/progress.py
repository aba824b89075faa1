"""What is shown on standard error while the user waits. A bar appears once work has taken a second."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from tqdm import tqdm

tqdm.monitor_interval = 0


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"note: {record.getMessage()}", file=sys.stderr)


@cache
def show_library_notes() -> None:
    """The library logs why it keeps the user waiting, and prints nothing by itself."""
    logger = logging.getLogger("priceflow")
    logger.setLevel(logging.INFO)
    logger.addHandler(_Notes())


def progress_bar(description: str, total: float, unit: str, **options: Any) -> Any:
    # A log file gets an occasional line instead of a stream of redraws.
    pause = 0.2 if sys.stderr.isatty() else 20
    return tqdm(
        desc=description,
        total=total,
        unit=unit,
        delay=max(pause, 1),
        mininterval=pause,
        miniters=0,
        leave=False,
        **options,
    )


@contextmanager
def share_done(description: str) -> Iterator[Callable[[float], Any]]:
    """A callback for the library's `progress` arguments."""
    with progress_bar(description, 100, "%", bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        yield lambda share: bar.update(max(int(100 * share) - bar.n, 0))
