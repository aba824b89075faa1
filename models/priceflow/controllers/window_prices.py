"""`mpc`'s window by price dynamics on the network in space and time."""

import numpy as np

from priceflow.controllers.window import Posed, Window, shifted
from priceflow.costs.edge_costs import EdgeCosts
from priceflow.costs.families import Barrier, Quadratic
from priceflow.costs.group import CostGroup
from priceflow.network.graph import Network
from priceflow.network.one_way import finite_prices
from priceflow.tracking.chords import Chords
from priceflow.validation.arrays import Array

# The weight of the barrier at a store's limits, and the imbalance allowed, in the window's own units.
_BARRIER, _TOLERANCE = 1e-6, 1e-7
# A store is very wide if its range holds this many steps of the largest demand.
_WIDE = 60.0


class PricePlanner:
    """Node 0 is the reservoir. The edges are the lines of each step, what each step carries on, and the reliefs."""

    def __init__(self, window: Window) -> None:
        self._window, network, steps, units = window, window.model.network, window.steps, window.units
        copies = 1 + np.arange(steps * len(window.nodes)).reshape(steps, -1)
        places = np.zeros((steps, len(network.nodes)), dtype=np.intp)
        places[:, window.nodes] = copies
        kept = copies[:, window.stores]
        lines = [places[:, ends].ravel() for ends in network.links]
        links = np.hstack([lines, [kept[:-1].ravel(), kept[1:].ravel()], [0 * copies.ravel(), copies.ravel()]])
        self._cuts = np.cumsum([len(lines[0]), kept[1:].size])
        bounds, weight = np.tile(window.bounds, steps - 1), _BARRIER * units.flow * units.price
        if not window.model.kinds.reservoirs.any():
            # Only the reliefs then tie the prices down. Beside them, the H of a very wide store is lost to rounding.
            weight = weight * np.maximum(np.ptp(bounds, axis=0) / (_WIDE * units.flow), 1) ** 2
        levels = Barrier(weight, *bounds)
        groups = [
            *network.costs.take(np.tile(np.arange(len(network.edges)), steps)).groups,
            CostGroup(np.arange(*self._cuts), levels),
            CostGroup(np.arange(self._cuts[1], links.shape[1]), Quadratic(1.0)),
        ]
        self._network = Network(links.T.tolist(), EdgeCosts(groups), nodes=range(copies.size + 1))
        self._chords, costs = Chords(self._network), self._network.costs
        self._prices, self._flows = np.zeros(copies.size + 1), costs.start(units.flow)
        self._flows[self._cuts[0] : self._cuts[1]] = costs.interior[self._cuts[0] : self._cuts[1]]

    def shift(self) -> None:
        steps = self._window.steps
        self._prices[1:] = shifted(self._prices[1:].reshape(steps, -1)).ravel()
        for part, rows in zip(np.split(self._flows, self._cuts), (steps, steps - 1, steps), strict=True):
            if part.size:
                part[:] = shifted(part.reshape(rows, -1)).ravel()

    def solve(self, posed: Posed) -> tuple[Array, Array, int]:
        """The first step's flows and prices, and the iterations."""
        window, network, costs = self._window, self._network, self._network.costs
        supply, tolls = np.append(-posed.supply.sum(), posed.supply), np.zeros(costs.size)
        tolls[: self._cuts[0]] = posed.tolls.ravel()
        lines = np.repeat(np.arange(window.steps) < posed.steps, len(window.model.network.edges))
        carrying = np.repeat(np.arange(1, window.steps) < posed.steps, len(window.stores))
        scales = np.concatenate([lines, carrying, posed.gives.ravel()], dtype=float)
        if costs.open_ended.any():
            self._prices = finite_prices(network.with_costs(costs.with_tolls(tolls)), self._prices, window.units.flow)
        start, tolerance = self._prices - self._prices[0], _TOLERANCE * window.units.flow
        flows, self._prices, iterations = self._chords.solve(start, self._flows, supply, tolls, scales, tolerance)
        first = window.all_prices(self._prices[1 : 1 + len(window.nodes)])
        return flows[: len(window.model.network.edges)], first, iterations
