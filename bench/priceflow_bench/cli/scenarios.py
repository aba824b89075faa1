"""What the commands that work on one scenario share."""

from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

import priceflow as pf
from priceflow.files.text import beside
from priceflow.formats import Reading, read_scenario
from priceflow.validation.arrays import Array
from priceflow_bench.cli.output import print_notes
from priceflow_bench.writing import csv_bytes

IMBALANCES = "imbalances.csv"
_MOST_PRINTED = 10


def load(path: Path, readings: list[Reading] | None = None) -> tuple[pf.Scenario, list[Path]]:
    """The scenario, and every file that it was read from."""
    inputs = [path]

    def locate(name: str) -> Path:
        inputs.append(beside(path)(name))
        return inputs[-1]

    scenario = read_scenario(path, locate, readings=readings)
    print_notes(scenario.notes)
    return scenario, inputs


def series(times: Array, names: Sequence[str], values: Array | None) -> bytes:
    filled = np.full((len(times), len(names)), np.nan) if values is None else values
    return csv_bytes(["time", *names], (row.tolist() for row in np.column_stack([times, filled])))


def imbalance_file(record: pf.Trajectory | pf.Plan) -> dict[str, bytes]:
    """Only the enforced plant has shortages and spills."""
    if record.shortage is None:
        return {}
    return {IMBALANCES: csv_bytes(["kind", "node", "start", "end", "amount"], record.imbalances())}


def print_imbalances(scenario: pf.Scenario, imbalances: Sequence[Any]) -> None:
    for fault in imbalances[:_MOST_PRINTED]:
        dates = f" (from {_date(scenario, fault.start)})" if scenario.origin else ""
        print(f"  {fault}{dates}")
    if len(imbalances) > _MOST_PRINTED:
        print(f"  ... and {len(imbalances) - _MOST_PRINTED} more")


def _date(scenario: pf.Scenario, moment: float) -> str:
    assert scenario.origin
    return (scenario.origin + timedelta(**{scenario.unit: moment})).isoformat(" ", "seconds")


def when(scenario: pf.Scenario, moment: float) -> str:
    return f"t = {moment:.6g}" + (f" ({_date(scenario, moment)})" if scenario.origin else "")
