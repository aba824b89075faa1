"""The commands and their options."""

import argparse
import math
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from priceflow import __version__
from priceflow_bench.compare import MIN_REPEATS, Tolerance
from priceflow_bench.tuning import BUDGET

_EXIT = "Exit status: 0 fine; 1 a finding (a regression, an infeasible scenario); 2 bad input; 3 a run failed."


def _at_least(kind: type, least: float, *, strictly: bool = False) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value < math.inf or (strictly and value == least):
            what = f"{'a whole' if kind is int else 'a'} number {'above' if strictly else 'of at least'} {least:g}"
            raise argparse.ArgumentTypeError(f"expected {what}, not {text!r}")
        return value

    return convert


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, not {text!r}")
    for read in (int, float, lambda v: tomllib.loads(f"value = {v}")["value"]):
        try:
            return key, read(value)
        except ValueError:
            pass
    return key, value


_COUNT = _at_least(int, 1)
_POSITIVE = _at_least(float, 0, strictly=True)
_NON_NEGATIVE = _at_least(float, 0)


def _out(command: argparse.ArgumentParser, default: str) -> None:
    command.add_argument("--out", type=Path, metavar="FOLDER", help=f"where to write (default: {default})")


def _scenario(command: argparse.ArgumentParser) -> None:
    default = Path("scenario.toml")
    command.add_argument("scenario", type=Path, nargs="?", default=default, help=f"its file (default: {default})")


def _settings(command: argparse.ArgumentParser, text: str) -> None:
    command.add_argument("--set", type=_setting, action="append", default=[], metavar="KEY=VALUE", help=text)


def _tolerances(command: argparse.ArgumentParser, default: Tolerance) -> None:
    for flag, kind, value in (("--rtol", "relative", default.relative), ("--atol", "absolute", default.absolute)):
        command.add_argument(flag, type=_NON_NEGATIVE, default=value, help=f"{kind} tolerance (default: {value:g})")


def _workers(command: argparse.ArgumentParser) -> None:
    where = command.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=_COUNT, default=1, metavar="N", help="cases run at once (default: 1)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run the cases on this Dask scheduler")
    command.add_argument("--no-report", action="store_true", help="write the CSVs but no figures, tables or page")


def _single(add: Callable[..., argparse.ArgumentParser]) -> None:
    run = add("run", "running:run", "simulate one controller on a scenario, beside the ground truth")
    _scenario(run)
    run.add_argument(
        "--controller", metavar="NAME", help="a name or file.py:Class (default: pricing, or one that can if it cannot)"
    )
    _settings(run, "a parameter of the controller; may be repeated")
    run.add_argument("--instants", type=_COUNT, metavar="N", help="score and write N instants (default: every step)")
    run.add_argument("--seed", type=_at_least(int, 0), metavar="N", help="draws the random tables and the disturbances")
    run.add_argument("--states", action="store_true", help="also plot the controller's state, and write states.csv")
    _out(run, "results/runs/SCENARIO")

    solve = add(
        "solve",
        "single:solve",
        "find one static optimum; for a grid its DC power flow, and for a water network its steady state",
    )
    solve.add_argument(
        "source", type=Path, help="a MATPOWER case (.m), an EPANET network (.inp) or a scenario file (.toml)"
    )
    solve.add_argument("--time", type=_NON_NEGATIVE, metavar="T", help="the instant of a scenario (default: 0)")
    solve.add_argument("--ratings", action="store_true", help="treat a case's line ratings as capacities")
    solve.add_argument("--island", metavar="BUS", help="keep the island of this bus, or `largest`")
    solve.add_argument("--absolute-reactance", action="store_true", help="use |x| where a reactance is negative")
    solve.add_argument("--dispatch", action="store_true", help="solve a grid's economic dispatch, not its power flow")
    solve.add_argument("--open-valves", action="store_true", help="leave a water network's regulating valves wide open")
    _out(solve, "results/runs/NAME-optimum")

    plan = add("plan", "single:plan", "find the cheapest operation that keeps the storage limits, knowing the future")
    _scenario(plan)
    _out(plan, "results/runs/SCENARIO-plan")

    bound = add("bound", "single:bound", "find the least expected cost for one who cannot see the random future")
    _scenario(bound)
    bound.add_argument("--seconds", type=_POSITIVE, default=60.0, help="stop after this long (default: 60)")
    bound.add_argument("--runs", type=_at_least(int, 0), default=200, help="runs of its own policy (default: 200)")
    _out(bound, "results/runs/SCENARIO-bound")

    check = add(
        "check",
        "checking:check",
        "say whether a scenario can be run within its limits, and if not, where and when it fails",
    )
    _scenario(check)

    _out(add("paper", "single:paper", "simulate the paper's example, as printed and as plotted"), "results/runs/paper")


