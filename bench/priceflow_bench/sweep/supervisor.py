"""A worker: a long-lived process that runs each task in a child, under limits of time and memory.

It imports the solvers once, so a forked child starts in milliseconds. A child goes on only to the same task on other
seeds, and loads a user's file anew for each. So no case inherits another's state, but for what `sddp` has learned.
The worker reads tasks from its standard input, and kills its children and exits when that closes. So nothing outlives
the sweep, however the sweep ends.
"""

import ctypes
import gc
import multiprocessing
import os
import pickle
import queue
import shutil
import signal
import sys
import tempfile
import threading
import time
from contextlib import closing, suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, BinaryIO

import psutil

import priceflow as pf
from priceflow.solvers import use_threads
from priceflow_bench.progress import show_library_notes
from priceflow_bench.provenance import code_digest
from priceflow_bench.sweep.tasks import Outcome, Task, execute, failure, key_of

_POLL_SECONDS = 0.02
_START_SECONDS = 600
# This many children may wait for another seed, if none has grown by more than this.
_IDLE_CHILDREN = 16
_IDLE_BYTES = 256 * 2**20
_PR_SET_PDEATHSIG = 1
# Signals that come from outside a case: from a person, a batch system or the kernel's memory killer.
_OUTSIDE = ("SIGKILL", "SIGTERM", "SIGINT", "SIGHUP")


def _warm_up(*, laws_first: bool = True) -> None:
    """Load every library and compiled kernel, so that no case is timed with them.

    Kernels that are not on the disk yet are compiled sooner if workers begin at different ends.
    """
    import networkx  # noqa: F401
    import pandas  # noqa: F401
    import scipy.interpolate
    import scipy.sparse.linalg  # noqa: F401

    network = pf.generate_network("ring", 3, costs="limited")
    scenario = pf.Scenario(network, pf.Harmonics.random(network, amplitude=0.1), horizon=0.1, step=0.05)

    def run_laws() -> None:
        for law in ("primal-dual", "feedforward", "resilient", "safe"):
            pf.simulate(scenario, law)

    def run_solvers() -> None:
        pf.Tracker(pf.generate_network("regular", 1500))  # large enough for conjugate gradients
        pf.ground_truth(scenario)
        pf.simulate(scenario, "newton-lu")
        pf.simulate(scenario.enforcing(), "newton-lu")
        pf.plan(scenario.replace(shortage=1.0, limits=pf.Limits(network, [0, 1], {network.edges[0]: [1, 1]})))
        pf.simulate(scenario, pf.make_controller("mpc", horizon=0.1))
        pf.simulate(scenario, pf.make_controller("ipopt", backend="casadi"))

    for run in (run_laws, run_solvers) if laws_first else (run_solvers, run_laws):
        run()
    gc.freeze()


