"""Made-up supply chains of any size, in units, days and money."""

import math
from typing import Any

import numpy as np

import priceflow as pf
from priceflow.validation.streams import Stream

_PRICE = 10.0
_LOST_SALE = 30.0
# What a day in store costs, as a share of the price.
_HOLDING = 0.01
_WEEK = np.array([0.8, 0.8, 0.9, 1.0, 1.3, 1.6, 0.6])


def _store(daily: float, lead: int, days: float, leak: float) -> pf.Store:
    """It has room for this many `days` of its mean demand. What is left at the end is worth a little less than cost."""
    target = min(lead + 1, days) * daily
    return pf.Store(0, days * daily, target, _HOLDING * _PRICE, leak, "free", 0.8 * _PRICE, _LOST_SALE, 0.2 * _PRICE)


def generate_supply_chain(size: int, seed: int, spread: float | None, horizon: float, **settings: Any) -> pf.Scenario:
    """One supplier with a discount in every other week, a warehouse for every eight nodes, and shops.

    Goods are late, a few are lost on the way, and they spoil in store. With a `spread`, the demand is a random
    table around its weekly pattern. `settings` go to the Scenario.
    """
    rng = Stream.SUPPLY_CHAIN.generator(seed)
    warehouses = max(size // 8, 1)
    daily = rng.uniform(5, 25, size - 1 - warehouses)
    kinds: dict[str, Any] = {"supplier": pf.Reservoir(_PRICE)}
    routes = []
    for w in range(warehouses):
        lead, total = int(rng.integers(2, 5)), daily[w::warehouses].sum()
        kinds[f"warehouse {w + 1}"] = _store(total, lead, 12, 0.002)
        routes.append(("supplier", f"warehouse {w + 1}", lead, total, 0.3))
    for s, mean in enumerate(daily):
        lead = int(rng.integers(1, 3))
        kinds[f"shop {s + 1}"] = _store(mean, lead, 6, 0.01)
        routes.append((f"warehouse {s % warehouses + 1}", f"shop {s + 1}", lead, mean, rng.uniform(0.4, 1)))
    sources, targets, leads, usual, tolls = map(list, zip(*routes, strict=True))
    network = pf.Network(
        zip(sources, targets, strict=True),
        pf.Linear(np.array(tolls), upper=3 * np.array(usual)),
        edges=[f"to {target}" for target in targets],
        nodes=kinds,
        kinds=kinds,
        efficiency=rng.uniform(0.97, 1, len(routes)),
        delay=leads,
    )
    days = np.arange(math.ceil(horizon) + 1)
    demand = daily * _WEEK[days % 7, None]
    if spread is None:
        demand *= np.minimum(rng.gamma(16, 1 / 16, demand.shape), 1.75)
    random = None if spread is None else "normal"
    shops = dict(zip(targets[warehouses:], -demand.T, strict=True))
    discount = {"supplier": -0.15 * _PRICE * (days // 7 % 2)}
    return pf.Scenario(
        network,
        pf.Samples(network, days, shops, interpolation="step", random=random, spread=spread),
        horizon=horizon,
        tolls=pf.Tolls(network, days, discount, interpolation="step"),
        flows=usual,
        **settings,
    )
