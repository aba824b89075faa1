"""Draws a report's figures, in several processes if there are many."""

import pickle
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from priceflow.plotting.style import figure_files
from priceflow_bench.progress import progress_bar

# A further process takes as long to start as a few figures take to draw.
_FIGURES_EACH = 6
_COMMAND = [sys.executable, "-P", "-c", "from priceflow_bench.reports.painters import serve; serve()"]

# A figure's name, and what draws it.
Order = tuple[str, Callable[[], Figure]]


def serve() -> None:
    settings, orders = pickle.load(sys.stdin.buffer)
    matplotlib.rcParams.update(settings)
    pickle.dump([figure_files(name, draw()) for name, draw in orders], sys.stdout.buffer)


def _elsewhere(orders: Sequence[Order], settings: dict[str, Any]) -> list[dict[str, bytes]] | None:
    """None if the other process has failed."""
    finished = subprocess.run(_COMMAND, input=pickle.dumps((settings, orders)), capture_output=True, check=False)
    return None if finished.returncode else pickle.loads(finished.stdout)


def paint(orders: Sequence[Order], jobs: int) -> dict[str, bytes]:
    """The files of all figures. They are the same for any number of `jobs`."""
    jobs = max(min(jobs, len(orders) // _FIGURES_EACH), 1)
    shares = [orders[first::jobs] for first in range(jobs)]
    files: dict[str, bytes] = {}
    settings: dict[str, Any] = {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"}
    with ThreadPoolExecutor(jobs) as threads, progress_bar("figures", len(orders), "figure") as bar:
        others = [threads.submit(_elsewhere, share, settings) for share in shares[1:]]
        for share, other in zip(shares, [None, *others], strict=True):
            drawn = other.result() if other else None
            for own in drawn or (figure_files(name, draw()) for name, draw in share):
                files |= own
                bar.update()
    return dict(sorted(files.items()))
