"""Reads a plant's supply, tariff, outages and tables of limits into its table of steps."""

from collections.abc import Iterator, Sequence

import numpy as np

from priceflow.network.graph import Network
from priceflow.plant.plant import Plant
from priceflow.plant.store_limits import LevelChange, StoreLimits, extreme_inflows
from priceflow.problem.steps import Steps
from priceflow.supply.limits import EDGE_LIMITS, Limits
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InputError


class _LimitInTime:
    """One limit of all edges or all nodes in time. `tables` has the table that set each column."""

    def __init__(self, sets: str, own: Array, names: Sequence[str], tables: Sequence[Limits], times: Array) -> None:
        count = len(times) - 1 if sets in EDGE_LIMITS else len(times)
        self.sets = sets
        self.values = np.broadcast_to(own, (count, len(own)))
        self.tables: dict[int, Limits] = {}
        index = {name: k for k, name in enumerate(names)} if tables else {}
        for table in (table for table in tables if table.sets == sets):
            columns = [index[name] for name in table.names]
            if twice := self.tables.keys() & columns:
                raise InputError(f"two tables of limits set the {sets} of {names[min(twice)]!r}")
            self.values = np.array(self.values)
            self.values[:, columns] = table.means(times) if sets in EDGE_LIMITS else table.at(times)
            self.tables |= dict.fromkeys(columns, table)

    def refuse(self, mask: np.ndarray, names: Sequence[str], times: Array, problem: str) -> None:
        """Raises for the first row and column of the mask, if a table of this limit set that column."""
        faults = np.argwhere(mask & np.isin(np.arange(len(names)), list(self.tables)))
        if len(faults):
            row, column = faults[0]
            value = f"the {self.sets} of {names[column]!r} is {self.values[row, column]:g}"
            raise InputError(f"{self.tables[column].place(times[row])}: {value}, {problem}")


def _require_ordered(low: _LimitInTime, high: _LimitInTime, names: Sequence[str], times: Array) -> None:
    crossed = (low.values > high.values) | (low.values == np.inf) | (high.values == -np.inf)
    low.refuse(crossed, names, times, f"which is above its {high.sets}")
    high.refuse(crossed, names, times, f"which is below its {low.sets}")


def edge_bounds(network: Network, tables: Sequence[Limits], times: Array) -> tuple[Array, Array]:
    """The lower and the upper bounds of the flows, with a row for each step."""
    costs = network.costs
    lower = _LimitInTime("lower", costs.lower, network.edges, tables, times)
    upper = _LimitInTime("upper", costs.upper, network.edges, tables, times)
    _require_ordered(lower, upper, network.edges, times)
    one_way = (network.efficiency < 1) | (network.delay > 0)
    lower.refuse(one_way & (lower.values < 0), network.edges, times, "but a loss or a delay needs a one-way edge")
    problem = "where its cost is not defined. Widen the edge's own bounds"
    lower.refuse(~costs.hard & (lower.values < costs.lower), network.edges, times, problem)
    upper.refuse(~costs.hard & (upper.values > costs.upper), network.edges, times, problem)
    return lower.values, upper.values


def stated_limits(network: Network, tables: Sequence[Limits], times: Array) -> StoreLimits:
    kinds = network.kinds
    lowest = _LimitInTime("min", np.where(kinds.junctions, 0.0, kinds.min), network.nodes, tables, times)
    highest = _LimitInTime("max", np.where(kinds.junctions, 0.0, kinds.max), network.nodes, tables, times)
    _require_ordered(lowest, highest, network.nodes, times)
    return StoreLimits(times, lowest.values, highest.values)


def _tolls(plant: Plant, times: Array, open_times: Array) -> tuple[Array, Array]:
    """The means over each step, and over the time in it for which each line works."""
    reduction = plant.reduction
    own = reduction.network.costs.all_tolls
    if not plant.tariff:
        constant = np.broadcast_to(own, open_times.shape)
        return constant, constant
    means = own + reduction.tolls(plant.tariff.means(times))
    partly_open = (open_times > 0) & (open_times < np.diff(times)[:, None] * (1 - 1e-12))
    paid = means.copy() if partly_open.any() else means
    for k in np.flatnonzero(partly_open.any(axis=1)).tolist():
        spans = plant.spans(times[k], times[k + 1])
        charged = sum(plant.working(a) * reduction.tolls(plant.tariff.integral(a, b)) for a, b in spans)
        paid[k] = own + charged / np.maximum(open_times[k], 1e-300)
    return means, paid


def level_changes(network: Network, steps: Steps, delays: np.ndarray, in_transit: Array) -> Iterator[LevelChange]:
    """What each node's own edges and supply can do to its level. `in_transit` is the flow sent before time 0."""
    for k, length in enumerate(steps.lengths.tolist()):
        open_times = steps.open_times[k]
        # As amounts in this step. A line that is out carries none, even if its bound is infinite.
        lower = np.where(open_times > 0, steps.lower[k], 0) * open_times
        upper = np.where(open_times > 0, steps.upper[k], 0) * open_times
        least, most = extreme_inflows(network, lower, upper, network.efficiency * (delays <= k))
        earlier = length * network.efficiency * in_transit * (delays > k)
        given = steps.supplied[k] + np.bincount(network.targets, earlier, len(network.nodes))
        yield LevelChange(least + given, most + given, (1 - network.kinds.leak) ** length)


def read_steps(plant: Plant, times: Array, tables: Sequence[Limits]) -> Steps:
    """The limits of the stores are the stated ones. A store that starts outside them has not been given time yet."""
    network = plant.network
    lengths = np.diff(times)
    lower, upper = edge_bounds(network, tables, times)
    open_times = np.broadcast_to(lengths[:, None], lower.shape)
    if plant.outages or network.closed.any():
        open_times = plant.open_times_of_steps(times)
    if (shut := (lower == 0) & (upper == 0)).any():
        open_times = np.where(shut, 0.0, open_times)
    tolls, paid = _tolls(plant, times, open_times)
    limits = stated_limits(network, tables, times)
    supplied = plant.supply.integrals(times)
    return Steps(lengths, supplied, tolls, lower, upper, open_times, paid, limits.lowest[1:], limits.highest[1:])
