"""A problem: a network, its supply, where it starts and for how long it runs. It names no controller."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from priceflow.costs.families import Linear
from priceflow.network.graph import Network
from priceflow.network.reduction import Reduction
from priceflow.plant.disturbances import Disturbances
from priceflow.plant.enforced import EnforcedPlant
from priceflow.plant.initial import first_optimal_prices, initial_storage, stated_prices
from priceflow.plant.outages import Outage, failure, given_outages
from priceflow.plant.papers import PapersPlant
from priceflow.plant.plant import Plant
from priceflow.plant.stepped import SteppedPlant
from priceflow.plant.steps import read_steps, stated_limits
from priceflow.plant.store_limits import StoreLimits
from priceflow.plant.uncertain_tables import UncertainTables
from priceflow.solvers.units import Units
from priceflow.supply.base import Schedule, Supply
from priceflow.supply.clock import common_clock
from priceflow.supply.limits import Limits, limit_names
from priceflow.supply.timetable import TimeTable
from priceflow.supply.tolls import Tariff, Tolls
from priceflow.validation import limits as sizes
from priceflow.validation.arrays import Array, Indices, finite_number, positive_number, whole_number
from priceflow.validation.errors import InputError, listing, located, unknown
from priceflow.validation.times import time_grid


def _undrawn(given: Any) -> Any:
    """Tables, alone or in lists. A draw from another scenario gives way to its random table, which hides the future."""
    if isinstance(given, TimeTable):
        return given.drawn_from or given
    is_list = isinstance(given, list | tuple | Schedule | Tariff)
    return [_undrawn(item) for item in given] if is_list else given


def _given_limits(network: Network, given: Any, horizon: float) -> list[Limits]:
    given = () if given is None else given
    tables = list(given) if isinstance(given, Iterable) else [given]
    for number, table in enumerate(tables, 1):
        with located(f"limits entry {number}"):
            if not isinstance(table, Limits):
                raise InputError("expected Limits(network, times, values)")
            if not set(table.names) <= set(limit_names(network, table.sets).names):
                raise InputError("it was made for a network with other edges or stores")
            table.prepare(0.0, horizon)
    return tables


def _chooses_enforced(enforce_limits: bool | None, enforcing: list[str]) -> bool:
    if not isinstance(enforce_limits, bool | None):
        raise InputError(f"enforce_limits must be true or false, not {enforce_limits!r}")
    if enforce_limits is False and enforcing:
        raise InputError(f"enforce_limits is false, but only the enforced plant knows {listing(enforcing)}")
    return bool(enforce_limits or enforcing)


class Scenario:
    """A problem: a network, its supply, where it starts and for how long it runs.

    Args:
        network: The nodes, the edges and their costs.
        supply: One supply, or a list of (start, supply) that take over from each other.
        horizon: The time at which the run ends.
        step: The time between outputs, and between the calls of a sampled controller.
        storage: The initial levels, as an array or a mapping from node names. Missing nodes start at their targets.
        prices: The controllers' initial prices, in the same form. Missing nodes start at zero. With "optimal", all
            start at the optimal prices of time 0.
        disturbances: What goes wrong between the controller and the plant.
        name: The name in results and reports.
        tolls: One Tolls or a list of them, which add up.
        outages: The lines that are out of service for a time.
        limits: One Limits or a list of them.
        flows: What was sent on each edge with a delay before time 0, as a number for each edge.
        enforce_limits: Whether the plant enforces its limits. By default it does if anything is used that needs that.
        shortage, spill: The price of each unit that a node lacks, or cannot hold, unless the node has its own.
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
        limits: Limits | Iterable[Limits] | None = None,
        flows: Any = None,
        enforce_limits: bool | None = None,
        shortage: float | None = None,
        spill: float | None = None,
    ) -> None:
        self.network = network
        self.name = name
        self.times = time_grid(horizon, step)
        self.horizon = float(horizon)
        self.step = float(step)
        self.supply = Schedule(network, _undrawn(supply), self.horizon, self.step)
        with located("initial storage"):
            self.storage = initial_storage(network, storage)
        with located("initial prices"):
            self._stated_prices = stated_prices(network, prices)
        self.disturbances = disturbances or Disturbances()
        self.tolls = Tariff(network, _undrawn(tolls), self.horizon)
        self.outages = given_outages(network, outages)
        self.limits = _given_limits(network, _undrawn(limits), self.horizon)
        # The arguments that no attribute gives back as they were.
        self._given: dict[str, Any] = {
            "supply": self.supply,
            "tolls": self.tolls.tables,
            "limits": self.limits,
            "storage": copy.copy(storage),
            "prices": copy.copy(prices),
            "flows": copy.copy(flows),
            "enforce_limits": enforce_limits,
            "shortage": shortage,
            "spill": spill,
        }
        tables_given = self.supply, self.tolls.tables, self.limits
        self._uncertain_tables = uncertain_tables = UncertainTables(
            network, self.times, self.step, self.disturbances.seed, tables_given
        )
        if uncertain_tables.is_random:
            self.supply = Schedule(network, uncertain_tables.supply, self.horizon, self.step)
            self.tolls = Tariff(network, uncertain_tables.tolls, self.horizon)
            self.limits = uncertain_tables.limits
        arguments = {"limits": self.limits or None, "initial flows": flows, "shortage": shortage, "spill": spill}
        arguments["an uncertain table"] = uncertain_tables or None
        given = (name for name, value in arguments.items() if value is not None)
        enforcing = list(dict.fromkeys([*network.enforcing, *given]))
        self.enforce_limits = _chooses_enforced(enforce_limits, enforcing)
        tables: list[Supply | Tolls | Limits] = [*self.supply.pieces, *self.tolls.tables, *self.limits]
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
        self.enforced = self._enforced_plant(flows, shortage, spill) if self.enforce_limits else None
        self._stepped: SteppedPlant = self.enforced or PapersPlant(self.plant, self.times, self.storage)
        self.notes += self._notes_on_start()
        if self.enforced:
            self.notes += self.enforced.notes_on_backlogs()
        if self.enforced and enforce_limits is None:
            self.notes += (f"the plant enforces its limits, since the scenario uses {listing(enforcing)}",)
        if self.enforced and (penalty := self.enforced.default_penalty):
            self.notes += (f"where no `shortage` or `spill` is given, a unit of either costs {penalty:g}",)
        self._own_notes = self.notes

    @cached_property
    def prices(self) -> Array:
        """The controllers' initial prices. Optimal ones are solved for when they are first needed."""
        return first_optimal_prices(self._stepped) if self._stated_prices is None else self._stated_prices

    def _enforced_plant(self, flows: Any, shortage: float | None, spill: float | None) -> EnforcedPlant:
        network = self.network
        if network.costs.signed:
            raise InputError("the enforced plant needs convex edges, and this grid has a negative or zero reactance")
        for name, price in (("shortage", shortage), ("spill", spill)):
            if price is not None:
                positive_number(price, name, or_zero=True)
        count = len(self.times) * (len(network.nodes) + len(network.edges))
        sizes.require(count, sizes.VALUES, "values over all steps of the plant", "Use a larger step")
        return EnforcedPlant(
            self.plant,
            read_steps(self.plant, self.times, self.limits),
            stated_limits(network, self.limits, self.times),
            step=self.step,
            storage=self.storage,
            sent=network.edge_values(flows, "the initial flows", 0.0),
            shortage=shortage,
            spill=spill,
            uncertain_tables=self._uncertain_tables,
        )

    def enforcing(self, disturbances: Disturbances | None = None) -> "Scenario":
        """The same problem on the enforced plant, with the same or other `disturbances`."""
        old, new = self.disturbances, disturbances or self.disturbances
        same_failure = old == new or (old.failure_time is None and new.failure_time is None)
        same_draws = old.seed == new.seed or not self._uncertain_tables.is_random
        if self.enforced and same_failure and same_draws:
            other = copy.copy(self)
            other.disturbances = new
            return other
        return self.replace(disturbances=new, enforce_limits=True)

    @property
    def is_random(self) -> bool:
        """Whether another seed gives another scenario, through a random table or a disturbance."""
        return self._uncertain_tables.is_random or self.disturbances.random

    def draw(self, seed: int) -> "Scenario":
        """The same problem with the draws of another seed, in its random tables and in its disturbances.

        Args:
            seed: A whole number. A new scenario has that of its disturbances, which is 0 by default.

        Returns:
            The new scenario. Every controller meets the same draws in it.
        """
        disturbances = replace(self.disturbances, seed=whole_number(seed, "seed"))
        other = self.enforcing(disturbances) if self.enforced else self.replace(disturbances=disturbances)
        other.notes = self.notes
        return other

    def replace(self, **changes: Any) -> "Scenario":
        """A copy in which some arguments are changed. This scenario stays as it is.

        Args:
            **changes: Any arguments of `Scenario`, such as `horizon=48` or `prices="optimal"`.

        Returns:
            The new scenario. A part that `between` has cut keeps its start.
        """
        arguments: dict[str, Any] = self._given | {
            "network": self.network,
            "horizon": self.plant.horizon,
            "step": self.step,
            "disturbances": self.disturbances,
            "name": self.name,
            "outages": self.outages,
        }
        for key in sorted(changes.keys() - arguments.keys()):
            raise InputError(f"replace: {unknown('argument', key, arguments)}")
        other = Scenario(**arguments | changes)
        if other.origin is None:
            other.origin = self.origin
            other.unit = self.unit
        readers_notes = [note for note in self.notes if note not in self._own_notes]
        other.notes = (*readers_notes, *other.notes)
        return other.between(self.times[0], changes.get("horizon", self.horizon)) if self.is_part else other

    def step_at(self, time: float) -> int:
        """The position of this time in `times`."""
        k = int(np.abs(self.times - finite_number(time, "a time")).argmin())
        if abs(self.times[k] - time) > 1e-6 * self.step:
            raise InputError(
                f"t = {time:g} is not one of the scenario's steps, which go from {self.times[0]:g} to "
                f"{self.horizon:g} by {self.step:g}"
            )
        return k

    def between(self, start: float, end: float) -> "Scenario":
        """A part of a scenario on the enforced plant, such as the months to test on. It keeps the same clock.

        Args:
            start, end: Two of the scenario's `times`.

        Returns:
            A scenario that begins at `start` with the initial levels and goods in transit, and ends at `end`.
        """
        if self.enforced is None:
            raise InputError("only a scenario on the enforced plant can be cut. Call enforcing() first")
        first, stop = self.step_at(start), self.step_at(end)
        if first >= stop:
            raise InputError(f"the start ({start:g}) must come before the end ({end:g})")
        other: Scenario = copy.copy(self)
        other._take_steps_of(self.enforced.part(first, stop))
        return other

    def _take_steps_of(self, part: EnforcedPlant) -> None:
        self.enforced = self._stepped = part
        self.storage = part.start
        self.times = part.times
        self.horizon = float(part.times[-1])

    @property
    def is_part(self) -> bool:
        return bool(self.times[0] > 0 or self.horizon < self.plant.horizon)

    @property
    def duration(self) -> float:
        return self.horizon - float(self.times[0])

    def to_pyomo(self) -> Any:
        """The plan's problem as a Pyomo model, to which you can add constraints and which any solver can take.

        Returns:
            A ConcreteModel with the objective `cost` and the constraints `balance[node, k]`. Its variables are
            `flow[edge, k]` for the steps k = 0 to N − 1, and `level[store, k]` for the times k = 1 to N. On the
            enforced plant it also has `shortage[node, k]` and `spill[node, k]`, which are amounts in step k. A level
            with a backlog is the sum of `held[store, k]` and `below_zero[store, k]`.
        """
        from priceflow.solvers.export import to_pyomo  # Pyomo is slow to import

        self._stepped.require_plannable()
        return to_pyomo(self._stepped.horizon(), self.name, self.units.flow)

    @property
    def store_limits(self) -> StoreLimits:
        return self._stepped.limits

    @property
    def has_limits(self) -> bool:
        """Whether the plant is enforced or some store is limited. Such a scenario has a plan among its references."""
        return self.enforce_limits or bool(self.network.kinds.limited.any())

    @property
    def plan_size(self) -> int:
        """How many flows and levels a plan has, over all its steps."""
        return self._stepped.plan_size

    def __repr__(self) -> str:
        return f"Scenario({self.name!r}, {self.network}, horizon={self.horizon:g}, step={self.step:g})"

    def _notes_on_start(self) -> tuple[str, ...]:
        kinds = self.network.kinds
        lowest, highest = stated_limits(self.network, self.limits, self.times[:2]).at(0.0)
        return tuple(
            f"{kinds.nodes[i]!r} starts at {self.storage[i]:g}, outside its limits of {lowest[i]:g} to "
            f"{highest[i]:g}. It must get back as fast as its own edges allow"
            for i in np.flatnonzero((self.storage < lowest) | (self.storage > highest))
        )

    def _check_disturbances(self) -> None:
        disturbances, network = self.disturbances, self.network
        disturbances.check_step(self.step)
        for group in network.costs.groups:
            if disturbances.cost_error and "weight" not in group.parameters and group.family is not Linear:
                raise InputError(f"cost_error scales `weight`, which the cost {group.family.name!r} lacks")

    @property
    def units(self) -> Units:
        return self._stepped.units

    def instants(self, count: int | None) -> Indices:
        """The positions in `times` of `count` evenly spread steps that end at the horizon, or of all."""
        total = len(self.times)
        count = total if count is None else min(whole_number(count, "the number of instants", 1), total)
        width = len(self.network.nodes) + len(self.network.edges)
        remedy = "Use a larger step, or keep fewer instants"
        sizes.require(count * width, sizes.VALUES, f"values to store ({count:,} instants × {width:,})", remedy)
        return np.rint(np.linspace(total - 1, 0, count)[::-1]).astype(np.intp)


def stepped(scenario: Scenario) -> SteppedPlant:
    """A scenario's plant over its steps, whichever of the two it is."""
    return scenario._stepped  # noqa: SLF001
