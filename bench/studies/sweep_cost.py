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
SHOP_SUITE = """
problems = ["shop1"]
horizon = 20
seeds = { count = 200 }
controllers = ["greedy", "base-stock", "backpressure"]
"""
LONG_SCENARIO = """
network.edges = "edges.csv"
time = { horizon = 24, step = 1 }

[[supply]]
table = "p.csv"
long = { names = "name", values = "load" }
timezone = "Europe/Berlin"
interpolation = "step"
slack = "1"
"""
SHOP_LOOP = """
import priceflow as pf
from priceflow_bench import load_problem, score
shop = load_problem("shop1", horizon=20)
for seed in range(200):
    scenario = shop.draw(seed)
    truth = pf.ground_truth(scenario)
    for rule in ("greedy", "base-stock", "backpressure"):
        score(pf.simulate(scenario, rule), truth)
"""


def sweep(folder: Path, seeds: int, horizon: float, jobs: int) -> tuple[float, float]:
    """The command's wall time, and the part of it spent on ground truth, set-up and runs."""
    (folder / "suite.toml").write_text(SUITE.format(seeds=list(range(seeds)), horizon=horizon))
    wall, rows = bench(folder, "suite.toml", "--no-report", "--jobs", str(jobs))
    return wall, work_seconds(rows)


def bench(folder: Path, suite: str, *options: str) -> tuple[float, list[dict]]:
    """The command's wall time, and its rows."""
    command = [sys.executable, "-m", "priceflow_bench", "bench", suite, "--fresh", "--out", "out", *options]
    began = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - began, list(csv.DictReader((folder / "out/results.csv").read_text().splitlines()))


def work_seconds(rows: list[dict]) -> float:
    """The time spent on ground truth, set-up and runs. Each row of `sddp` repeats what two workers have spent once."""
    learning = [float(row["setup_seconds"]) for row in rows if row["controller"] == "sddp"]
    repeated = sum(sorted(learning)[2:])
    truths = {(row["scenario"], row["seed"]): float(row["truth_seconds"]) for row in rows}
    own = sum(float(row["setup_seconds"] or 0) + float(row["run_seconds"] or 0) for row in rows)
    return sum(truths.values()) + own - repeated


def many_seeds(folder: Path) -> None:
    """Both include the start of Python. The suite also finds the bound, which the loop does not."""
    (folder / "shop.toml").write_text(SHOP_SUITE)
    suite, _ = bench(folder, "shop.toml", "--no-report")
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", SHOP_LOOP], check=True)
    loop = time.perf_counter() - began
    print(f"200 seeds of a shop with three rules: {suite:.0f} s, {suite / loop:.2f} times a plain loop", flush=True)


def default_suite(folder: Path) -> None:
    wall, rows = bench(folder, "default", "--jobs", "2")
    print(f"default: {wall:.0f} s, of which {1 - work_seconds(rows) / (2 * wall):.0%} is overhead", flush=True)


def reading(folder: Path, rows: int) -> tuple[float, float]:
    """Seconds and peak bytes to load a dated table of 73 nodes."""
    network = pf.generate_network("ring", 73)
    network.to_pandas().to_csv(folder / "edges.csv", index=False)
    times = pd.date_range("2020-01-01", periods=rows, freq="h", name="time")
    pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 73)).round(4), times, network.nodes).to_csv(
        folder / "p.csv"
    )
    text = 'network.edges = "edges.csv"\nsupply = [{table = "p.csv", slack = "1"}]\ntime = {horizon = 24, step = 1}'
    return loading(folder, text)


def reading_long(folder: Path, times: int) -> tuple[float, float]:
    """The same for quarter-hours of ten names in a long table, in local time."""
    network = pf.generate_network("ring", 10)
    network.to_pandas().to_csv(folder / "edges.csv", index=False)
    stamps = pd.date_range("2020-01-01", periods=times, freq="15min", tz="Europe/Berlin").tz_localize(None)
    values = np.random.default_rng(0).normal(size=10 * times).round(4)
    table = {"time": stamps.repeat(10), "name": np.tile(network.nodes, times), "load": values}
    pd.DataFrame(table).to_csv(folder / "p.csv", index=False)
    return loading(folder, LONG_SCENARIO)


def loading(folder: Path, scenario: str) -> tuple[float, float]:
    (folder / "scenario.toml").write_text(scenario)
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


def tiny_cases(folder: Path) -> None:
    wall, work = sweep(folder, 20, 0.1, 1)
    print(f"200 tiny cases: the harness adds {(wall - work) / 200:.3f} s a case, start-up included", flush=True)
    serial, parallel = (sweep(folder, 20, 12, jobs)[0] for jobs in (1, 2))
    print(
        f"200 like cases: {serial:.1f} s with one job and {parallel:.1f} s with two, ×{serial / parallel:.2f}",
        flush=True,
    )


def long_tables(folder: Path) -> None:
    for name, read, times in (("hours of 73 nodes", reading, 8784), ("quarter-hours of 10 names", reading_long, 35136)):
        (short, small), (long, large) = read(folder, times), read(folder, 10 * times)
        growth = f"×{long / short:.1f} time, ×{large / small:.1f} memory"
        print(f"A year in {name}: {short:.2f} s, {small / 2**20:.0f} MiB. Ten times: {growth}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tiny_cases, many_seeds, default_suite, long_tables)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
