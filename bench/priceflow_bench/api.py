"""Sweeps, reports and comparisons from Python."""

import os
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from priceflow import Disturbances, InputError, Scenario
from priceflow.validation.arrays import whole_number
from priceflow.validation.errors import listing, unknown
from priceflow.validation.times import time_grid
from priceflow_bench.compare import Comparison, Tolerance, judge
from priceflow_bench.folders import out_folder
from priceflow_bench.results import COLUMNS, TEXT, further_columns, read_results

if TYPE_CHECKING:
    import pandas as pd

Place = str | os.PathLike[str]


def run_suite(
    suite: Place = "default",
    out: Place | None = None,
    controllers: Any = None,
    jobs: int = 1,
    *,
    filters: Sequence[str] = (),
    fresh: bool = False,
    report: bool = True,
) -> "pd.DataFrame":
    """Run a suite, as `priceflow bench` does.

    Args:
        suite: The name of a built-in suite, or the path of a suite file.
        out: The folder to write to. By default it is under results/runs.
        controllers: These replace the suite's. Each is a name, "file.py:Class", a table as in a suite, a class or an
            instance.
        jobs: How many cases run at once.
        filters: Patterns such as `scenario=grid-*`, which keep the cases that match.
        fresh: Whether to ignore the results that are stored in the folder.
        report: Whether to write the report too.

    Returns:
        The rows of results.csv, failed cases included. The frame's `attrs["folder"]` says where the files are.

    Example:
        >>> frame = bench.run_suite("smoke", "out", ["safe"], filters=["nodes=4"], report=False)
        >>> frame["status"].tolist()
        ['ok']
    """
    import pandas as pd

    from priceflow_bench.sweep.experiment import run_experiment
    from priceflow_bench.sweep.runner import Options
    from priceflow_bench.sweep.suite import filtered_cases, find_suite, load_suite

    controllers = () if controllers is None else controllers
    chosen = list(controllers) if isinstance(controllers, list | tuple) else [controllers]
    loaded = load_suite(find_suite(os.fspath(suite)), chosen)
    loaded.cases = filtered_cases(loaded.cases, filters)
    for note in dict.fromkeys(loaded.notes):
        warnings.warn(note, stacklevel=2)
    folder = out_folder(None if out is None else Path(out), loaded.name)
    rows, _ = run_experiment(loaded, folder, Options(whole_number(jobs, "jobs", 1), fresh=fresh, report=report))
    columns = COLUMNS + further_columns(rows)
    frame = pd.DataFrame(rows, columns=columns)
    frame = frame.assign(**{name: pd.to_numeric(frame[name]) for name in columns if name not in TEXT})
    frame.attrs["folder"] = str(folder)
    return frame


@contextmanager
def results_file(results: Any) -> Iterator[Path]:
    if isinstance(results, str | os.PathLike):
        yield Path(results, "results.csv") if Path(results).is_dir() else Path(results)
        return
    with tempfile.TemporaryDirectory() as folder:
        results.to_csv(path := Path(folder, "frame.csv"), index=False)
        yield path


def write_report(results: Place, out: Place | None = None, *, all_scenarios: bool = False) -> Path:
    """Make the report of a finished suite, as `priceflow report` does.

    Args:
        results: The suite's folder, or its results.csv.
        out: The folder to write to. By default it is that of the results.
        all_scenarios: Whether to draw the figures of every scenario.

    Returns:
        The path of the web page.

    Example:
        >>> frame = bench.run_suite("smoke", "out", ["safe"], filters=["nodes=4"], report=False)
        >>> bench.write_report("out").name
        'report.html'
    """
    from priceflow_bench.reports import report

    with results_file(results) as path:
        folder = path.parent if out is None else out_folder(Path(out), "")
        for note in report.write_report(path, folder, every_scenario=all_scenarios):
            warnings.warn(note, stacklevel=2)
    return folder / "report.html"


def compare_results(
    old: Any,
    new: Any,
    *,
    rtol: float = 0.01,
    atol: float = 1e-6,
    timing_factor: float | None = None,
    strict: bool = False,
) -> Comparison:
    """Check new results for regressions, as `priceflow compare` does.

    Args:
        old: The baseline, as a folder, a results.csv or a frame.
        new: The new results, in any of those forms.
        rtol: The share by which a score may get worse.
        atol: The amount by which it may get worse beyond that.
        timing_factor: If it is given, a run that is this many times slower fails too.
        strict: Whether a case that has changed, and so cannot be compared, fails.

    Returns:
        An object with `passed`, a `verdict` in words, and the `findings`.

    Example:
        >>> old = bench.run_suite("smoke", "out", ["safe"], filters=["nodes=4"], report=False)
        >>> bench.compare_results(old, old.assign(integral_error=1.0)).passed
        False
    """
    with results_file(old) as first, results_file(new) as second:
        return judge(read_results(first), read_results(second), Tolerance(rtol, atol, timing_factor), strict=strict)


def suite_scenario(suite: Place, scenario: str, *, seed: int | None = None) -> Scenario:
    """The very scenario of a row in results.csv, with its disturbances.

    Args:
        suite: The name of a built-in suite, the path of a suite file, or a folder that a suite has written.
        scenario: The row's `scenario`.
        seed: The row's `seed`. It may be left out if there is only one.

    Returns:
        The scenario.

    Example:
        >>> len(bench.suite_scenario("smoke", "grid-16", seed=0).network.nodes)
        16
    """
    from priceflow_bench.provenance import read_provenance
    from priceflow_bench.sweep.experiment import stored_suite
    from priceflow_bench.sweep.suite import find_suite, load_suite
    from priceflow_bench.sweep.tasks import build_scenario

    path = find_suite(os.fspath(suite))
    loaded = stored_suite(path, read_provenance(path)) if path.is_dir() else load_suite(path)
    cases = {case.columns["seed"]: case for case in loaded.cases if case.columns["scenario"] == scenario}
    if not cases:
        names = dict.fromkeys(case.columns["scenario"] for case in loaded.cases)
        raise InputError(f"{path}: {unknown('scenario', scenario, names)}")
    if None in cases or (seed is None and len(cases) == 1):
        seed = next(iter(cases))
    if seed not in cases:
        raise InputError(f"{path}: {scenario} has the seeds {listing(map(str, cases))}. Give one of them as `seed`")
    with tempfile.TemporaryDirectory() as scratch:
        built = build_scenario(cases[seed], loaded.blobs, Path(scratch))
    built.name = scenario
    return built


def load_problem(name: str, *, horizon: float = 24.0, step: float = 1.0, seed: int = 0) -> Scenario:
    """A problem of the catalogue, which `priceflow list` shows.

    Args:
        name: Such as "microgrid1", "dispatch118", "Net3" or "shop2".
        horizon, step: In hours.
        seed: Chooses our own daily profile, the day of the year on which a microgrid starts, or a shop's draws.

    Returns:
        The scenario.

    Raises:
        NotApplicable: If the package that holds the network is not installed.

    Example:
        >>> len(bench.load_problem("case14").network.nodes)
        14
    """
    from priceflow_bench.sweep.catalogue import find_problem

    time_grid(horizon, step)
    scenario = find_problem(name).build(horizon, step, whole_number(seed, "seed"), Disturbances())
    scenario.name = name
    return scenario.draw(seed) if scenario.is_random else scenario
