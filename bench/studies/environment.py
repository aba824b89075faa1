"""Steps a second of the Gymnasium environment on a microgrid, resets included, and Stable-Baselines3's own check.

python bench/studies/environment.py
"""

import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import priceflow as pf
from priceflow_bench import load_problem
from priceflow_bench.cli import main


def steps_a_second(environment, count):
    actions = np.random.default_rng(0).uniform(-1, 1, (count, *environment.action_space.shape)).astype(np.float32)
    environment.reset(seed=0)
    began = time.perf_counter()
    for action in actions:
        if environment.step(action)[2]:
            environment.reset()
    return count / (time.perf_counter() - began)


def check_starters():
    from stable_baselines3.common.env_checker import check_env

    for name in ("depots", "town", "battery", "supply-chain"):
        with tempfile.TemporaryDirectory() as folder:
            main(["init", folder, "--example", name])
            for action in ("flows", "stores"):
                check_env(pf.make_env(Path(folder, "scenario.toml"), action))
                print(f"Stable-Baselines3's checker passes on {name} with action = {action!r}")


if __name__ == "__main__":
    year = load_problem("microgrid1", horizon=8760)
    with threadpool_limits(1):
        by_flows, by_stores = (pf.make_env(year, action, horizon=24, episode=168) for action in ("flows", "stores"))
        rates = [(steps_a_second(by_flows, 20_000), steps_a_second(by_stores, 2_000)) for _ in range(5)]
    flows, stores = np.median(rates, axis=0)
    print(f"Steps a second: {flows:,.0f} with flows and {stores:,.0f} with stores, {flows / stores:.1f} times slower")
    if find_spec("stable_baselines3"):
        check_starters()
