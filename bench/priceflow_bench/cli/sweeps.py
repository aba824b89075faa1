"""The commands that work on many cases: bench, compare, report, reproduce and list."""

import json
import math
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from priceflow import InputError, RunError, make_controller
from priceflow.validation.arrays import whole_number
from priceflow_bench import compare as comparison
from priceflow_bench import tuning
from priceflow_bench.api import compare_results, write_report
from priceflow_bench.cli.output import print_notes, print_table
from priceflow_bench.cli.sweep_summary import print_status, print_sweep
from priceflow_bench.folders import out_folder
from priceflow_bench.progress import progress_bar
from priceflow_bench.provenance import environment, read_provenance
from priceflow_bench.results import read_results
from priceflow_bench.sweep.experiment import run_experiment, stored_suite
from priceflow_bench.sweep.runner import Options
from priceflow_bench.sweep.suite import filtered_cases, find_suite, load_suite
from priceflow_bench.sweep.tasks import build_scenario
from priceflow_bench.writing import write_files


def bench(options: Namespace) -> int:
    if options.set and not options.controller:
        raise InputError("--set needs a --controller to apply to")
    chosen = [dict(options.set) | {"name": name} for name in options.controller]
    overrides = {key: value for key in ("repeats", "timeout", "memory_gib") if (value := getattr(options, key))}
    suite = load_suite(find_suite(options.suite), chosen, overrides)
    suite.cases = filtered_cases(suite.cases, options.filter)
    print_notes(suite.notes)
    names = ["scenario", "seed", "nodes", "label"]
    if options.dry_run:
        print_table([names, *([case.columns.get(name) for name in names] for case in suite.cases)])
        print(f"{len(suite.cases)} cases")
        return 0
    folder = out_folder(options.out, suite.name)
    how = Options(
        options.jobs, options.threads, options.scheduler, options.fresh, options.retry_failed, not options.no_report
    )
    rows, reused = run_experiment(suite, folder, how)
    return print_sweep(rows, reused, folder, table=options.table, report=how.report)


def compare(options: Namespace) -> int:
    settings = {key: getattr(options, key) for key in ("rtol", "atol", "timing_factor", "strict")}
    outcome = compare_results(options.old, options.new, **settings)
    findings, verdict = outcome.findings, outcome.verdict
    if options.markdown:
        write_files(options.markdown.parent, {options.markdown.name: comparison.markdown(findings, verdict).encode()})
    print(verdict)
    print_table([finding.kind, finding.row, finding.detail] for finding in findings)
    return int(not outcome.passed)


def report(options: Namespace) -> int:
    page = write_report(options.results, options.out, all_scenarios=options.all_scenarios)
    print(f"Wrote {page}, with its figures and tables")
    return 0


def _facts(provenance: dict[str, Any]) -> dict[str, Any]:
    versions = provenance.get("versions")
    facts = {key: provenance.get(key) for key in ("commit", "code", "ipopt_backend", "cpu", "system")}
    return facts | (versions if isinstance(versions, dict) else {})


def reproduce(options: Namespace) -> int:
    provenance = read_provenance(options.folder)
    old = read_results(options.folder / "results.csv")
    suite = stored_suite(options.folder, provenance)
    folder = out_folder(options.out or options.folder / "reproduced", "")
    if folder.resolve() == options.folder.resolve():
        raise InputError("--out must not be the stored experiment's own folder")
    then = _facts(provenance)
    now = _facts(environment())
    moved = [[key, then.get(key), now.get(key)] for key in then | now if then.get(key) != now.get(key)]
    if moved:
        print_table([["differs", "stored", "now"], *moved])
    else:
        print("The code, the package versions and the machine are the same.")
    threads = whole_number(provenance.get("threads", 1), "the stored thread count", 1)
    how = Options(options.jobs, threads, options.scheduler, fresh=True, report=not options.no_report)
    print_status(*run_experiment(suite, folder, how), folder)
    tolerance = comparison.Tolerance(options.rtol, options.atol)
    found = comparison.differences(old, read_results(folder / "results.csv"), tolerance)
    print(
        *found, f"{len(found)} results differ by more than rtol {options.rtol:g} plus atol {options.atol:g}.", sep="\n"
    )
    return int(bool(found))


def tune(options: Namespace) -> int:
    controller = make_controller(options.controller, **dict(options.set))
    suite = load_suite(find_suite(options.suite))
    default_filters = ["scenario=plain-*"] if options.suite == "tuning" else []
    cases = filtered_cases(suite.cases, options.filter or default_filters)
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        distinct = {case.definition(): case for case in cases}.values()
        scenarios = [build_scenario(case, suite.blobs, Path(scratch)) for case in distinct]
        for scenario, case in zip(scenarios, distinct, strict=True):
            scenario.name = case.columns["scenario"]
        with progress_bar(controller.name, options.budget, "setting") as bar:
            settings = {"parameters": options.parameter or None, "budget": options.budget, "progress": bar.update}
            try:
                found = tuning.tune(controller, scenarios, **settings)
            except tuning.Interrupted as interrupt:
                bar.close()
                _print_tuned(interrupt.best, options)
                raise
    if found.objective == math.inf:
        raise RunError(f"no setting that was tried lets {controller.name} finish every scenario")
    _print_tuned(found, options)
    return 0


def _print_tuned(found: tuning.Tuned, options: Namespace) -> None:
    entry = {"name": options.controller} | dict(options.set) | found.parameters
    parts = ", ".join(f"{name} {value:.3g}" for name, value in found.parts.items())
    print(f"The objective went from {found.untuned:.3g} to {found.objective:.3g} ({parts}). For a suite:")
    print("{ " + ", ".join(f"{key} = {json.dumps(value)}" for key, value in entry.items()) + " }")
