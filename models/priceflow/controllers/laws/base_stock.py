"""Baseline: the order-up-to rule of inventory theory."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from priceflow.controllers.interface import Measurements, SampledController, require_convex_edges
from priceflow.controllers.model import Model
from priceflow.controllers.predictive.dispatch import Dispatcher
from priceflow.problem.horizon import Ends
from priceflow.validation.arrays import Array, finite_number
from priceflow.validation.errors import NotApplicable


def _distances(model: Model) -> Array:
    """How many edges lead from the reservoir to each node, or zero where none do."""
    network = model.network
    size = len(network.nodes)
    sources, targets = np.hstack([network.links, network.links[::-1, model.costs.lower < 0]])
    graph = sparse.csr_array((np.ones(len(sources)), (sources.astype(np.intc), targets.astype(np.intc))), (size, size))
    hops = shortest_path(graph, unweighted=True, indices=int(model.kinds.reservoirs.argmax()))
    return np.where(np.isfinite(hops), hops, 0.0)


class BaseStock(SampledController):
    """Orders each store up to a level, counting what is on its way. It does not anticipate a store's own demand.

    The level is `scale` times `level`, which by default is each store's target. For a store that ships to another
    store, it is also multiplied by `upstream`. When goods are scarce, the furthest stores are served first.
    """

    name = "base-stock"
    measures = ("levels", "forecast", "in_transit")
    non_negative = ("scale", "upstream")
    horizon: ClassVar[float] = 1e-9  # any positive time shows the present step
    level: float | None = None
    scale: float = 1.0
    upstream: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.level is not None:
            self.level = finite_number(self.level, "base-stock's level")

    def start(self, model: Model, seen: Measurements) -> None:
        require_convex_edges(model)
        kinds, network = model.kinds, model.network
        if not (kinds.stores.any() and kinds.reservoirs.any()):
            raise NotApplicable("base-stock needs a store, and a reservoir to order from")
        ships_on = np.bincount(network.sources, kinds.stores[network.targets], len(kinds.nodes)) > 0
        levels = kinds.target if self.level is None else self.level
        self._levels = self.scale * levels * np.where(ships_on, self.upstream, 1.0)
        hops = _distances(model)
        self._priorities = 1 + 9 * hops / max(hops.max(), 1)
        self._dispatcher = Dispatcher(network, model.costs, kinds, model.step)
        self.step(model, seen)  # the solver's set-up

    def step(self, model: Model, seen: Measurements) -> Array:
        dispatcher = self._dispatcher
        horizon = dispatcher.horizon(seen)
        own_supply = horizon.steps.lengths[0] * seen.forecast.supply[0] * model.kinds.stores
        later = np.bincount(model.network.targets, seen.in_transit[1:].sum(axis=0), len(own_supply))
        price = dispatcher.ample_price(horizon)
        # A surplus is not sent away, but none is ordered either.
        ends = Ends(self._levels - later, price * self._priorities, np.full(len(later), 1e-6 * price))
        blind = horizon.with_steps(supplied=horizon.steps.supplied - own_supply)
        return dispatcher.solve(replace(blind, penalties=dispatcher.limits_first(price, ends)))
