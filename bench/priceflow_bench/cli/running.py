"""`run`: one controller on one scenario, beside the ground truth."""

import sys
import time
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import priceflow as pf
from priceflow.controllers import Controller
from priceflow.scoring import SCORES
from priceflow.simulation import state_columns
from priceflow_bench import measure
from priceflow_bench.cli.output import number, print_notes, print_table, wrapped
from priceflow_bench.cli.scenarios import IMBALANCES, imbalance_file, load, series
from priceflow_bench.folders import out_folder, protect_inputs
from priceflow_bench.progress import share_done
from priceflow_bench.provenance import digest, machine_columns
from priceflow_bench.reports.marks import faults
from priceflow_bench.reports.verdict import PAPERS_LAW
from priceflow_bench.results import FORMAT_VERSION, Line, Row, rows_csv, with_columns
from priceflow_bench.writing import write_files

_FILES = ("flows.csv", "optimal_flows.csv", "storage.csv", "prices.csv", "supply.csv", "summary.csv")
_STATES = "states.csv"
# A fault is printed only if it is larger than this.
_NOTICEABLE = 1e-6


class _Run(NamedTuple):
    controller: Controller
    trajectory: pf.Trajectory
    machine: Line


def _timed(scenario: pf.Scenario, controller: Controller, instants: int | None) -> _Run:
    cpu = time.process_time()
    wall = time.perf_counter()
    with share_done(controller.name) as progress:
        trajectory = pf.simulate(scenario, controller, instants=instants, progress=progress)
    return _Run(controller, trajectory, machine_columns(time.process_time() - cpu, time.perf_counter() - wall))


def _first_that_can(scenario: pf.Scenario, truth: pf.GroundTruth, chosen: Controller, options: Namespace) -> _Run:
    """Another controller stands in only if the user chose none. If that fails too, the first failure is reported."""
    try:
        return _timed(scenario, chosen, options.instants)
    except (pf.RunError, pf.NotApplicable) as error:
        if truth.message and isinstance(error, pf.RunError):
            raise pf.RunError(f"{error}. Also, {truth.message}") from None
        if options.controller or options.set or truth.message:
            raise
        for name in ("mpc", "safe") if scenario.has_limits else ("safe", "tracker"):
            with suppress(pf.RunError, pf.NotApplicable):
                stand_in = _timed(scenario, pf.make_controller(name), options.instants)
                print(f"The paper's law, {chosen.name}, cannot handle this scenario, so {name} runs instead.")
                print_notes([f"with {chosen.name}, {error}"])
                return stand_in
        raise


def _faults(row: Line) -> list[str]:
    return [name for name, declared in SCORES.items() if declared.topic == "fault" and (row[name] or 0) > _NOTICEABLE]


def _verdict(row: Line) -> str:
    if row["excess_cost"] is not None and np.isfinite(row["excess_cost"]):
        excess = f"{number(abs(row['excess_cost']))} {'less' if row['excess_cost'] < 0 else 'more'}"
        result = f"paid {number(row['total_cost'])}, which is {excess} than the cheapest plan"
    elif row["final_error"] is not None:
        result = f"ended at a relative distance of {row['final_error']:.2g} from the optimal flows"
    else:
        result = f"cost {number(row['total_cost'])} in all"
    if troubles := faults([row]):
        limits = f"It {' and '.join(map(str, troubles))}."
    elif row["unmet_share"] is None:
        limits = "It nearly kept every limit." if _faults(row) else "It kept every limit."
    else:
        limits = "Some demand went unmet." if row["unmet_share"] > _NOTICEABLE else "It met all demand."
    return f"On {row['scenario']}, {row['label']} {result}. {limits}"


def _print_result(row: Line) -> None:
    print(*wrapped(_verdict(row)), sep="\n")
    topic = "tracking" if row["excess_cost"] is None else "cost"
    names = [name for name, declared in SCORES.items() if declared.topic == topic and row[name] is not None]
    if topic == "tracking":
        names.reverse()  # the integral error, which ranks, comes first
    print_table([f"  {name}", number(row[name]), SCORES[name].meaning] for name in [*names, *_faults(row)])


def _row(scenario: pf.Scenario, inputs: list[Path], truth: pf.GroundTruth, done: _Run, given: Line) -> Row:
    row = with_columns(done.machine, Row(scenario=scenario.name, jobs=1, threads=1, format_version=FORMAT_VERSION))
    row["case"] = digest([len(truth.times), *(digest(path.read_bytes()) for path in inputs)])[:16]
    row["seed"] = scenario.disturbances.seed if scenario.is_random else None
    row |= measure.controller_columns(done.controller, given) | measure.truth_columns(scenario, truth)
    if truth.message:
        return row | {"status": "failed", "message": truth.message}
    return row | measure.run_columns(done.trajectory, truth, [done.trajectory.effort])


def _state_file(trajectory: pf.Trajectory) -> dict[str, bytes]:
    if not trajectory.states:
        print_notes(["the controller shows no state. A sampled one can name attributes in `records`"])
        return {}
    columns = [state_columns(trajectory.network, name, values) for name, values in trajectory.states.items()]
    names, tables = zip(*columns, strict=True)
    return {_STATES: series(trajectory.times, [name for own in names for name in own], np.hstack(tables))}


def run(options: Namespace) -> int:
    from priceflow.plotting.style import figure_files

    given = dict(options.set)
    controller = pf.make_controller(options.controller or PAPERS_LAW, **given)
    scenario, inputs = load(options.scenario)
    if options.seed is not None:
        scenario = scenario.draw(options.seed)
    folder = out_folder(options.out, scenario.name)
    protect_inputs(folder, [*_FILES, *[IMBALANCES] * scenario.enforce_limits, *[_STATES] * options.states], inputs)
    with threadpool_limits(1):
        with share_done("ground truth") as progress:
            truth = pf.ground_truth(scenario, instants=options.instants, progress=progress)
        # This loads the compiled kernels, which would otherwise be timed as set-up.
        pf.Tracker(pf.Simulator(scenario, instants=1).model.network)
        done = _first_that_can(scenario, truth, controller, options)
        row = _row(scenario, inputs, truth, done, given)
    trajectory = done.trajectory
    nodes, edges = scenario.network.nodes, scenario.network.edges
    files = {
        "flows.csv": series(truth.times, edges, trajectory.flows),
        "optimal_flows.csv": series(truth.times, edges, truth.flows),
        "storage.csv": series(truth.times, nodes, trajectory.storage),
        "prices.csv": series(truth.times, nodes, trajectory.prices),
        "supply.csv": series(truth.times, nodes, trajectory.supply),
        "summary.csv": rows_csv([row]),
    }
    if options.states:
        files |= _state_file(trajectory)
    figure = trajectory.plot(truth, states=options.states)
    write_files(folder, files | imbalance_file(trajectory) | figure_files("run", figure))
    if truth.message:
        raise pf.RunError(f"{truth.message}. Nothing was scored; the trajectories are in {folder}")
    _print_result(row)
    if not options.controller and done.controller is controller and scenario.has_limits:
        print(f"{controller.name} does not look ahead. To use the stores, try --controller mpc.")
    sys.stdout.flush()
    print_notes(filter(None, [truth.note, *trajectory.notes]))
    print(f"Wrote {folder}, where run.png shows the run and summary.csv has every score.")
    return 0
