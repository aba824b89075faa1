"""What the harness itself costs, and how reading a table scales: `nox -s sweep_cost`."""

import csv
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import priceflow as pf

SUITE = """
families = ["grid"]
sizes = [100]
seeds = {seeds}
instants = 2
horizon = {horizon}
controllers = [{{ name = "pricing", gain = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10] }}]
"""


def sweep(folder: Path, seeds: int, horizon: float, jobs: int) -> tuple[float, float]:
    """The command's wall time, and the part of it spent on ground truth, set-up and runs."""
    (folder / "suite.toml").write_text(SUITE.format(seeds=list(range(seeds)), horizon=horizon))
    command = [sys.executable, "-m", "priceflow_bench", "bench", "suite.toml", "--fresh", "--no-report", "--out", "out"]
    began = time.perf_counter()
    subprocess.run([*command, "--jobs", str(jobs)], cwd=folder, check=True, capture_output=True)
    wall = time.perf_counter() - began
    rows = list(csv.DictReader((folder / "out/results.csv").read_text().splitlines()))
    truths = sum({row["seed"]: float(row["truth_seconds"]) for row in rows}.values())
    return wall, truths + sum(float(row["setup_seconds"]) + float(row["run_seconds"]) for row in rows)


def reading(folder: Path, rows: int) -> tuple[float, float]:
    """Seconds and peak bytes to load a dated table of 73 nodes."""
    network = pf.generate_network("ring", 73)
    network.to_pandas().to_csv(folder / "edges.csv", index=False)
    times = pd.date_range("2020-01-01", periods=rows, freq="h", name="time")
    pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 73)).round(4), times, network.nodes).to_csv(
        folder / "p.csv"
    )
    text = 'network.edges = "edges.csv"\nsupply = [{table = "p.csv", slack = "1"}]\ntime = {horizon = 24, step = 1}'
    (folder / "scenario.toml").write_text(text)
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        pf.load_scenario(folder / "scenario.toml")
        seconds.append(time.perf_counter() - began)
    tracemalloc.start()
    pf.load_scenario(folder / "scenario.toml")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak


def main(folder: Path) -> None:
    wall, work = sweep(folder, 20, 0.1, 1)
    print(f"200 tiny cases: the harness adds {(wall - work) / 200:.3f} s a case, start-up included", flush=True)
    serial, parallel = (sweep(folder, 20, 12, jobs)[0] for jobs in (1, 2))
    print(
        f"200 like cases: {serial:.1f} s with one job and {parallel:.1f} s with two, ×{serial / parallel:.2f}",
        flush=True,
    )
    (short, small), (long, large) = reading(folder, 8784), reading(folder, 87840)
    print(
        f"8,784 rows: {short:.2f} s, {small / 2**20:.0f} MiB."
        f" Ten times: ×{long / short:.1f} time, ×{large / small:.1f} memory"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
