"""Builds a scenario from a graph family and a seed."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import priceflow as pf
from priceflow.files import plugins
from priceflow.network import check_request
from priceflow.validation.arrays import positive_number, whole_number
from priceflow.validation.streams import Stream
from priceflow.validation.times import time_grid
from priceflow_bench.sweep.supply_chains import generate_supply_chain
from priceflow_bench.sweep.towns import generate_town

# The families that are plants with stores of their own, and the least size of each.
_SMALLEST = {"town": 8, "supply-chain": 3}


@dataclass(frozen=True)
class Recipe:
    """The keys of a suite that describe one generated scenario."""

    family: str
    size: int
    seed: int = 0
    costs: str = "mixed"
    horizon: float = 6.0
    step: float = 0.01
    frequencies: Any = (1.0, 2.0, 4.0)
    amplitude: float = 1.0
    utilisation: float | None = None
    switch: float | None = None
    storage_spread: float = 2.0
    outage: Any = None
    demand_spread: float | None = None
    disturbances: dict[str, Any] = field(default_factory=dict)
    plant: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.outage is not None:
            if self.family != "town" or not isinstance(self.outage, list) or len(self.outage) != 2:
                raise pf.InputError("outage is [start, end], and applies to the family `town`")
            pf.Outage("", *self.outage)
        if self.demand_spread is not None and self.family not in _SMALLEST:
            raise pf.InputError("demand_spread applies to the families `town` and `supply-chain`")
        graph = self.family
        if self.family in _SMALLEST:
            whole_number(self.size, f"the size of a {self.family}", _SMALLEST[self.family])
            graph = "ring"
        check_request(graph, self.size, "mixed" if self.own_cost else self.costs)
        time_grid(self.horizon, self.step)
        whole_number(self.seed, "seed")
        if not isinstance(self.frequencies, list | tuple) or not self.frequencies:
            raise pf.InputError(f"frequencies must be a list of numbers, not {self.frequencies!r}")
        object.__setattr__(self, "frequencies", [positive_number(w, "a frequency") for w in self.frequencies])
        for key in ("horizon", "step", "amplitude", "utilisation", "switch", "storage_spread", "demand_spread"):
            if (value := getattr(self, key)) is not None:
                object.__setattr__(self, key, positive_number(value, key, or_zero=key.endswith("spread")))
        pf.Disturbances(**self.disturbances).check_step(self.step)
        if self.utilisation and self.costs in ("mixed", "quadratic", "power"):
            raise pf.InputError(
                f'utilisation needs costs with capacities, such as "limited": {self.costs!r} has no limited cut'
            )

    @property
    def own_cost(self) -> plugins.Reference | None:
        """The file and the class, if `costs` is the user's."""
        return plugins.split_reference(self.costs) if isinstance(self.costs, str) else None

    def cost(self, file: Path | None) -> Any:
        return plugins.load_class(file, self.own_cost.name, pf.Cost) if file and self.own_cost else self.costs

    def _supply(self, network: pf.Network, seed: int) -> pf.Harmonics:
        def supply(amplitude: float) -> pf.Harmonics:
            return pf.Harmonics.random(network, seed=seed, frequencies=self.frequencies, amplitude=amplitude)

        if self.utilisation is None:
            return supply(self.amplitude)
        periodic = all(omega % 1 == 0 for omega in self.frequencies)
        span = min(self.horizon, 2 * math.pi) if periodic else self.horizon
        peak = pf.check(pf.Scenario(network, supply(1), horizon=span, step=span)).peak
        if not peak.utilisation:
            raise pf.InputError("utilisation needs costs with capacities")
        return supply(self.utilisation / peak.utilisation)

    def build(self, cost_file: Path | None = None) -> pf.Scenario:
        """The scenario before the block's `disturbances` and `plant` apply."""
        disturbances = pf.Disturbances(seed=self.seed)
        settings: dict[str, Any] = {"horizon": self.horizon, "step": self.step, "disturbances": disturbances}
        # With a random demand, the seeds are draws of one plant.
        layout = self.seed if self.demand_spread is None else 0
        if self.family == "town":
            return generate_town(self.size, layout, self.demand_spread, self.outage, **settings)
        if self.family == "supply-chain":
            return generate_supply_chain(self.size, layout, self.demand_spread, **settings)
        network = pf.generate_network(self.family, self.size, seed=self.seed, costs=self.cost(cost_file))
        starts = [0.0] if self.switch is None else [0.0, self.switch]
        levels = Stream.INITIAL_LEVELS.generator(self.seed).uniform(size=len(network.nodes))
        return pf.Scenario(
            network,
            [(start, self._supply(network, 2 * self.seed + k)) for k, start in enumerate(starts)],
            storage=self.storage_spread * (levels - levels.min()) / np.ptp(levels),
            **settings,
        )
