"""Economic dispatch on a published grid, with a daily load, solar farms and batteries of our own, in MW and hours."""

from pathlib import Path
from typing import Any

import numpy as np

import priceflow as pf
from priceflow.validation.streams import Stream

# Together the batteries can give this share of the case's load, for this many hours.
_POWER = 0.1
_HOURS = 4.0
_EFFICIENCY = 0.95
_WEAR = 1.0
# At noon, the solar farms can give this many times as much as the batteries.
_SOLAR = 10.0
_PENALTIES: dict[str, Any] = {"shortage": 1000.0, "spill": 100.0}


def _with_batteries(case: pf.PowerCase) -> pf.Network:
    """There is a battery and a solar farm for every 20 buses, at those with the largest loads."""
    import pandas as pd

    network = case.network
    buses = np.argsort(-case.demand, kind="stable")[: 1 + len(network.nodes) // 20]
    power = _POWER * case.demand.sum() / len(buses)
    kinds = dict(network.kinds.listed)
    rows = []
    for bus in (network.nodes[i] for i in buses):
        battery = f"battery {bus}"
        kinds[battery] = pf.Store(0, _HOURS * power, end="at-least")
        rows += [
            (f"charge {bus}", bus, battery, _WEAR, power, _EFFICIENCY),
            (f"discharge {bus}", battery, bus, _WEAR, power, _EFFICIENCY),
            (f"solar {bus}", case.reference, bus, 0.0, _SOLAR * power, 1.0),
        ]
    added = pd.DataFrame(rows, columns=["edge", "source", "target", "toll", "upper", "efficiency"]).assign(
        cost="linear"
    )
    return pf.Network.from_pandas(pd.concat([network.to_pandas(), added], ignore_index=True), kinds=kinds)


def build_dispatch(path: Path, seed: int, horizon: float, **settings: Any) -> pf.Scenario:
    """The load peaks at about the case's own in the evening. `settings` are further arguments of the Scenario."""
    case = pf.load_case(path, dispatch=True)
    network = _with_batteries(case)
    loaded = np.flatnonzero(case.demand)
    hours = np.arange(np.ceil(horizon) + 1)
    phase = np.pi / 12 * (hours[:, None] - Stream.DISPATCH_LOAD.generator(seed).normal(0, 1.5, len(loaded)))
    load = case.demand[loaded] * (0.75 - 0.2 * np.cos(phase - 1) - 0.08 * np.cos(2 * phase - 0.5))
    columns = {case.network.nodes[i]: -column for i, column in zip(loaded, load.T, strict=True)}
    supply = pf.Samples(network, hours, columns, interpolation="step")
    daylight = np.maximum(np.sin(np.pi * (hours % 24 - 6) / 12), 0).round(6)
    farms = zip(network.edges, network.costs.upper, strict=True)
    sun = pf.Limits(network, hours, {edge: peak * daylight for edge, peak in farms if edge.startswith("solar")})
    return pf.Scenario(network, supply, horizon=horizon, limits=sun, **_PENALTIES | settings)