def _sweeps(add: Callable[..., argparse.ArgumentParser]) -> None:
    bench = add("bench", "sweeps:bench", "run a suite of cases and report on it; the same command resumes")
    bench.add_argument(
        "suite", nargs="?", default="default", help="a built-in suite or a suite file (default: default)"
    )
    _out(bench, "results/runs/SUITE")
    many: dict[str, Any] = {"action": "append", "default": []}
    bench.add_argument("--controller", metavar="NAME", help="run this in place of the suite's; may be repeated", **many)
    _settings(bench, "a parameter of each --controller; a list such as gain=[1,2] is a grid")
    bench.add_argument(
        "--filter",
        metavar="KEY=PATTERN",
        help="keep cases by scenario, group, nodes, seed, controller, label, block or a swept key: scenario=grid-*",
        **many,
    )
    bench.add_argument("--table", action="store_true", help="print every run, ranking and failure in full")
    bench.add_argument("--dry-run", action="store_true", help="list the cases and stop")
    bench.add_argument("--fresh", action="store_true", help="ignore what is stored")
    bench.add_argument("--retry-failed", action="store_true", help="run stored failures and timeouts again")
    bench.add_argument("--repeats", type=_COUNT, metavar="N", help="time each case N times")
    bench.add_argument("--timeout", type=_POSITIVE, metavar="SECONDS", help="the time limit of each case")
    bench.add_argument("--memory-gib", type=_POSITIVE, metavar="GIB", help="the memory limit of each case")
    bench.add_argument("--threads", type=_COUNT, default=1, metavar="N", help="threads of each worker (default: 1)")
    _workers(bench)

    compare = add("compare", "sweeps:compare", "check new results against old ones for regressions")
    compare.add_argument("old", type=Path, help="the baseline's results.csv")
    compare.add_argument("new", type=Path, help="the new results.csv")
    _tolerances(compare, Tolerance())
    compare.add_argument(
        "--timing-factor",
        type=_at_least(float, 1),
        metavar="F",
        help=f"also fail a run that is F times slower, if a rank test over {MIN_REPEATS} or more repeats agrees",
    )
    compare.add_argument("--strict", action="store_true", help="also fail if a case changed and is incomparable")
    compare.add_argument("--markdown", type=Path, metavar="FILE", help="write the findings for a pull request")

    report = add("report", "sweeps:report", "make tables, figures and a web page from results")
    report.add_argument("results", type=Path, help="a results.csv")
    report.add_argument("--all-scenarios", action="store_true", help="draw every size, not the largest of each family")
    _out(report, "beside the results")

    again = add(
        "reproduce", "sweeps:reproduce", "run a stored experiment again, with its stored code files, and compare"
    )
    again.add_argument("folder", type=Path, help="a folder that bench wrote")
    _out(again, "FOLDER/reproduced")
    _tolerances(again, Tolerance(1e-6, 1e-9))
    _workers(again)

    tune = add("tune", "sweeps:tune", "search for a controller's gains, as was done for the built-in ones")
    tune.add_argument("controller", help="a name or file.py:Class")
    tune.add_argument("--suite", default="tuning", help="the suite whose scenarios are used (default: tuning)")
    tune.add_argument("--filter", metavar="KEY=PATTERN", help="as in bench (for tuning: scenario=plain-*)", **many)
    _settings(tune, "a parameter's value at the start")
    tune.add_argument("--parameter", metavar="NAME", help="move only this; may be repeated", **many)
    tune.add_argument("--budget", type=_COUNT, default=BUDGET, metavar="N", help=f"settings to try (default: {BUDGET})")

    init = add("init", "starting:init", "write a working scenario, suite and controller into a folder")
    init.add_argument("folder", type=Path, nargs="?", default=Path(), help="where (default: here)")
    init.add_argument(
        "--example", default="depots", metavar="NAME", help="depots (the default), town, battery, supply-chain or hydro"
    )

    listed = add("list", "listing:catalogue", "show the controllers, the costs, the real problems and the suites")
    listed.add_argument("name", nargs="?", help="a controller, file.py:Class, `costs` or `problems`, to show in full")


