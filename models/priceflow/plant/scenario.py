"""A problem: a network, its supply, where it starts and for how long it runs. It names no controller."""

import math
from collections.abc import Iterable
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from priceflow.network.graph import Network
from priceflow.network.reduction import Reduction
from priceflow.network.units import Units
from priceflow.plant.disturbances import Disturbances
from priceflow.plant.outages import Outage, failure, given_outages
from priceflow.plant.plant import Plant
from priceflow.supply.base import Schedule, Supply
from priceflow.supply.clock import common_clock
from priceflow.supply.tolls import Tariff, Tolls
from priceflow.validation import limits
from priceflow.validation.arrays import Array, Indices, positive_number, whole_number
from priceflow.validation.errors import InputError, located


def time_grid(horizon: float, step: float) -> Array:
    """0, step, 2·step, ... and the horizon, even if the last step is short."""
    steps = positive_number(horizon, "horizon") / positive_number(step, "step")
    limits.require(steps, limits.STEPS, f"steps (horizon {horizon:g} / step {step:g})", "Use a larger step")
    times = np.arange(max(math.ceil(steps - 1e-7), 1)) * float(step)
    # 3 × 0.1 must equal a switch at 0.3.
    return np.append(np.round(times, 13 - math.ceil(math.log10(horizon))), horizon)


class Scenario:
    """`supply` is one supply, or a list of (start, supply). `storage` and `prices` are their initial values:
    arrays, or mappings from node names in which missing nodes are at their targets and at zero. `tolls` is one
    Tolls or a list of them, which add up. `outages` lists lines that are out for a time.
    """

    def __init__(
        self,
        network: Network,
        supply: Supply | Iterable[tuple[float, Supply]],
        *,
        horizon: float,
        step: float,
        storage: Any = None,
        prices: Any = None,
        disturbances: Disturbances | None = None,
        name: str = "scenario",
        tolls: Tolls | Iterable[Tolls] | None = None,
        outages: Iterable[Outage | tuple[Any, ...]] = (),
    ) -> None:
        self.network, self.name = network, name
        self.times = time_grid(horizon, step)
        self.horizon, self.step = float(horizon), float(step)
        self.supply = Schedule(network, supply, self.horizon, self.step)
        with located("initial storage"):
            stated = np.full(len(network.nodes), not (storage is None or hasattr(storage, "items")))
            if hasattr(storage, "items") and getattr(storage, "ndim", 1) == 1:
                stated[[network.node_index(node) for node, _ in storage.items()]] = True
            self.storage = network.kinds.start(
                network.node_values(storage, "it"), stated | (getattr(storage, "ndim", 1) == 2)
            )
        with located("initial prices"):
            self.prices = network.node_values(prices, "it")
        self.disturbances = disturbances or Disturbances()
        self.tolls, self.outages = Tariff(network, tolls, self.horizon), given_outages(network, outages)
        tables: list[Supply | Tolls] = [*self.supply.pieces, *self.tolls.tables]
        # What was done to the input, for the user to read.
        self.notes = (*network.notes, *(note for table in tables for note in table.notes))
        # The date at t = 0 and the unit of time, when a table has dates.
        clock = common_clock(table.clock for table in tables)
        self.origin: datetime | None = clock.origin
        self.unit = clock.unit
        with located("disturbances"):
            self._check_disturbances()
            failed = []
            if self.disturbances.failure_time is not None:
                failed.append(failure(Reduction(network).network, self.disturbances, stocked=self.has_limits))
        self.plant = Plant(network, self.supply, self.tolls, (*self.outages, *failed))

    @property
    def has_limits(self) -> bool:
        """Whether some store is limited. Such a scenario has a plan among its references."""
        return bool(self.network.kinds.limited.any())

    def __repr__(self) -> str:
        return f"Scenario({self.name!r}, {self.network}, horizon={self.horizon:g}, step={self.step:g})"

    def _check_disturbances(self) -> None:
        disturbances, network = self.disturbances, self.network
        disturbances.check_step(self.step)
        for group in network.costs.groups:
            if disturbances.cost_error and "weight" not in group.parameters:
                raise InputError(f"cost_error scales `weight`, which the cost {group.family.name!r} lacks")

    @cached_property
    def units(self) -> Units:
        return Units.of(self.plant.reduction.network, self.supply.size())

    def instants(self, count: int | None) -> Indices:
        """The positions in `times` of `count` evenly spread steps that end at the horizon, or of all."""
        total = len(self.times)
        count = total if count is None else min(whole_number(count, "the number of instants", 1), total)
        width = len(self.network.nodes) + len(self.network.edges)
        remedy = "Use a larger step, or keep fewer instants"
        limits.require(count * width, limits.VALUES, f"values to store ({count:,} instants × {width:,})", remedy)
        return np.rint(np.linspace(total - 1, 0, count)[::-1]).astype(np.intp)
