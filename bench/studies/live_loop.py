"""The tracker under noise and jumps, its cost per edge, and its memory: `nox -s live_loop`.

The runs that are compared take turns, 20 steps at a time, so that machine noise hits all alike.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import priceflow as pf

STEPS, TURN = 300, 20
FROM_FILES = """
import sys, time, priceflow as pf
from priceflow_bench.provenance import peak_memory_mib
began = time.perf_counter()
scenario = pf.load_scenario(sys.argv[1])
loaded = time.perf_counter()
tracker = pf.Tracker(scenario.network)
built = time.perf_counter()
worst = max(tracker.step(scenario.supply.value(t)).residual for t in scenario.times)
print(f"load {loaded - began:.1f} s, set-up {built - loaded:.1f} s, residual {worst:.1e}, {peak_memory_mib():.0f} MiB")
"""


def supplies(network: pf.Network, noise: float):
    """Smooth, or with noise and a jump to an unrelated supply every 100 steps."""
    rng = np.random.default_rng(0)
    for step in range(STEPS):
        if step == 0 or (noise and step % 100 == 0):
            waves = pf.Harmonics.random(network, seed=step)
        values = waves.value(0.01 * step) + noise * rng.standard_normal(len(network.nodes))
        yield values - values.mean()


def side_by_side(runs: list[tuple[pf.Network, float]]) -> np.ndarray:
    """Seconds, runs × steps. Every step's residual is checked outside the tracker."""
    loops = [(network, pf.Tracker(network), supplies(network, noise)) for network, noise in runs]
    seconds = np.zeros((len(runs), STEPS))
    for turn, run, offset in np.ndindex(STEPS // TURN, len(runs), TURN):
        network, tracker, source = loops[run]
        values = next(source)
        began = time.perf_counter()
        flows = tracker.step(values).flows
        seconds[run, turn * TURN + offset] = time.perf_counter() - began
        if not np.abs(network.incidence @ flows + values).max() <= 1e-6:
            raise SystemExit(f"a step on {network} missed the tolerance")
    return seconds


def memory(network: pf.Network) -> str:
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        network.to_pandas().to_csv(folder / "edges.csv", index=False)
        lines = ["node,amplitude,omega,phase"]
        for omega in (1, 2, 4):
            for a, b in rng.permutation(network.nodes).reshape(-1, 2):
                amplitude, phase = rng.uniform(), rng.uniform(0, 6.28)
                lines += [f"{a},{amplitude},{omega},{phase}", f"{b},{-amplitude},{omega},{phase}"]
        (folder / "supply.csv").write_text("\n".join(lines))
        scenario = (
            'network.edges = "edges.csv"\nsupply = [{harmonics = "supply.csv"}]\ntime = {horizon = 1, step = 0.01}'
        )
        (folder / "scenario.toml").write_text(scenario)
        return subprocess.check_output([sys.executable, "-c", FROM_FILES, folder / "scenario.toml"], text=True).strip()


def main() -> None:
    levels = [0, 1e-4, 1e-3, 1e-2, 1e-1]
    for size in (1024, 10_000):
        grid = pf.generate_network("grid", size)
        medians = np.median(side_by_side([(grid, noise) for noise in levels]), axis=1)
        ratios = ", ".join(
            f"{noise:g}: ×{m / medians[0]:.2f}" for noise, m in zip(levels[1:], medians[1:], strict=True)
        )
        print(f"{size} nodes, smooth median {1e6 * medians[0]:.0f} µs; with jumps and noise {ratios}", flush=True)
    shapes = [("grid", 10_000), ("grid", 100_000), ("grid", 1_000_000), ("regular", 10_000), ("regular", 100_000)]
    networks = [pf.generate_network(*shape) for shape in shapes]
    means = side_by_side([(network, 0) for network in networks]).mean(axis=1)
    per_edge = means / [len(network.edges) for network in networks]
    for shape, network, mean, cost in zip(shapes, networks, means, per_edge, strict=True):
        print(
            f"{shape}: mean step {1e3 * mean:.3g} ms, per edge ×{cost / per_edge[0]:.2f}; {memory(network)}", flush=True
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