def _work(threads: int, scratch: str, connection: Connection, cold: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # to die of it, as of any signal from outside
    if sys.platform != "win32":
        os.setpgid(0, 0)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    use_threads(threads)
    if cold:
        _warm_up()
    connection.send(None)  # the time limit starts here
    with suppress(EOFError):
        while True:
            task = connection.recv()
            with tempfile.TemporaryDirectory(dir=scratch, ignore_cleanup_errors=True) as folder:
                outcome = execute(task, Path(folder))
            connection.send(outcome)


def _resident_bytes(pid: int, *, descendants: bool) -> int:
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        return sum(p.memory_info().rss for p in [process, *(process.children(recursive=True) if descendants else [])])
    return 0


def _death(code: int | None) -> Outcome:
    if code is None or code >= 0:
        return failure("failed", f"the worker process exited with status {code} before it had a result")
    name = signal.Signals(-code).name
    cause = f"{name} ({signal.strsignal(-code)})" + (", perhaps for lack of memory" if name == "SIGKILL" else "")
    return failure("failed", f"the worker process crashed: {cause}", lasting=name not in _OUTSIDE)


def _has_news(connection: Any, seconds: float = 0.0) -> bool:
    """On Windows, polling the pipe of a child that has died raises. Receiving from it then tells the same."""
    try:
        return connection.poll(seconds)
    except (EOFError, OSError):
        return True


def _watch(task: Task, child: Any, connection: Any, closed: threading.Event, seconds: float) -> Any:
    """The child's next message, or the failure that came first."""
    deadline = time.monotonic() + seconds
    polls = 0
    while not _has_news(connection, _POLL_SECONDS):
        polls += 1
        if closed.is_set():
            raise SystemExit
        if time.monotonic() > deadline:
            return failure("timeout", f"no result within the time limit of {seconds:g} s")
        if _resident_bytes(child.pid, descendants=polls % 25 == 0) > task.case.memory_gib * 2**30:
            return failure("failed", f"out of memory: it passed the limit of {task.case.memory_gib:g} GiB")
        if not child.is_alive() and not _has_news(connection):
            return _death(child.exitcode)
    try:
        return connection.recv()
    except (EOFError, OSError):
        child.join(5)
        return _death(child.exitcode)


class _Child:
    """A process that takes one task after another, with a scratch folder of its own."""

    def __init__(self, threads: int) -> None:
        # Forking is safe on Linux alone. Elsewhere each child loads the libraries anew, before any clock starts.
        self._is_forked = sys.platform == "linux" and os.environ.get("PRICEFLOW_START_METHOD") != "spawn"
        context: Any = multiprocessing.get_context("fork" if self._is_forked else "spawn")
        self._connection, theirs = context.Pipe()
        self._scratch = tempfile.mkdtemp(prefix="priceflow-")
        self._process = context.Process(target=_work, args=(threads, self._scratch, theirs, not self._is_forked))
        self._process.start()
        theirs.close()
        self._first_size: int | None = None

    def run(self, task: Task, closed: threading.Event) -> Outcome:
        if self._first_size is None:
            if early := _watch(task, self._process, self._connection, closed, _START_SECONDS):
                return replace(early, lasting=False)
            self._first_size = _resident_bytes(self._process.pid, descendants=False)
        self._connection.send(task)
        return _watch(task, self._process, self._connection, closed, task.case.timeout)

    def is_small(self) -> bool:
        size = _resident_bytes(self._process.pid, descendants=False)
        return 0 < size < (self._first_size or 0) + _IDLE_BYTES

    def close(self) -> None:
        self._connection.close()
        self._process.join(0 if self._is_forked else 1)  # a spawned process has semaphores to hand back
        if sys.platform != "win32":
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        self._process.join()
        shutil.rmtree(self._scratch, ignore_errors=True)


class _Children:
    """Those that wait for further seeds of one problem."""

    def __init__(self, closed: threading.Event) -> None:
        self._closed = closed
        self._problem = ""
        self._idle: dict[str, _Child] = {}

    def run(self, task: Task) -> Outcome:
        if self._problem != (problem := task.case.problem_key()):
            self.close()
            self._problem = problem
        lineage = task.lineage()
        child = self._idle.pop(lineage, None) or _Child(task.threads)
        is_kept = False
        try:
            outcome = child.run(task, self._closed)
            is_of_use = task.has_siblings and task.case.loads_afresh() and outcome.row["status"] == "ok"
            is_kept = is_of_use and len(self._idle) < _IDLE_CHILDREN and child.is_small()
            return outcome
        finally:
            if is_kept:
                self._idle[lineage] = child
            else:
                child.close()

    def close(self) -> None:
        while self._idle:
            self._idle.popitem()[1].close()


def _outcome(task: Task, children: _Children) -> Outcome:
    try:
        if task.key == key_of(task.job, task.case, task.threads):
            return children.run(task)
        message = "the worker's priceflow, plug-ins, packages or Ipopt back end differ from the client's"
    except (OSError, pf.PriceflowError) as error:
        message = f"the worker could not start the case: {error}"
    return failure("failed", message, lasting=False)


def _listen(requests: BinaryIO, tasks: "queue.Queue[Task | None]", closed: threading.Event) -> None:
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            tasks.put(pickle.load(requests))
    closed.set()
    tasks.put(None)


def serve(number: int) -> None:
    """`number` counts the workers of a sweep from zero."""
    # The pipes move aside, so that what a controller prints or reads cannot disturb them.
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    tasks: queue.Queue[Task | None] = queue.Queue()
    closed = threading.Event()
    threading.Thread(target=_listen, args=(requests, tasks, closed), daemon=True).start()
    if sys.platform == "linux":
        # Pyomo makes a lock. With any other start method, that has a name, and is reported as leaked at the end.
        multiprocessing.set_start_method("fork", force=True)
    use_threads(1)  # a fork would lose any others
    code_digest()  # of the source as it was imported
    if number == 0:
        show_library_notes()
    _warm_up(laws_first=number % 2 == 0)
    with closing(_Children(closed)) as children, suppress(OSError):
        while (task := tasks.get()) and not closed.is_set():
            pickle.dump(_outcome(task, children), replies)
            replies.flush()
    os._exit(0)
