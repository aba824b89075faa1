"""Starts worker processes and hands them tasks, on this machine or through Dask."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from priceflow import InputError
from priceflow_bench.sweep.tasks import Outcome, Task, failure

_THREAD_VARIABLES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
)
# By default, the C library of Linux hands each large array back to the system, and a run then waits for fresh pages.
_KEEP_MEMORY = {"MALLOC_TOP_PAD_": str(2**27), "MALLOC_MMAP_THRESHOLD_": str(2**25)}


class _Worker:
    def __init__(self, threads: int, number: int) -> None:
        self.threads = threads
        # Dask sets this for its workers. It makes every large array cost a system call, which would be timed.
        inherited = {key: value for key, value in os.environ.items() if key != "MALLOC_TRIM_THRESHOLD_"}
        self.process: Any = subprocess.Popen(
            # -P keeps a file in the current folder from shadowing a library.
            [sys.executable, "-P", "-c", f"from priceflow_bench.sweep.supervisor import serve; serve({number})"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_KEEP_MEMORY | inherited | dict.fromkeys(_THREAD_VARIABLES, str(threads)),
            start_new_session=True,  # Ctrl-C goes to the sweep alone, which then closes its workers
        )

    def run(self, task: Task) -> Outcome:
        try:
            pickle.dump(task, self.process.stdin)
            self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self.close()
            return failure("failed", f"the worker ended with status {self.process.returncode}", lasting=False)

    def close(self) -> None:
        with suppress(OSError):
            self.process.stdin.close()
        try:
            self.process.wait(1)
        except subprocess.TimeoutExpired:  # still importing
            self.process.kill()
            self.process.wait()


class Workers:
    """The worker processes of one machine. As many workers as there are threads that call `run` at once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._closed = False
        self._idle: list[_Worker] = []
        self._all: list[_Worker] = []

    def _take(self, threads: int) -> _Worker | None:
        with self._lock:
            if self._closed:
                return None
            for worker in self._idle:
                if worker.threads == threads and worker.process.poll() is None:
                    self._idle.remove(worker)
                    return worker
            self._all.append(_Worker(threads, len(self._all)))
            return self._all[-1]

    def run(self, task: Task) -> Outcome:
        """A failure from outside the case gets one more try."""
        outcome = failure("failed", "the sweep was stopped", lasting=False)
        for _ in range(2):
            if (worker := self._take(task.threads)) is None:
                break
            outcome = worker.run(task)
            with self._lock:
                jobs = sum(w not in self._idle and w.process.poll() is None for w in self._all)
                self._idle.append(worker)
            if outcome.lasting:
                return replace(outcome, row=outcome.row | {"jobs": jobs, "threads": task.threads})
        return outcome

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for worker in self._all:
            worker.close()


# Those of a Dask worker, which end with it.
_REMOTE = Workers()


def run_remotely(task: Task) -> Outcome:
    return _REMOTE.run(task)


@dataclass(frozen=True)
class _Parcel:
    """Runs its task when it is unpickled. The scheduler then handles mere bytes, and needs no priceflow."""

    task: Task

    def __reduce__(self) -> tuple[Any, ...]:
        return run_remotely, (self.task,)


@dataclass(frozen=True)
class Pool:
    """Takes tasks, on this machine or through Dask.

    `capacity` says how many tasks are worth having under way, and raises if the pool is lost.
    """

    submit: Callable[[Task], "Future[Outcome]"]
    capacity: Callable[[], int]


@contextmanager
def local_pool(jobs: int) -> Iterator[Pool]:
    workers = Workers()
    with ThreadPoolExecutor(jobs) as threads:
        try:
            yield Pool(lambda task: threads.submit(workers.run, task), lambda: jobs)
        finally:
            workers.close()


@contextmanager
def dask_pool(address: str) -> Iterator[Pool]:
    """Tasks carry their inputs and outcomes come back whole, so workers need no shared file system."""
    import time
    import warnings

    from priceflow import RunError

    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise InputError("--scheduler needs Dask: install priceflow with its `dask` extra") from None
    try:
        get_address_host_port(address)  # a Client with a malformed address hangs on exit
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    known = {"at": -1e9, "threads": 0}

    def capacity() -> int:
        if time.monotonic() > known["at"] + 1:
            try:
                known.update(at=time.monotonic(), threads=sum(client.nthreads().values()))
            except Exception as error:
                raise RunError(f"lost the Dask scheduler at {address} ({error}). Run again to resume") from None
        return 2 * int(known["threads"]) + 2

    with client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        executor = client.get_executor(pure=False)
        yield Pool(lambda task: executor.submit(pickle.loads, pickle.dumps(_Parcel(task))), capacity)