def _renaming(text: str) -> tuple[str, str]:
    """The old name may be a label with settings in brackets."""
    if not (parts := re.fullmatch(r"([^(=]+(?:\(.*?\))?)=(.+)", text)):
        raise argparse.ArgumentTypeError(f"expected OLD=NEW, not {text!r}")
    return parts[1], parts[2]


def _excerpts(add: Callable[..., argparse.ArgumentParser]) -> None:
    table = add("table", "excerpts:table", "make a table of chosen results, for a paper")
    plot = add("plot", "excerpts:plot", "plot a score against a key that a suite has swept")
    many: dict[str, Any] = {"action": "append", "default": []}
    for command in (table, plot):
        command.add_argument("results", type=Path, help="a suite's folder, or its results.csv")
        command.add_argument("--filter", metavar="KEY=PATTERN", help="as in bench", **many)
        command.add_argument("--label", type=_renaming, metavar="OLD=NEW", help="a name of your own", **many)
    table.add_argument("--score", action="append", help="may be repeated (default: the score that ranks)")
    table.add_argument("--rows", default="label", metavar="COLUMN", help="what the rows are (default: label)")
    table.add_argument("--columns", metavar="COLUMN", help="what the columns are (default: scenario, or score)")
    table.add_argument("--out", type=Path, metavar="FILE", help="a .tex, .md or .csv file (default: print Markdown)")
    table.add_argument("--digits", type=_COUNT, metavar="N", help="significant digits (default: enough to differ)")
    table.add_argument("--interval", action="store_true", help="give means over the seeds, with 95%% intervals")
    table.add_argument("--bold", action="store_true", help="give means, with the best and its ties in bold")
    table.add_argument("--raw-labels", action="store_true", help="do not escape your labels, so $k=3$ is maths")
    plot.add_argument("--x", required=True, metavar="COLUMN", help="a swept key, such as noise, or nodes")
    plot.add_argument("--y", metavar="COLUMN", help="a score (default: the one that ranks)")
    plot.add_argument(
        "--out", type=Path, default=Path("plot.pdf"), metavar="FILE", help=".pdf or .png (default: plot.pdf)"
    )


def build_parser() -> argparse.ArgumentParser:
    about = "Optimal flow control in networks with storage: controllers, ground truth and benchmarks."
    parser = argparse.ArgumentParser(prog="priceflow", description=about, epilog=_EXIT, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"priceflow {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, handler: str, text: str) -> argparse.ArgumentParser:
        description = text[0].upper() + text[1:] + "."
        command = commands.add_parser(name, help=text, description=description, epilog=_EXIT, allow_abbrev=False)
        command.set_defaults(handler=handler)
        return command

    _single(add)
    _sweeps(add)
    _excerpts(add)
    return parser
