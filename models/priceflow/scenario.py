"""A problem: a network, its supply, where it starts and for how long it runs. It names no controller."""

import math
from collections.abc import Iterable
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from priceflow import limits
from priceflow.arrays import Array, Indices, positive_number, whole_number
from priceflow.disturbances import Disturbances
from priceflow.errors import InputError, located, unknown
from priceflow.network.cuts import has_unlimited_tree
from priceflow.network.graph import Network
from priceflow.supply.base import Schedule, Supply
from priceflow.units import Units


def time_grid(horizon: float, step: float) -> Array:
    """0, step, 2·step, ... and the horizon, even if the last step is short."""
    steps = positive_number(horizon, "horizon") / positive_number(step, "step")
    limits.require(steps, limits.STEPS, f"steps (horizon {horizon:g} / step {step:g})", "Use a larger step")
    times = np.arange(max(math.ceil(steps - 1e-7), 1)) * float(step)
    # 3 × 0.1 must equal a switch at 0.3.
    return np.append(np.round(times, 13 - math.ceil(math.log10(horizon))), horizon)


class Scenario:
    """`supply` is one supply, or a list of (start, supply). `storage` and `prices` are their initial values:
    arrays, or mappings from node names in which missing nodes are zero.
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
    ) -> None:
        self.network, self.name = network, name
        self.times = time_grid(horizon, step)
        self.horizon, self.step = float(horizon), float(step)
        self.supply = Schedule(network, supply, self.horizon, self.step)
        with located("initial storage"):
            self.storage = network.node_values(storage, "it")
        with located("initial prices"):
            self.prices = network.node_values(prices, "it")
        self.disturbances = disturbances or Disturbances()
        # What was done to the input, for the user to read.
        self.notes = (*network.notes, *(note for piece in self.supply.pieces for note in piece.notes))
        # The date at t = 0 and the unit of time, when a supply table has dates.
        self.origin: datetime | None = self.supply.clock.origin
        self.unit = self.supply.clock.unit
        self._failed: int | None = None
        self._damaged = network
        with located("disturbances"):
            self._check_disturbances()

    def __repr__(self) -> str:
        return f"Scenario({self.name!r}, {self.network}, horizon={self.horizon:g}, step={self.step:g})"

    def _check_disturbances(self) -> None:
        disturbances, network = self.disturbances, self.network
        disturbances.check_step(self.step)
        for group in network.costs.groups:
            if disturbances.cost_error and "weight" not in group.parameters:
                raise InputError(f"cost_error scales `weight`, which the cost {group.family.name!r} lacks")
        if disturbances.failure_time is None:
            return
        if disturbances.failed_edge is None:
            self._failed, self._damaged = self._spare_edge()
            return
        name = str(disturbances.failed_edge)
        if name not in network.edges:
            raise InputError("failed_edge: " + unknown("edge", name, network.edges))
        self._failed = network.edges.index(name)
        with located(f"without edge {name!r}"):
            self._damaged = self._without(self._failed)

    def _without(self, edge: int) -> Network:
        keep = np.delete(np.arange(len(self.network.edges)), edge)
        return self.network._rebuilt(keep, self.network.given_costs.select(keep))

    def _spare_edge(self) -> tuple[int, Network]:
        """A random edge whose loss keeps the network connected, and Assumption 5 if that held."""
        rng = np.random.default_rng([self.disturbances.seed, 4])
        unlimited = has_unlimited_tree(self.network)
        for edge in rng.permutation(len(self.network.edges))[:200]:
            try:
                damaged = self._without(edge)
            except InputError:
                continue
            if has_unlimited_tree(damaged) or not unlimited:
                return int(edge), damaged
        raise InputError("found no edge that can fail without cutting the network. Name one with failed_edge")

    def _plant(self, time: float) -> tuple[Network, Indices]:
        """The network that really carries flow at `time`, and where its edges stand in the whole one."""
        edges = np.arange(len(self.network.edges))
        failure = self.disturbances.failure_time
        if self._failed is None or failure is None or time < failure:
            return self.network, edges
        return self._damaged, np.delete(edges, self._failed)

    @cached_property
    def _units(self) -> Units:
        return Units.of(self.network, self.supply.size())

    def _instants(self, count: int | None) -> Indices:
        """The positions in `times` of `count` evenly spread steps that end at the horizon, or of all."""
        total = len(self.times)
        count = total if count is None else min(whole_number(count, "the number of instants", 1), total)
        width = len(self.network.nodes) + len(self.network.edges)
        remedy = "Use a larger step, or keep fewer instants"
        limits.require(count * width, limits.VALUES, f"values to store ({count:,} instants × {width:,})", remedy)
        return np.rint(np.linspace(total - 1, 0, count)[::-1]).astype(np.intp)
