"""Turns what a sampled controller sees into one flat, scaled vector."""

from typing import Any, NamedTuple

import numpy as np

from priceflow.controllers.forecast import Layout
from priceflow.controllers.interface import Measurements
from priceflow.native.jit import kernel
from priceflow.plant.enforced import EnforcedPlant
from priceflow.plant.scenario import Scenario
from priceflow.simulation.sensors import forecast_steps
from priceflow.validation.arrays import Array, Indices

# Every entry is cut to this size. Under no disturbance, only an unlimited store or bound can pass 1.
LARGEST = 10.0
# What the fields of a forecast are called in a table of steps.
_UNCERTAIN = {"supply": "supplied", "min": "lowest", "max": "highest"}


class _Block(NamedTuple):
    """Some entries, each shown as (value − centre) / scale."""

    names: list[str]
    centres: Array
    scales: Array


def _sizes(rows: Array) -> Array:
    """The largest finite size in each column, or 1."""
    sizes = np.where(np.isfinite(rows), np.abs(rows), 0).max(axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def _varying(rows: Array) -> Indices:
    return np.flatnonzero((rows != rows[:1]).any(axis=0))


def _levels(plant: EnforcedPlant, stores: Indices, step: float) -> _Block:
    """From −1 when empty to 1 when full. A store without two limits is measured from its target."""
    lowest = np.minimum(plant.limits.lowest[0], plant.typical_steps.lowest.min(axis=0))[stores]
    highest = np.maximum(plant.limits.highest[0], plant.typical_steps.highest.max(axis=0))[stores]
    target = plant.kinds.target[stores]
    limited = np.isfinite(lowest) & np.isfinite(highest) & (lowest < highest)
    usual = np.maximum(10 * plant.units.flow * step, np.abs(plant.start[stores] - target))
    lowest, highest = np.where(limited, [lowest, highest], [target - usual, target + usual])
    return _Block([f"level[{plant.kinds.nodes[i]}]" for i in stores], (lowest + highest) / 2, (highest - lowest) / 2)


@kernel
def _scale(levels: Any, table: Any, others: Any, sources: Any, scaling: Any, observation: Any) -> None:
    """Entry j comes from the place `sources[j]` among the levels, the forecast's table and the others, end to end."""
    for j in range(len(observation)):
        place = sources[j] - len(levels)
        if place < 0:
            value = levels[sources[j]]
        elif place < table.size:
            value = table.flat[place]
        else:
            value = others[place - table.size]
        observation[j] = min(max((value - scaling[0, j]) * scaling[1, j], -LARGEST), LARGEST)


class Observer:
    """Turns measurements into an agent's observation.

    It holds constants of scale and positions, and no data of the scenario. `names` has a name for each entry.

    A column of the forecast is shown only if it can tell something: a supply that is not always zero, and a toll or a
    limit that varies or is uncertain.
    """

    def __init__(self, scenario: Scenario, horizon: float) -> None:
        plant, reduction = scenario.enforced, scenario.plant.reduction
        assert plant is not None
        steps, kinds, edges = plant.typical_steps, reduction.kinds, scenario.network.edges
        self.horizon = horizon
        self._count = forecast_steps(scenario, horizon)
        stores = np.flatnonzero(kinds.stores)
        blocks = [_levels(plant, reduction.kept[stores], scenario.step)]
        flows = np.maximum(_sizes(steps.upper) * np.isfinite(steps.upper).any(axis=0), plant.units.flow)
        self.measures: tuple[str, ...] = ("levels", "forecast")
        self._travelling = np.arange(plant.delays.max())[:, None] < plant.delays
        if self._travelling.any():
            self.measures += ("in_transit",)
            leads, carriers = np.nonzero(self._travelling)
            names = [f"in_transit[{edges[k]}]+{lead}" for lead, k in zip(leads, carriers, strict=True)]
            blocks.append(_Block(names, np.zeros(len(names)), flows[carriers] * scenario.step))
        if scenario.plant.outages:  # only the last flows show that a line is out
            self.measures += ("flows",)
            blocks.append(_Block([f"flow[{edge}]" for edge in edges], np.zeros(len(edges)), flows))
        supply = (steps.supplied / steps.lengths[:, None])[:, reduction.kept]
        tables = {
            "supply": (supply, kinds.nodes),
            "tolls": (steps.tolls, edges),
            "lower": (steps.lower, edges),
            "upper": (steps.upper, edges),
            "min": (steps.lowest[:, reduction.kept], kinds.nodes),
            "max": (steps.highest[:, reduction.kept], kinds.nodes),
        }
        layout = Layout(len(kinds.nodes), len(edges))
        places = layout.forecast(np.arange(self._count * layout.width, dtype=float).reshape(self._count, -1), 0)
        picked = []
        for field, (rows, labels) in tables.items():
            columns = np.flatnonzero(rows.any(axis=0) & ~kinds.reservoirs) if field == "supply" else _varying(rows)
            uncertain = plant.uncertain_tables.uncertain(_UNCERTAIN.get(field, field))
            if labels is not edges:
                uncertain = np.flatnonzero(np.isin(reduction.kept, uncertain) & ~kinds.reservoirs)
            columns = np.union1d(columns, uncertain)
            picked.append(getattr(places, field)[:, columns])
            names = [f"{field}[{labels[k]}]+{lead}" for lead in range(self._count) for k in columns]
            blocks.append(_Block(names, np.zeros(len(names)), np.tile(_sizes(rows[:, columns]), self._count)))
        shown = np.concatenate(picked, axis=None).astype(np.intp)
        blocks.append(_Block(["time_left"], np.zeros(1), np.full(1, self._count)))
        self.names = tuple(name for block in blocks for name in block.names)
        centres = np.concatenate([block.centres for block in blocks])
        self._scaling = np.array([centres, 1 / np.concatenate([block.scales for block in blocks])])
        others = len(kinds.nodes) + places.table.size + np.arange(len(self.names) - len(stores) - len(shown))
        self._sources = np.concatenate([stores, others[:-1], len(kinds.nodes) + shown, others[-1:]])

    def __call__(self, seen: Measurements) -> np.ndarray:
        others: tuple[float, ...] | Array = (float(seen.forecast.remaining),)
        if "flows" in self.measures:
            others = np.append(seen.flows, others)
        if "in_transit" in self.measures:
            others = np.append(seen.in_transit[self._travelling], others)
        observation = np.empty(len(self.names), dtype=np.float32)
        _scale(seen.levels, seen.forecast.table, others, self._sources, self._scaling, observation)
        return observation
