"""What the paper's plant and the enforced one have in common. They differ in their dynamics and their accounts."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from priceflow.network.kinds import Kinds
from priceflow.plant.plant import Plant
from priceflow.plant.store_limits import StoreLimits
from priceflow.problem.horizon import Horizon
from priceflow.problem.steps import Steps
from priceflow.solvers.units import Units
from priceflow.validation import limits as sizes
from priceflow.validation.arrays import Array, Indices
from priceflow.validation.errors import InputError


class Course(NamedTuple):
    """What a plant makes of some flows. `storage` has a row for each time.

    Where the plant enforces its limits, `lacking` has what each node lacked (above 0) or spilled (below) in each step,
    and then by how much it missed its end.
    """

    storage: Array
    cost: float
    bill: float
    lacking: Array | None = None


class SteppedPlant(ABC):
    """A `plant` over the steps between these `times`, from the levels `start`.

    `reduced_kinds` is the node table of the network whose reservoirs are one node. The supply `must_balance` if nothing
    takes up its sum.
    """

    reduced_kinds: Kinds
    must_balance: bool

    def __init__(self, plant: Plant, times: Array, start: Array) -> None:
        self.plant = plant
        self.network = plant.network
        self.times = times
        self.start = start

    @property
    @abstractmethod
    def limits(self) -> StoreLimits:
        """The limits of the stores, eased for those that start outside them."""

    @property
    @abstractmethod
    def units(self) -> Units:
        """The scenario's own scales of flow and price."""

    @property
    def has_hard_bounds(self) -> bool:
        """Whether an instant is other than the paper's problem, through a bound that no cost keeps or a loss."""
        return False

    @property
    def has_unique_optimum(self) -> bool:
        """Whether each instant has one optimum for a controller to track."""
        network = self.network
        return bool(network.costs.curved.all() and (network.efficiency == 1).all() and not network.delay.any())

    @cached_property
    def turnover(self) -> float:
        """All that is demanded over the run, or if nothing is, all that is supplied."""
        return self.plant.total_demand(self.times)

    @property
    def plan_size(self) -> int:
        """How many flows and levels a plan has, over all its steps."""
        return (len(self.times) - 1) * (len(self.network.edges) + int(self.network.kinds.stores.sum()))

    def require_plannable(self) -> None:
        """Refuses a plant that `plan` does not attempt."""
        if self.network.costs.signed:
            raise InputError("with a negative reactance, the cost of flows between stores may have no minimum")
        remedy = "Use a larger step or a shorter horizon"
        sizes.require(self.plan_size, sizes.PLAN, "flows and levels in the plan", remedy)

    @abstractmethod
    def stated_steps(self, rows: Indices) -> Steps:
        """What a forecast shows of these steps, over all nodes. They must not fall or skip one."""

    def foreseen_steps(self, rows: Indices, now: int, quantile: float | None = None) -> Steps:
        """The same as it is known in the step `now`: with the means of uncertain tables, or a cautious `quantile`."""
        return self.stated_steps(rows)

    @abstractmethod
    def horizon(self) -> Horizon:
        """The problem of running the plant as it really goes."""

    @abstractmethod
    def idle_horizon(self) -> Horizon:
        """The same with every store kept at its level, as far as its limits allow."""

    @abstractmethod
    def solver_units(self, horizon: Horizon) -> Units:
        """Those in which to solve a horizon of this plant."""

    @abstractmethod
    def follow(self, flows: Array, forced: np.ndarray) -> Course:
        """Hold a row of flows over each step. `forced` masks the lines that pay their tolls alone in each."""

    @abstractmethod
    def cost_scale(self, prices: Array) -> float:
        """A typical flow times a typical price times the run's length, given a plan's prices in each step."""
