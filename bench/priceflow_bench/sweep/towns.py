"""Made-up towns of any size, in m³, hours and money."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import priceflow as pf
from priceflow.validation.streams import Stream


def generate_town(
    size: int, seed: int, spread: float | None, outage: Sequence[float] | None, horizon: float, **settings: Any
) -> pf.Scenario:
    """Streets on a thinned grid, a tank for every eight nodes, and two or more pumped sources on a night tariff.

    The `outage` is of the first pump. The others can just meet the peak without it. With a `spread`, the demand is a
    random table. `settings` are further arguments of the Scenario.
    """
    rng = Stream.TOWN.generator(seed)
    sources = 2 + size // 50
    tanks = size // 8
    grid = pf.generate_network("grid", size - sources - tanks, seed=seed)
    streets = (np.isinf(grid.costs.upper) | (rng.random(len(grid.edges)) < 0.4)).nonzero()[0]
    usual = rng.uniform(2, 18, len(grid.nodes))
    places = rng.permutation(grid.nodes)
    total = usual.sum()
    kinds: dict[str, Any] = dict.fromkeys(grid.nodes, pf.Junction())
    edges: dict[str, Any] = {
        f"pipe {k + 1}": (
            grid.nodes[grid.sources[k]],
            grid.nodes[grid.targets[k]],
            pf.Quadratic(rng.uniform(1, 4) * 1e-4),
        )
        for k in streets
    }
    for k, volume in enumerate(rng.uniform(4, 12, tanks) * total / tanks):
        kinds[f"tank {k + 1}"] = pf.Store(0.1 * volume, volume)
        edges[f"riser {k + 1}"] = places[k], f"tank {k + 1}", pf.LogCos(0.005, volume / 3)
    for k in range(sources):
        kinds[f"source {k + 1}"] = pf.Reservoir(rng.uniform(0.08, 0.14))
        edges[f"pump {k + 1}"] = f"source {k + 1}", places[-1 - k], pf.Barrier(0.05, 0, 1.8 * total / (sources - 1))
    ends = [edge[:2] for edge in edges.values()]
    costs = [edge[2] for edge in edges.values()]
    network = pf.Network(ends, costs, edges=edges, nodes=kinds, kinds=kinds)
    hours = np.arange(math.ceil(horizon) + 1)
    phase = np.pi / 12 * (hours[:, None] - rng.normal(0, 1, len(usual)))
    demand = usual * (1 - 0.35 * np.cos(phase - 0.7) - 0.2 * np.cos(2 * phase - 1))
    columns = dict(zip(grid.nodes, -demand.T, strict=True))
    random = None if spread is None else "normal"
    supply = pf.Samples(network, hours, columns, interpolation="step", random=random, spread=spread)
    power = np.where((hours + 2) % 24 < 8, 0.04, np.where((hours - 17) % 24 < 3, 0.16, 0.1))
    tariff = {f"pump {k + 1}": rng.uniform(0.7, 1.3) * power for k in range(sources)}
    return pf.Scenario(
        network,
        supply,
        horizon=horizon,
        tolls=pf.Tolls(network, hours, tariff, interpolation="step"),
        outages=[("pump 1", *outage)] if outage else (),
        **settings,
    )
