"""Pricing that never leaves the capacities. docs/controllers.md has the argument."""

from typing import Any

import casadi as ca
import numpy as np

from priceflow.arrays import Array
from priceflow.controllers.interface import ContinuousController, Measurements, State
from priceflow.controllers.symbolic import SymbolicModel
from priceflow.costs.edge_costs import EdgeCosts


class Safe(ContinuousController):
    """Keeps every flow strictly inside its capacity, from any storage, even when every line is limited.

    The prices follow the optimum, and the storage acts on them inside g, whose range is the open capacity:
    ζ̇ = −L(ζ)⁺ (ṗ + k(ζ)·Z),  λ = g(Bᵀζ − sat(storage_gain·Bᵀ(BBᵀ)⁺x) / H),  with k(ζ) ≥ gain.
    """

    name = "safe"
    measures = ("storage", "supply", "supply_rate")
    positive = ("gain",)
    non_negative = ("storage_gain",)
    gain: float = 4.0
    storage_gain: float = 1.0

    def start(self, model: SymbolicModel, seen: Measurements) -> State:
        return {"prices": model.initial_prices}

    def flows(self, model: SymbolicModel, state: State, seen: Measurements) -> Any:
        costs, differences = model.network.costs, model.incidence.T @ state["prices"]
        # The least flow that would level the storage in unit time, so the rate does not depend on the graph.
        push = self.storage_gain * (model.incidence.T @ model.solve(1, seen.storage))
        # Softly bounded, so that not even rounding takes g to its limit. A line with no limit has no bound.
        push /= ca.sqrt(1 + (push * ca.DM(1 / _reach(costs))) ** 2)
        return model.g(differences - push / model.h(differences))

    def rate(self, model: SymbolicModel, state: State, seen: Measurements) -> State:
        costs, differences = model.network.costs, model.incidence.T @ state["prices"]
        planned = model.g(differences)
        # The gain grows without bound as a line fills, so it outweighs ṗ before the prices can escape.
        clearance: Any = 1.0
        for bound in (costs.lower, costs.upper):
            used = (planned - ca.DM(costs.interior)) * ca.DM(1 / (bound - costs.interior))
            clearance = ca.fmin(clearance, 1 - ca.mmax(used))
        imbalance = model.incidence @ planned + seen.supply
        return {
            "prices": -model.solve(model.h(differences), seen.supply_rate + self.gain / ca.sqrt(clearance) * imbalance)
        }


def _reach(costs: EdgeCosts) -> Array:
    """The width of each line's range; twice the room to its bound, if it has one only."""
    room = np.minimum(costs.upper - costs.interior, costs.interior - costs.lower)
    return np.where(np.isfinite(costs.upper - costs.lower), costs.upper - costs.lower, 2 * room)
