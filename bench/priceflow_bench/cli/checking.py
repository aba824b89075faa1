"""`check`: whether a scenario can be run within its limits."""

from argparse import Namespace

import numpy as np

import priceflow as pf
from priceflow.formats import Reading
from priceflow.validation.errors import listing
from priceflow_bench.cli.output import print_table
from priceflow_bench.cli.scenarios import load, print_imbalances, when
from priceflow_bench.progress import share_done

_MOST_LISTED = 20


def _print_reading(reading: Reading) -> None:
    lengths = dict.fromkeys(f"{length:.6g}" for length in (reading.shortest, reading.longest))
    unit = reading.unit.removesuffix("s") if list(lengths) == ["1"] else reading.unit
    print(f"{reading.file} runs from {reading.first} to {reading.last}.")
    print(f"  Its interval is {' to '.join(lengths)} {unit}. It has {reading.values}, here after any `scale`:")
    rows = [[f"  {label}", name, *(f"{value:.6g}" for value in numbers)] for label, name, *numbers in reading.columns]
    print_table([["  column", "goes to", "least", "mean", "greatest"], *rows])
    if reading.ignored:
        print(f"  Ignored: {listing(map(repr, reading.ignored), _MOST_LISTED)}")
    print()


def _verdict(scenario: pf.Scenario, report: pf.CheckReport) -> str:
    if short := report.shortfall:
        span = f"between {when(scenario, short.start)} and {when(scenario, short.end)}"
        return f"The scenario is infeasible: however it is run, {short.cause} {span}."
    if report.needs_plan and report.no_plan:
        return f"The scenario is infeasible, since {report.no_plan}."
    if not report.feasible:
        return "The scenario is infeasible: at some times the lines cannot carry the supply."
    if report.carried:
        return "The scenario is fine. At times the lines alone fall short, but the stores carry the network through."
    return "The scenario is fine. Every instant is feasible."


def _print_cuts(scenario: pf.Scenario, report: pf.CheckReport) -> None:
    opening = "The stores must help" if report.feasible else "Overloaded"
    for overload in report.overloads[:_MOST_LISTED]:
        span = f"from {when(scenario, overload.start)} to {when(scenario, overload.end)}"
        print(f"{opening} {span}: at worst, {overload.cut}.")
    if len(report.overloads) > _MOST_LISTED:
        print(f"... and {len(report.overloads) - _MOST_LISTED} more such times")
    if report.peak.edges and np.isfinite(report.peak.utilisation):
        print(
            f"The bottleneck load is {report.peak.utilisation:.6g}, where 1 is full. "
            f"At {when(scenario, report.peak_time)}, {report.peak}."
        )


def _print_assumptions(report: pf.CheckReport) -> None:
    if all(assumption.holds for assumption in report.assumptions):
        print("The paper's theorem applies, so its controller `pricing` converges:")
    else:
        print("The paper's Theorem 1 does not apply, so `pricing` may diverge. `safe` and `mpc` need less:")
    for assumption in report.assumptions:
        verdict = "holds" if assumption.holds else "does not hold"
        print(f"  Assumption {assumption.number} ({assumption.statement}): {verdict}")


def _print_enforced(scenario: pf.Scenario, report: pf.CheckReport) -> None:
    if report.unavoidable:
        kinds = " and ".join(dict.fromkeys(f"a {fault.kind}" for fault in report.unavoidable))
        print(f"However the plant is run, {kinds} cannot be avoided. At the least:")
        print_imbalances(scenario, report.unavoidable)
    else:
        print("The plant can be run with no shortage and no spill.")
    print(f"There is no plan, since {report.no_plan}." if report.no_plan else "A plan exists.")


def check(options: Namespace) -> int:
    readings: list[Reading] = []
    scenario, _ = load(options.scenario, readings)
    for reading in readings:
        _print_reading(reading)
    with share_done("cuts") as progress:
        report = pf.check(scenario, progress=progress)
    if scenario.enforce_limits:
        _print_enforced(scenario, report)
        return 0 if report.feasible else 1
    print(_verdict(scenario, report))
    _print_cuts(scenario, report)
    if not report.no_plan:
        print("A plan exists.")
    elif not report.needs_plan:
        print(f"For `plan`, {report.no_plan}.")
    _print_assumptions(report)
    return 0 if report.feasible else 1
