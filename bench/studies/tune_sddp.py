"""Chooses the `passes` and `outcomes` of sddp on the tuning seeds: `nox -s tune_sddp`.

More passes nearly always help, so each choice here takes about the same number of solves. That budget, and not the
result, limits them. The choice with the least mean cost goes into tuned.toml.
"""

import sys

import numpy as np

import priceflow as pf
from priceflow_bench import suite_scenario

# For each scenario of the suite `tuning`: how many draws to try, and the (passes, outcomes) to choose from.
SHOP = 200, [(450, 20), (750, 10), (1100, 6)]
CHOICES = {f"shop{lead}-shop{lead}": SHOP for lead in range(1, 5)}
CHOICES["random_chain-supply-chain-8"] = 30, [(400, 10), (700, 5), (1000, 3), (1300, 2)]
FIRST_SEED = 1000

if __name__ == "__main__":
    for name in sys.argv[1:] or CHOICES:
        count, choices = CHOICES[name]
        scenario = suite_scenario("tuning", name, seed=FIRST_SEED)
        draws = [scenario.draw(seed) for seed in range(FIRST_SEED, FIRST_SEED + count)]
        for passes, outcomes in choices:
            controller = pf.make_controller("sddp", passes=passes, outcomes=outcomes)
            runs = [pf.simulate(draw, controller, instants=1) for draw in draws]
            cost = np.mean([run.total_cost for run in runs])
            seconds = runs[0].effort.setup_seconds
            print(f"{name}: passes = {passes}, outcomes = {outcomes} costs {cost:.2f}, in {seconds:.0f} s", flush=True)
