"""A sweep's folder: running a suite into it, and reading back what was run."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from priceflow import InputError
from priceflow.files.text import read_bytes
from priceflow.validation.errors import located
from priceflow_bench import results
from priceflow_bench.progress import progress_bar
from priceflow_bench.provenance import FORMAT_VERSION, digest, environment, user_commit
from priceflow_bench.results import Line, Row, rows_csv, with_columns
from priceflow_bench.sweep.cases import Case
from priceflow_bench.sweep.lock import locked
from priceflow_bench.sweep.runner import Options, Sweep
from priceflow_bench.sweep.store import Store
from priceflow_bench.sweep.suite import Suite
from priceflow_bench.sweep.workers import dask_pool, local_pool
from priceflow_bench.writing import write_files


def _with_bound(row: Row, bound: Row) -> Row:
    """The row's message also says why there is no bound, or what to know of it."""
    remark = bound["message"] if bound["status"] == "ok" else f"there is no expected_bound: {bound['message']}"
    message = "; ".join(filter(None, [row["message"], remark]))
    return row | {"expected_bound": bound.get("expected_bound"), "message": message or None}


def _tables(suite: Suite, sweep: Sweep) -> tuple[list[Row], dict[str, bytes]]:
    rows = []
    errors = []
    truths = dict[str, Sequence[Line]]()
    for case, key in zip(suite.cases, sweep.keys, strict=True):
        truth = sweep.outcomes[case.truth_key()]
        outcome = sweep.outcomes[key]
        stamp = {"case": case.definition(), "format_version": results.FORMAT_VERSION}
        row = with_columns(dict.fromkeys(results.COLUMNS), case.columns, truth.row, outcome.row, stamp)
        bound = sweep.outcomes.get(case.bound_key())
        rows.append(_with_bound(row, bound.row) if bound else row)
        errors += [{**case.columns, **point} for point in outcome.series]
        truths.setdefault(case.columns["scenario"], [{**case.columns, **point} for point in truth.series])
    points = [point for own in truths.values() for point in own]
    return rows, {
        "results.csv": rows_csv(rows),
        "errors.csv": rows_csv(errors, results.ERROR_COLUMNS),
        "networks.csv": rows_csv((point for point in points if "edge" in point), results.NETWORK_COLUMNS),
        "events.csv": rows_csv((point for point in points if "event" in point), results.EVENT_COLUMNS),
    }


def _provenance(suite: Suite, options: Options) -> dict[str, Any]:
    names = {name for case in suite.cases for bundle in case.bundles() for name, _ in bundle}
    return {
        "format_version": FORMAT_VERSION,
        "suite": suite.name,
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        **environment(),
        "user_commit": suite.folder and user_commit(suite.folder, [f"{suite.name}.toml", *names]),
        "threads": options.threads,
        "jobs": "dask" if options.scheduler else options.jobs,
        "cases": [asdict(case) for case in suite.cases],
    }


def _json_bytes(provenance: dict[str, Any]) -> bytes:
    """A line for each key and for each case."""
    lines = [f" {json.dumps(key)}: {json.dumps(value)}," for key, value in provenance.items() if key != "cases"]
    cases = ",\n".join("  " + json.dumps(case, default=str) for case in provenance["cases"])
    return "\n".join(["{", *lines, ' "cases": [', cases, " ]", "}\n"]).encode()


def run_experiment(suite: Suite, folder: Path, options: Options) -> tuple[list[Row], int]:
    """The rows, and how many of them were stored already. results.csv is replaced only when all are in."""
    provenance = _provenance(suite, options)
    pool = dask_pool(options.scheduler) if options.scheduler else local_pool(options.jobs)
    with pool as workers, locked(folder):
        sweep = Sweep(suite, Store(folder), options)
        with progress_bar(suite.name, sweep.remaining, "case") as bar:
            sweep.run(workers, bar.update)
        rows, files = _tables(suite, sweep)
        used = {blob for case in suite.cases for bundle in case.bundles() for _, blob in bundle}
        inputs = {f"inputs/{blob}": suite.blobs[blob] for blob in used}
        write_files(folder, inputs | files | {"provenance.json": _json_bytes(provenance)})
        if options.report:
            from priceflow_bench.reports.report import write_report

            write_report(folder / "results.csv", folder, jobs=options.jobs)
    return rows, sweep.reused


def stored_suite(folder: Path, provenance: dict[str, Any]) -> Suite:
    """The cases of a finished sweep, with the copies of its input files."""
    try:
        suite = Suite(str(provenance["suite"]), [Case(**case) for case in provenance["cases"]])
        wanted = {blob: name for case in suite.cases for bundle in case.bundles() for name, blob in bundle}
        for case in suite.cases:
            results.identity(case.columns), case.key(1)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{folder / 'provenance.json'}: its list of cases is damaged ({error!r})") from None
    for blob, name in wanted.items():
        with located(f"the stored copy of {name}"):
            suite.blobs[blob] = read_bytes(folder / "inputs" / blob)
            if digest(suite.blobs[blob]) != blob:
                raise InputError(f"{folder / 'inputs' / blob} is damaged")
    return suite
