"""The work done inside a worker process: one ground truth, one bound, or one case."""

import os
import pickle
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

import priceflow as pf
from priceflow.controllers import Controller, build_controller, controller_class, defaults
from priceflow.files import plugins
from priceflow.formats import read_scenario
from priceflow.scoring import course, pack_truth, unpack_truth
from priceflow_bench.measure import run_columns, scenario_columns, truth_columns
from priceflow_bench.provenance import digest, machine_columns
from priceflow_bench.results import Line, Row, with_columns
from priceflow_bench.sweep.cases import Case, ControllerSource, ScenarioSource
from priceflow_bench.sweep.catalogue import find_problem
from priceflow_bench.sweep.families import build_member, fingerprint
from priceflow_bench.sweep.inputs import PICKLED, Blobs, unpack, unpickled
from priceflow_bench.sweep.own_scores import with_own_scores

DRAWN_NODES = 200
# A bound gets this many passes, unless that takes over half of the time limit.
_BOUND_PASSES = 200
# It checks itself against this many runs of its own policy.
_BOUND_RUNS = 50

Job = Literal["truth", "bound", "run"]


@dataclass(frozen=True)
class Task:
    """To solve for a case's ground truth or its bound, or to run it against the `truth`.

    `key` is what the outcome will be stored under. If it `has_siblings`, the same is asked on other seeds. A scenario
    that is slow to build may come pickled, as `built`. One from a user's function must have the truth's `fingerprint`.
    """

    job: Job
    case: Case
    key: str
    blobs: Blobs
    threads: int
    has_siblings: bool
    truth: bytes = b""
    built: bytes = b""
    fingerprint: str = ""

    def lineage(self) -> str:
        """The same for a task and its siblings."""
        case = self.case
        return digest([self.job, self.threads, [case.controller, case.scores] if self.job == "run" else None])


def key_of(job: Job, case: Case, threads: int) -> str:
    return case.key(threads) if job == "run" else case.truth_key() if job == "truth" else case.bound_key()


@dataclass(frozen=True)
class Outcome:
    """What a task has found.

    `series` holds a case's course in time, or a ground truth's last flows and prices, and its events.

    One that is not `lasting` came from outside the case, such as a signal, and is never stored. Nor is `built`.
    """

    row: Row
    series: Sequence[Line] = field(default_factory=list)
    payload: bytes = b""
    lasting: bool = True
    built: bytes = b""
    fingerprint: str = ""


def failure(status: str, message: str, *, lasting: bool = True) -> Outcome:
    return Outcome({"status": status, "message": message}, lasting=lasting)


def build_scenario(case: Case, blobs: Blobs, scratch: Path) -> pf.Scenario:
    source = case.scenario
    scenario = _as_stated(source, blobs, scratch)
    return scenario.replace(prices=source["initial_prices"]) if "initial_prices" in source else scenario


def _as_stated(source: ScenarioSource, blobs: Blobs, scratch: Path) -> pf.Scenario:
    if "problem" in source:
        keys = source.get("plant", {}) | ({"forecast": source["forecast"]} if "forecast" in source else {})
        disturbances = pf.Disturbances(**source["disturbances"])
        problem = find_problem(source["problem"])
        return problem.build(source["horizon"], source["step"], source["seed"], disturbances, **keys)
    if "recipe" in source:
        return build_member(source, unpack(source["file"], blobs, scratch) if "file" in source else None)
    return read_scenario(
        unpack(source["file"], blobs, scratch),
        lambda name: unpack(source["files"][name], blobs, scratch),
        disturbances=source["disturbances"],
        plant=source.get("plant"),
    )


def _controller_class(source: ControllerSource, blobs: Blobs, scratch: Path) -> type[Controller]:
    if "file" not in source:
        return controller_class(source["reference"])
    name, blob = source["file"][0]
    if name == PICKLED:
        return unpickled(blobs[blob])
    return controller_class(f"{unpack(source['file'], blobs, scratch)}:{source['reference']}")


def _controller(task: Task, scenario: pf.Scenario, scratch: Path) -> Controller:
    source = task.case.controller
    kind = _controller_class(source, task.blobs, scratch)
    given = dict(source["parameters"])
    for name, (flow, price) in kind.parameter_units.items() if source.get("relative") else ():
        given[name] = given.get(name, defaults(kind)[name]) * scenario.units.flow**flow * scenario.units.price**price
    return build_controller(kind, given)


