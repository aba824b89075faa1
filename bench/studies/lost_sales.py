"""`sddp` on the lost-sales shops over 20 steps, against the exact optimum and the best base-stock rule.

The optimum comes from dynamic programming. Every rule runs on the same draws, and the optimal rule's known mean then
removes most of the chance from the others' means.
"""

import sys
import tomllib
from pathlib import Path

import numpy as np
from scipy.stats import poisson, sem

import priceflow as pf
import priceflow_bench
from priceflow_bench import load_problem
from priceflow_bench.sweep.shops import HOLDING, LOST_SALE, MEAN_DEMAND

STEPS = 20
DRAWS = 1000
# No good rule holds or orders more.
MOST_STOCK, MOST_ORDERED = 45, 16
TUNED = tomllib.loads((Path(priceflow_bench.__file__).parent / "tuned.toml").read_text())


def optimum(lead_time: int) -> tuple[float, list[np.ndarray]]:
    """The least expected cost, and for each step the best order, by the stock left and the orders on their way."""
    stock, demand, arriving = np.arange(MOST_STOCK), np.arange(40), np.arange(MOST_ORDERED)
    chances = poisson.pmf(demand, MEAN_DEMAND)
    surplus = (stock[:, None] + arriving)[..., None] - demand
    left = np.clip(surplus, 0, MOST_STOCK - 1)
    step_cost = (HOLDING * np.maximum(surplus, 0) + LOST_SALE * np.maximum(-surplus, 0)) @ chances
    moves = np.einsum("sadl,d->sal", left[..., None] == stock, chances)
    values = np.zeros((MOST_STOCK, *[MOST_ORDERED] * (lead_time + 1)))
    orders = []
    for _ in range(STEPS):
        orders.insert(0, values.argmin(axis=-1).astype(np.int8))
        values = np.tensordot(moves, values.min(axis=-1), 1) + step_cost.reshape(*step_cost.shape, *[1] * lead_time)
    return float(values[0, *[int(MEAN_DEMAND)] * (lead_time + 1)]), orders


def costs_of(rule, demands: np.ndarray, lead_time: int) -> np.ndarray:
    """For each row of demands. The rule gets the step, the stock left and the orders on their way."""
    stock, costs = np.zeros(len(demands), dtype=int), np.zeros(len(demands))
    coming = [np.full(len(demands), int(MEAN_DEMAND))] * (lead_time + 1)
    for step, demand in enumerate(demands.T):
        surplus = stock + coming[0] - demand
        stock = np.maximum(surplus, 0)
        costs += HOLDING * stock + LOST_SALE * (stock - surplus)
        coming = [*coming[1:], rule(step, stock, coming[1:])]
    return costs


def base_stock(level: int):
    return lambda _, stock, coming: np.maximum(level - stock - sum(coming), 0)


def study(lead_time: int) -> str:
    shop = load_problem(f"shop{lead_time}", horizon=STEPS)
    draws = [shop.draw(seed) for seed in range(DRAWS)]
    demands = np.rint([-one.supply.integrals(one.times)[:, 1] for one in draws]).astype(int)
    least, orders = optimum(lead_time)
    optimal = costs_of(lambda step, stock, coming: orders[step][stock, *coming], demands, lead_time)
    other_demands = np.random.default_rng(0).poisson(MEAN_DEMAND, (50_000, STEPS))
    means = {level: costs_of(base_stock(level), other_demands, lead_time).mean() for level in range(5, MOST_STOCK)}
    level = min(means, key=means.__getitem__)
    settings = TUNED[f"shop{lead_time}"]["sddp"]
    runs = [pf.simulate(one, pf.make_controller("sddp", **settings)) for one in draws]
    learned = np.array([run.total_cost for run in runs])
    rule = costs_of(base_stock(level), demands, lead_time)
    gaps = {"sddp": learned - optimal, f"base stock {level}": rule - optimal, "sddp's lead": rule - learned}
    shares = ", ".join(f"{name} {gap.mean() / least:.2%} ± {1.96 * sem(gap) / least:.2%}" for name, gap in gaps.items())
    seconds = runs[0].effort.setup_seconds
    return f"lead time {lead_time}: optimum {least:.2f}, {shares}, learned in {seconds:.0f} s"


if __name__ == "__main__":
    for lead_time in map(int, sys.argv[1:] or "1234"):
        print(study(lead_time), flush=True)
