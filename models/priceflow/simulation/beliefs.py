"""What a controller is told of the network, the tolls and the limits. Under disturbances, that is wrong."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from priceflow.controllers.model import Model
from priceflow.costs.edge_costs import EdgeCosts
from priceflow.costs.group import CostGroup
from priceflow.costs.smoothing import smoothed
from priceflow.network.graph import Network
from priceflow.network.one_way import finite_prices
from priceflow.plant.disturbances import Disturbances
from priceflow.plant.scenario import Scenario, stepped
from priceflow.problem.steps import Steps
from priceflow.simulation.blocks import Block
from priceflow.simulation.read_only import overwrite, read_only_copy
from priceflow.supply.limits import EDGE_LIMITS
from priceflow.validation.arrays import Array, Indices
from priceflow.validation.streams import Stream


def _with_wrong_weights(network: Network, disturbances: Disturbances) -> Network:
    rng = Stream.COST_ERROR.generator(disturbances.seed)
    factors = np.exp(disturbances.cost_error * rng.standard_normal(len(network.edges)))
    groups = []
    for group in network.given_costs.groups:
        weights = {name: values * factors[group.edges] for name, values in group.parameters.items() if name == "weight"}
        groups.append(CostGroup(group.edges, group.family(**group.parameters | weights)))
    return network.with_costs(EdgeCosts(groups, network.given_costs.tolls))


def _factors(stream: Stream, seed: int, error: float, size: int, table: int = 0) -> Array | None:
    """Each is drawn once for the whole run."""
    return 1 + error * stream.generator(seed, offset=table).standard_normal(size) if error else None


class Beliefs:
    """The `model` is built on first use. From then on it has the tolls of the step that was last given to `reach`.

    If it `follows_bounds`, its smooth costs keep to the bounds of that step too, and it is a new object when they move.
    """

    def __init__(self, scenario: Scenario, *, follows_bounds: bool) -> None:
        disturbances, network = scenario.disturbances, scenario.network
        seed = disturbances.seed
        self._scenario = scenario
        self._reduction = scenario.plant.reduction
        self._follows_bounds = follows_bounds and any(table.sets in EDGE_LIMITS for table in scenario.limits)
        self.supply_factors = _factors(Stream.FORECAST_ERROR, seed, disturbances.forecast_error, len(network.nodes))
        self._toll_factors = _factors(Stream.TOLL_ERROR, seed, disturbances.toll_error, len(network.edges))
        self._toll_block = Block(len(network.edges))
        self._step = 0
        self._model: Model | None = None

    def tolls(self, tariff: Array, *, own: bool = True) -> Array:
        """What each edge charges under a tariff; or without the network's `own`, what the tariff adds."""
        network = self._reduction.network
        added = np.where(network.closed, 0.0, self._reduction.tolls(tariff))
        return self._misjudged_tolls(added + network.costs.tolls if own and network.costs.tolls is not None else added)

    def _misjudged_tolls(self, tolls: Array) -> Array:
        return tolls if self._toll_factors is None else tolls * self._toll_factors

    @cached_property
    def _limit_factors(self) -> dict[str, Array]:
        """For each limit that a table sets, a factor for every edge or node. None of them changes a sign."""
        scenario = self._scenario
        disturbances = scenario.disturbances
        factors: dict[str, Array] = {}
        for number, table in enumerate(scenario.limits):
            drawn = _factors(Stream.LIMIT_ERROR, disturbances.seed, disturbances.limit_error, len(table.names), number)
            if drawn is not None:
                names = scenario.network.edges if table.sets in EDGE_LIMITS else scenario.network.nodes
                columns = [names.index(name) for name in table.names]
                factors.setdefault(table.sets, np.ones(len(names)))[columns] = np.maximum(drawn, 1e-9)
        return factors

    def _limits(self, low: Array, high: Array, names: tuple[str, str]) -> tuple[Array, Array]:
        """A pair of limits, such as ("min", "max"), as they are seen. A wrong one does not pass its partner."""
        low_factors, high_factors = map(self._limit_factors.get, names)
        if high_factors is not None:
            high = np.maximum(high * high_factors, low)
        if low_factors is not None:
            low = np.minimum(low * low_factors, high)
        return low, high

    def steps(self, rows: Indices, quantile: float | None = None) -> Steps:
        """These steps of the plant as they are foreseen in the first of them, and `misjudged`."""
        return self.misjudged(stepped(self._scenario).foreseen_steps(rows, int(rows[0]), quantile))

    def misjudged(self, stated: Steps) -> Steps:
        """Steps with their tolls and limits as they are seen. The supply stays as it is."""
        costs = self._scenario.network.costs.unbounded()
        bounds = self._limits(stated.lower, stated.upper, ("lower", "upper"))
        lower, upper = np.clip(bounds, costs.lower, costs.upper)
        lowest, highest = self._limits(stated.lowest, stated.highest, ("min", "max"))
        tolls = self._misjudged_tolls(stated.tolls)
        return replace(stated, tolls=tolls, lower=lower, upper=upper, lowest=lowest, highest=highest)

    def _present_tolls(self) -> Array:
        return self._toll_block.row(self._step, self._tolls_from)

    def _tolls_from(self, first: int, stop: int) -> Array:
        return self.tolls(self._scenario.tolls.at(self._scenario.times[first:stop]))

    def _present_bounds(self) -> tuple[Array, Array]:
        if self._follows_bounds:
            step = self.steps(np.array([min(self._step, len(self._scenario.times) - 2)]))
            return step.lower[0], step.upper[0]
        return self._scenario.network.costs.lower, self._scenario.network.costs.upper

    def _smoothed(self, network: Network, costs: EdgeCosts) -> Network:
        """It shares its tolls with `costs`."""
        units = self._scenario.units
        self._smoothed_bounds = self._present_bounds()
        smooth = smoothed(costs, *self._smoothed_bounds, flow=units.flow, price=units.price)
        network = network.with_costs(smooth)
        network.costs = smooth
        return network

    def _build(self) -> Model:
        scenario, reduction = self._scenario, self._reduction
        network = reduction.network
        if scenario.disturbances.cost_error:
            network = _with_wrong_weights(network, scenario.disturbances)
        if scenario.tolls or self._toll_factors is not None:
            network = network.with_costs(network.given_costs.untolled()).with_tolls(self._present_tolls())
        network = read_only_copy(network)
        costs = network.costs
        if self._follows_bounds or costs.hard.any():
            network = self._smoothed(network, costs)
        prices = scenario.prices[reduction.kept]
        if reduction.ground is not None:
            prices[reduction.ground] = 0.0
        prices = finite_prices(network, prices, scenario.units.flow)
        kinds = stepped(scenario).reduced_kinds
        return Model(network, scenario.step, prices, read_only_copy(kinds), costs, scenario.enforce_limits)

    @property
    def model(self) -> Model:
        if self._model is None:
            self._model = self._build()
        return self._model

    def reach(self, step: int) -> None:
        """Bring the model up to this step."""
        self._step = step
        if (model := self._model) is None:
            return
        if self._scenario.tolls:
            overwrite(model.costs.all_tolls, self._present_tolls())
        if self._follows_bounds and not np.array_equal(self._present_bounds(), self._smoothed_bounds):
            self._model = replace(model, network=self._smoothed(model.network, model.costs))
