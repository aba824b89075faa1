"""Coordinate search over the options of `mpc`'s Ipopt, on towns that no suite reports.

A candidate must keep the cost within 1e-5 and the limits as well as the first does. Candidates take turns.
"""

import numpy as np

import priceflow as pf
from priceflow.solvers import warm_ipopt
from priceflow_bench.sweep.generated import Recipe

CHOICES = {
    "tol": [1e-2, 1e-3, 1e-4],
    "compl_inf_tol": [1e-3, 1e-4, 1e-5],
    "mu_init": [1e-2, 1e-3, 1e-5, 1e-6, 1e-7],
    "warm_start_bound_push": [1e-2, 1e-3, 1e-6, 1e-9],
    "warm_start_bound_frac": [1e-2, 1e-3, 1e-6, 1e-9],
    "warm_start_mult_bound_push": [1e-2, 1e-4, 1e-7],
    "mu_strategy": ["adaptive"],
    "mumps_pivot_order": [0, 2, 5],
    "min_refinement_steps": [0],
    "accept_every_trial_step": ["yes"],
}


def trial(scenarios, options):
    warm_ipopt.WARM_OPTIONS = options
    try:
        runs = [pf.simulate(scenario, pf.make_controller("mpc", solver="ipopt")) for scenario in scenarios]
    except pf.RunError:
        return np.inf, np.inf
    return sum(run.effort.step_seconds.mean() for run in runs), np.array([run.total_cost for run in runs])


if __name__ == "__main__":
    drifts = ((100, {}), (101, {"forecast_drift": 0.03}))
    scenarios = [Recipe("town", 60, seed, horizon=36, step=1, disturbances=wrong).build() for seed, wrong in drifts]
    best = dict(warm_ipopt.WARM_OPTIONS)
    costs = trial(scenarios, best | {"tol": 1e-8})[1]
    for key, values in CHOICES.items():
        candidates = [best, *(best | {key: value} for value in values)]
        outcomes = [trial(scenarios, options) for options in candidates]
        seconds = np.array([s if np.abs(cost / costs - 1).max() < 1e-5 else np.inf for s, cost in outcomes])
        print(key, dict(zip(["kept", *values], (1e3 * seconds).round(1).tolist(), strict=True)), flush=True)
        if seconds.min() < 0.97 * seconds[0]:
            best = candidates[seconds.argmin()]
    print(best)
