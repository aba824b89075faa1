"""The commands that find optima: solve, plan and paper."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import priceflow as pf
from priceflow.truth import backend_name, solve_at
from priceflow_bench.cli.output import print_notes, print_table
from priceflow_bench.cli.scenarios import IMBALANCES, imbalance_file, load, print_imbalances, series
from priceflow_bench.folders import out_folder, protect_inputs
from priceflow_bench.progress import progress_bar
from priceflow_bench.results import FORMAT_VERSION, rows_csv
from priceflow_bench.writing import csv_bytes, write_files


def _static_problem(options: Namespace) -> tuple[pf.Scenario, Iterable[Path], int]:
    """Also returns how many of the last nodes and edges are not in the file."""
    path: Path = options.source
    readers: dict[str, Any] = {".m": pf.load_case, ".inp": pf.load_epanet}
    own = {".m": ("ratings", "island", "absolute_reactance", "dispatch"), ".inp": ("open_valves",)}
    suffix = path.suffix.lower()
    for kind, key in ((kind, key) for kind, keys in own.items() for key in keys):
        if getattr(options, key) and suffix != kind:
            raise pf.InputError(f"--{key.replace('_', '-')} applies to a {kind} file. In a scenario, use [network]")
    if suffix in readers:
        if options.time is not None:
            raise pf.InputError(f"--time applies to a scenario: a {suffix} file is solved as it stands at time 0")
        case = readers[suffix](path, **{key: getattr(options, key) for key in own[suffix]})
        print_notes((*case.notes, *case.network.notes))
        supply = pf.Harmonics.constant(case.network, case.supply)
        return pf.Scenario(case.network, supply, horizon=1, step=1, name=path.stem), [path], getattr(case, "added", 0)
    scenario, inputs = load(path)
    if (options.time or 0.0) > scenario.horizon:
        raise pf.InputError(f"--time {options.time:g} is past the horizon of {path}, {scenario.horizon:g}")
    return scenario, inputs, 0


def solve(options: Namespace) -> int:
    scenario, inputs, added = _static_problem(options)
    moment = options.time or 0.0
    network = scenario.network
    folder = out_folder(options.out, f"{scenario.name}-optimum")
    protect_inputs(folder, ["flows.csv", "prices.csv"], inputs)
    solution = solve_at(scenario, moment)
    edges = network.edges[: len(network.edges) - added]
    nodes = network.nodes[: len(network.nodes) - added]
    beyond = dict(zip(network.sources[len(edges) :], network.targets[len(edges) :], strict=True))
    ends = ([network.nodes[beyond.get(i, i)] for i in side] for side in (network.sources, network.targets))
    flows = csv_bytes(["edge", "source", "target", "flow"], zip(edges, *ends, solution.flows, strict=False))
    prices = csv_bytes(["node", "price"], zip(nodes, solution.prices, strict=False))
    write_files(folder, {"flows.csv": flows, "prices.csv": prices})
    size = f"{len(nodes)} nodes and {len(edges)} edges"
    cost = scenario.plant.cost_rate(moment, solution.flows, resting=True)
    print(f"The cheapest flows on {scenario.name} cost {cost:.9g}. This optimum of {size} is certified.")
    print(f"Wrote {folder}, with flows.csv and prices.csv.")
    return 0


def plan(options: Namespace) -> int:
    from priceflow.plotting.style import figure_files

    scenario, inputs = load(options.scenario)
    network = scenario.network
    folder = out_folder(options.out, f"{scenario.name}-plan")
    protect_inputs(folder, ["flows.csv", "storage.csv", "prices.csv", "summary.csv", IMBALANCES], inputs)
    with threadpool_limits(1):
        found = pf.plan(scenario)
    tables = {"flows": network.edges, "storage": network.nodes, "prices": network.nodes}
    files = {f"{key}.csv": series(found.times, names, getattr(found, key)) for key, names in tables.items()}
    row = {"scenario": scenario.name, "nodes": len(network.nodes), "edges": len(network.edges), "controller": "plan"}
    row |= {"status": "ok", "total_cost": found.total_cost, "bill": found.bill, "truth_seconds": found.seconds}
    row |= {"truth_kkt_residual": found.residual, "ipopt_backend": backend_name(), "format_version": FORMAT_VERSION}
    row["truth_method"] = found.method
    row["message"] = "; ".join(found.notes) or None
    files |= imbalance_file(found)
    write_files(folder, files | {"summary.csv": rows_csv([row])} | figure_files("plan", found.plot()))
    steps = len(found.times) - 1
    print(f"Running {scenario.name} costs at least {found.total_cost:.9g}, by a certified plan of {steps} steps.")
    print(f"Its bill, which is the tolls and the reservoirs' prices alone, is {found.bill:.9g}.")
    if scenario.enforce_limits:
        print("Its shortages and spills:" if found.imbalances() else "It has no shortage and no spill.")
        print_imbalances(scenario, found.imbalances())
    print_notes(found.notes)
    print(f"Wrote {folder}, where plan.png shows the plan.")
    return 0


def bound(options: Namespace) -> int:
    from priceflow.plotting.style import figure_files

    scenario, inputs = load(options.scenario)
    folder = out_folder(options.out, f"{scenario.name}-bound")
    protect_inputs(folder, ["bound.csv"], inputs)
    with threadpool_limits(1), progress_bar("bound", 0, "pass") as bar:

        def show(cost: float) -> None:
            bar.set_postfix_str(f"{cost:.9g}", refresh=False)
            bar.update()

        found = pf.bound(scenario, seconds=options.seconds, runs=options.runs, progress=show)
    print(f"On {scenario.name}, no controller can expect to pay less than {found.expected_cost:.9g}.")
    if found.policy_interval:
        low, high = found.policy_interval
        mean = f"{found.policy_cost:.6g} on average over {found.runs} runs"
        print(f"Following its prices cost {mean} (95% interval {low:.6g} to {high:.6g}).")
    elif found.runs:
        print(f"Following its prices cost {found.policy_cost:.6g} in one run.")
    elif options.runs:
        print("It made no runs of its own policy, since it had stopped before.")
    cause = {"stalled": "The bound stalled", "time": "The time was up", "interrupted": "It was interrupted"}
    print(f"{cause[found.stopped]} after {len(found.history) - 1} passes.", flush=True)
    print_notes(found.notes)
    write_files(folder, {"bound.csv": csv_bytes(["pass", "expected_cost"], enumerate(found.history.tolist()))})
    try:
        write_files(folder, figure_files("prices", found.plot()))
        print(f"Wrote {folder}, where prices.png shows what stored goods are worth.")
    except pf.NotApplicable as error:
        print(f"Wrote {folder}, but no figure, since {error}.")
    return 130 if found.stopped == "interrupted" else 0


def paper(options: Namespace) -> int:
    from priceflow_bench.paper import CURVES, paper_files, run_paper

    folder = out_folder(options.out, "paper")
    result = run_paper()
    write_files(folder, paper_files(result))
    miss = np.abs(result.plotted - result.published).max()
    print(f"The paper's Figure 3 is reproduced to {miss:.1g}, but not by the law as the paper prints it.")
    print("The largest differences from its curves, with the gains that fit it and with the printed law:")
    misses = (np.abs(curves - result.published).max(axis=0) for curves in (result.plotted, result.printed))
    print_table([("curve", "as plotted", "as printed"), *zip(CURVES, *misses, strict=True)])
    peaks = [np.abs(curves[:, 5]).max() for curves in (result.plotted, result.printed)]
    print(f"Line 3 has a capacity of 4. It reaches {peaks[0]:.3f} as plotted and {peaks[1]:.3f} as printed.")
    print(f"Wrote {folder}, where figure3.png shows the curves.")
    return 0
