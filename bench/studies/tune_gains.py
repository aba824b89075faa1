"""The search that set the baselines' default gains, and the gains of tuned `pricing`: `nox -s tune`.

Every controller gets the same search. From all gains at 1, and again from all at 10, it takes the best move of one
or two gains by one rung of ..., 0.3, 1, 3, 10, ..., for as long as the objective falls by over 1%. The objective is
tracking_error × (final_error + storage_spread / 2), as a geometric mean over four scenarios on seeds that no suite
reports. The first factor keeps a high gain from buying its final error with a huge transient. The second is floored
at 1e-6. A flow with no feed-forward term improves for ever as its gain grows, and pays in stiffness, so a run may
take at most BUDGET evaluations.

With --disturbed, the scenarios have noise and a delay: that gave the gains in the `robustness` suite.
"""

import itertools
import sys
from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

import priceflow as pf
from priceflow_bench import score
from priceflow_bench.sweep.generated import Recipe

BUDGET = 40_000
GAINS = {
    "pi": ["proportional", "integral"],
    "gradient": ["gain", "storage_gain"],
    "primal-dual": ["primal_gain", "dual_gain", "penalty", "storage_gain"],
    "newton": ["gain", "storage_gain"],
    "pricing": ["gain", "storage_gain"],
}
RECIPES = [("ring", 20, 100), ("grid", 64, 101), ("small-world", 50, 102), ("tree", 30, 103)]


@cache
def problems():
    disturbed = {"step": 0.04, "disturbances": {"noise": 0.01, "delay": 0.04}}
    settings = disturbed if "--disturbed" in sys.argv else {"step": 0.2}
    scenarios = [Recipe(*recipe, horizon=12, switch=2.013, **settings).build() for recipe in RECIPES]
    return [(scenario, pf.ground_truth(scenario, instants=61)) for scenario in scenarios]


def gains(name, rungs):
    return {key: float(f"{3 if rung % 2 else 1}e{rung // 2}") for key, rung in zip(GAINS[name], rungs, strict=True)}


@cache
def objective(name, rungs):
    values = []
    for scenario, truth in problems():
        try:
            run = pf.simulate(scenario, pf.make_controller(name, **gains(name, rungs)), instants=61)
        except pf.RunError:
            return np.inf
        if run.effort.evaluations > BUDGET:
            return np.inf
        result = score(run, truth)
        values.append(result.tracking_error * max(result.final_error + result.storage_spread / 2, 1e-6))
    return float(np.exp(np.log(values).mean()))


def search(name, rung):
    best = (rung,) * len(GAINS[name])
    while True:
        # Gains trade against each other at the edge of the budget, so pairs move too.
        moves = [move for move in itertools.product((-1, 0, 1), repeat=len(best)) if 0 < np.abs(move).sum() <= 2]
        nearby = min((tuple(np.add(best, move).tolist()) for move in moves), key=lambda rungs: objective(name, rungs))
        if not objective(name, nearby) < 0.99 * objective(name, best):
            return best
        best = nearby


if __name__ == "__main__":
    with threadpool_limits(1):
        for name in [name for name in sys.argv[1:] if name != "--disturbed"] or GAINS:
            found = min((search(name, rung) for rung in (0, 2)), key=lambda rungs, name=name: objective(name, rungs))
            print(f"{name}: {gains(name, found)}, objective {objective(name, found):.3g}", flush=True)
