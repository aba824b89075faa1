"""Runs the cases that are not stored yet: each scenario's ground truth once, and then its controllers."""

from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace
from typing import Any

from priceflow_bench.sweep.cases import Case
from priceflow_bench.sweep.store import Store
from priceflow_bench.sweep.suite import Suite
from priceflow_bench.sweep.tasks import Job, Outcome, Task, failure
from priceflow_bench.sweep.workers import Pool


@dataclass(frozen=True)
class Options:
    jobs: int = 1
    threads: int = 1
    scheduler: str | None = None
    fresh: bool = False
    retry_failed: bool = False
    report: bool = True


class Sweep:
    """One run of a suite.

    `outcomes` maps the key of every finished case, ground truth and bound to its outcome, without arrays.
    """

    def __init__(self, suite: Suite, store: Store, options: Options) -> None:
        self._suite = suite
        self._store = store
        self._options = options
        self.keys = [case.key(options.threads) for case in suite.cases]
        self.outcomes: dict[str, Outcome] = {}
        # A shared ground truth gets the most generous time limit among its cases.
        ordered = sorted(suite.cases, key=lambda case: (case.timeout, case.memory_gib))
        self._hosts = {case.truth_key(): case for case in ordered}
        # The cases still to run, by the key of their ground truth.
        self._waiting: dict[str, dict[str, Case]] = {}
        for case, key in zip(suite.cases, self.keys, strict=True):
            waiting = self._waiting.setdefault(case.truth_key(), {})
            if stored := self._stored(key, case):
                self.outcomes[key] = stored
            else:
                waiting[key] = case
        self._seeds = Counter(case.problem_key() for case in self._hosts.values())
        self._bounded: set[str] = set()
        self.reused = sum(key in self.outcomes for key in self.keys)
        self.remaining = sum(map(len, self._waiting.values()))

    def _stored(self, key: str, case: Case) -> Outcome | None:
        stored = None if self._options.fresh else self._store.load(key, case)
        retry = stored and self._options.retry_failed and stored.row["status"] in ("failed", "timeout")
        return None if retry else stored

    def _task(self, job: Job, case: Case, key: str) -> Task:
        blobs = {blob: self._suite.blobs[blob] for bundle in case.bundles() for _, blob in bundle}
        has_siblings = job != "bound" and self._seeds[case.problem_key()] > 1
        return Task(job, case, key, blobs, self._options.threads, has_siblings)

    def _bound_tasks(self, host: Case, truth: Outcome) -> list[Task]:
        """The first ground truth of a scenario with random tables calls for its bound."""
        key = host.bound_key()
        if truth.row.get("future") != "random" or not host.instants or key in self._bounded:
            return []
        self._bounded.add(key)
        if stored := self._stored(key, host):
            self.outcomes[key] = stored
            return []
        return [self._task("bound", host, key)]

    def _release(self, key: str, truth: Outcome, tick: Callable[[], Any]) -> list[Task]:
        """The tasks that a finished ground truth makes possible."""
        self.outcomes[key] = replace(truth, payload=b"", built=b"")
        cases = self._waiting.pop(key)
        if truth.row["status"] == "ok":
            runs = [self._task("run", case, own) for own, case in cases.items()]
            runs = [
                replace(task, truth=truth.payload, built=truth.built, fingerprint=truth.fingerprint) for task in runs
            ]
            return self._bound_tasks(self._hosts[key], truth) + runs
        # A skipped scenario and a ground truth that ran to its end both give their own cause.
        explained = truth.row["status"] == "skipped" or "truth_seconds" in truth.row
        cause = truth.row["message"] if explained else f"no ground truth: {truth.row['message']}"
        for own in cases:
            self.outcomes[own] = failure(truth.row["status"], cause or "")
            tick()
        return []

    def run(self, pool: Pool, tick: Callable[[], Any]) -> None:
        truths = deque(self._waiting)
        ready = deque[Task]()
        running: dict[Future[Outcome], Task] = {}
        while truths or ready or running:
            # Cases go before new ground truths, so that few ground truths are in memory at once.
            while (ready or truths) and len(running) < pool.capacity():
                if not ready:
                    key = truths.popleft()
                    host = self._hosts[key]
                    stored = self._stored(key, host)
                    ready.extend(self._release(key, stored, tick) if stored else [self._task("truth", host, key)])
                    continue
                task = ready.popleft()
                running[pool.submit(task)] = task
            finished = wait(running, timeout=1, return_when=FIRST_COMPLETED).done
            if not finished:
                pool.capacity()
            for future in finished:
                task = running.pop(future)
                try:
                    outcome = future.result()
                except Exception as error:  # Dask gives up on a task after several workers died under it
                    message = f"the task was lost: {type(error).__name__}: {error}"
                    if isinstance(error, ImportError):
                        message += ". Install the same priceflow on every worker"
                    outcome = failure("failed", message, lasting=False)
                if outcome.lasting:
                    self._store.save(task.key, task.case, outcome)
                if task.job == "truth":
                    ready.extend(self._release(task.key, outcome, tick))
                else:
                    self.outcomes[task.key] = outcome
                if task.job == "run":
                    tick()
