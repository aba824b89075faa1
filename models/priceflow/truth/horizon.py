"""A plant over many steps as one flow problem: a copy of the network for each step, joined by the stores."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from priceflow.network.graph import Network
from priceflow.network.kinds import Kinds
from priceflow.network.one_way import shut_lines
from priceflow.plant.plant import Plant
from priceflow.truth.problem import Problem
from priceflow.validation.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Horizon:
    """The paper's `network` with its `kinds`, and a row of each array for each step.

    `open_times` is how long each line works, `tolls` what the tariff adds on average meanwhile, and `supplied` ∫p dt.
    """

    network: Network
    kinds: Kinds
    times: Array
    open_times: Array
    tolls: Array
    supplied: Array

    @staticmethod
    def of(plant: Plant, times: Array) -> "Horizon":
        reduction, steps = plant.reduction, list(pairwise(times.tolist()))
        network, buffered = reduction.network, ~reduction.kinds.junctions
        open_times, tolls = np.zeros((2, len(steps), len(network.edges)))
        supplied = np.array([reduction.selection @ plant.supply.integral(*step) for step in steps])
        shut: dict[bytes, np.ndarray] = {}
        for k, step in enumerate(steps):
            for a, b in plant.spans(*step):
                working = plant.working(a)
                open_times[k] += (b - a) * working
                tolls[k] += working * reduction.tolls(plant.tariff.integral(a, b)) if plant.tariff else 0
            working = open_times[k] > 0
            if (key := working.tobytes() + np.sign(supplied[k])[~buffered].tobytes()) not in shut:
                shut[key] = shut_lines(network, supplied[k], working, buffered)
            open_times[k, shut[key]] = 0
        return Horizon(network, reduction.kinds, times, open_times, tolls / np.maximum(open_times, 1e-300), supplied)

    def part(self, first: int, end: int) -> "Horizon":
        parts = self.open_times[first:end], self.tolls[first:end], self.supplied[first:end]
        return Horizon(self.network, self.kinds, self.times[first : end + 1], *parts)

    @property
    def unit(self) -> float:
        """Amounts and levels are divided by this time, to be of the size of flows."""
        return float(np.diff(self.times).max())

    @property
    def copies(self) -> Indices:
        """Steps × nodes: each one's node in the problem. Node 0 is the reservoir at all times, and the far future."""
        own = ~self.kinds.reservoirs
        return own * (np.cumsum(own) + own.sum() * np.arange(len(self.supplied))[:, None])

    def problem(self, start: Array, end: Array | None) -> tuple[Problem, Array]:
        """From the levels `start` to the levels `end`, or to any within the limits. Also returns its supply."""
        copies, stores = self.copies, np.flatnonzero(self.kinds.stores)
        steps, edges = np.nonzero(self.open_times)
        chain = np.vstack([copies[:, stores], np.zeros((int(end is None), len(stores)), dtype=np.intp)])
        links = np.hstack([copies[steps, self.network.links[:, edges]], [chain[:-1].ravel(), chain[1:].ravel()]])
        amounts = self.supplied.copy()
        amounts[0] += start
        amounts[-1] -= 0 if end is None else end
        supply = np.bincount(copies.ravel(), amounts.ravel()) / self.unit
        supply[0] = -supply[1:].sum()
        costs = self.network.costs.take(edges).with_tolls(self.tolls[steps, edges])
        weights = np.append(self.open_times[steps, edges] / self.unit, np.ones(chain[1:].size))
        bounds = np.tile([self.kinds.min[stores], self.kinds.max[stores]], len(chain) - 1) / self.unit
        return Problem(len(supply), links, costs, weights, bounds), supply

    def flows(self, x: Array) -> Array:
        """Steps × edges, from the problem's variables."""
        flows = np.zeros(self.open_times.shape)
        flows[self.open_times > 0] = x[: np.count_nonzero(self.open_times)]
        return flows