def _snapshot(network: pf.Network, truth: pf.GroundTruth) -> list[Line]:
    flows = truth.flows[-1]
    prices = truth.prices[-1]
    limited = np.isfinite(network.costs.lower) | np.isfinite(network.costs.upper)
    use = network.costs.utilisation(flows)
    return [
        {"time": truth.times[-1], "edge": edge, "flow": flows[k], "utilisation": use[k] if limited[k] else None}
        | {"source": network.nodes[i], "target": network.nodes[j], "source_price": prices[i], "target_price": prices[j]}
        for k, (edge, i, j) in enumerate(zip(network.edges, network.sources, network.targets, strict=True))
    ]


def _solve_truth(task: Task, scenario: pf.Scenario) -> Outcome:
    if not task.case.instants:
        return Outcome(scenario_columns(scenario) | {"status": "ok"})
    truth = pf.ground_truth(scenario, instants=task.case.instants)
    row = truth_columns(scenario, truth)
    if truth.message:
        return Outcome(row | {"status": "failed", "message": truth.message})
    drawn = len(scenario.network.nodes) <= DRAWN_NODES and truth.certified[-1]
    series = _snapshot(scenario.network, truth) if drawn else []
    series += [{"event": "switch", "start": start, "end": start} for start in scenario.supply.starts[1:]]
    series += [
        {"event": "outage", "start": o.start, "end": min(o.end, scenario.horizon)}
        for o in scenario.plant.outages
        if o.start < scenario.horizon
    ]
    return Outcome(row | {"status": "ok"}, series, pack_truth(truth, scenario))


def _solve_bound(task: Task, scenario: pf.Scenario) -> Outcome:
    found = pf.bound(scenario, seconds=task.case.timeout / 2, passes=_BOUND_PASSES, runs=_BOUND_RUNS)
    return Outcome({"status": "ok", "expected_bound": found.expected_cost, "message": "; ".join(found.notes)})


def _run_case(task: Task, scenario: pf.Scenario, scratch: Path) -> Outcome:
    def run() -> pf.Trajectory:
        return pf.simulate(scenario, _controller(task, scenario, scratch), instants=task.case.instants or 1)

    truth = unpack_truth(task.truth, scenario) if task.truth else None
    _ = scenario.prices  # optimal ones are solved for before the clocks start
    cpu_start = time.process_time()
    wall_start = time.perf_counter()
    trajectory = run()
    efforts = [trajectory.effort, *(run().effort for _ in range(task.case.repeats - 1))]
    machine = machine_columns(time.process_time() - cpu_start, time.perf_counter() - wall_start)
    series = course(trajectory, truth) if truth else []
    row = with_columns(run_columns(trajectory, truth, efforts), machine)
    return Outcome(with_own_scores(row, task.case.scores, trajectory, truth, task.blobs, scratch), series)


def execute(task: Task, scratch: Path) -> Outcome:
    """Never raises: whatever goes wrong is the outcome."""
    try:
        scenario = pickle.loads(task.built) if task.built else build_scenario(task.case, task.blobs, scratch)
        own = fingerprint(scenario) if "options" in task.case.scenario else ""
        if task.job == "run" and own != task.fingerprint:
            remedy = "Draw all its random numbers from the seed, and run the suite with --fresh"
            return failure("failed", f"the family gave two scenarios for one size and seed. {remedy}")
        if task.job == "run":
            return _run_case(task, scenario, scratch)
        if task.job == "bound":
            return _solve_bound(task, scenario)
        # Reading a real network takes longer than most runs on it.
        built = pickle.dumps(scenario) if "problem" in task.case.scenario else b""
        return replace(_solve_truth(task, scenario), built=built, fingerprint=own)
    except pf.NotApplicable as error:
        # With no ground truth yet, a package is missing, and it may be there next time.
        return failure("skipped", str(error) or "the controller does not apply", lasting=task.job != "truth")
    except MemoryError as error:
        return failure("failed", f"out of memory: {error}".rstrip(": "))
    except BaseException as error:
        # A full disk or a missing package is the machine's fault, and may be mended before the next run.
        lasting = not isinstance(error, OSError | ImportError | KeyboardInterrupt)
        return failure("failed", plugins.describe_exception(error).replace(f"{scratch}{os.sep}", ""), lasting=lasting)
