"""Pricing that needs no supply, keeps the capacities and outlives its lines. docs/controllers.md has the argument.

In the levelling flow, a line fades out between a = b/10 and a = b/20, so that the commands never jump. The observer is
fed the controller's own commands, which are never late. In the price law, a line gives way when it is very near its
bound, so that an estimate which no flow could meet does not drive the prices to infinity.
"""

from typing import Any

import casadi as ca
import numpy as np

from priceflow.controllers.interface import ContinuousController, Measurements, State
from priceflow.controllers.laws.observer import observe, observer_start
from priceflow.controllers.laws.safe import within_headroom
from priceflow.controllers.symbolic import SymbolicModel
from priceflow.costs.edge_costs import EdgeCosts
from priceflow.validation.arrays import Array

# What a line that is out still counts for, so that the Laplacian stays connected.
_TRACE = 1e-7
# Within this share of its range from a bound, the prices take a line to give way.
_BRIM = 1e-5


def _marginals_near_bounds(costs: EdgeCosts, share: Any) -> Array:
    """Two rows of marginal costs, at this share of the range from the lower and from the upper bound.

    They are NaN on a line whose range is not finite.
    """
    distance = share * _ranges(costs)
    return np.array([costs.gradient(costs.lower + distance), costs.gradient(costs.upper - distance)])


def _ranges(costs: EdgeCosts) -> Array:
    ranges = costs.upper - costs.lower
    return np.where(np.isfinite(ranges), ranges, np.nan)


def _brim_prices(costs: EdgeCosts) -> Array:
    """Two rows of the price differences past which a line gives way."""
    near_span = np.ptp(_marginals_near_bounds(costs, _BRIM), axis=0)
    far_span = np.ptp(_marginals_near_bounds(costs, 0.1), axis=0)
    # A marginal cost that climbs faster than a barrier's reaches the same height further from the bound.
    order = np.log(near_span / far_span) / np.log(0.1 / _BRIM)
    return _marginals_near_bounds(costs, 0.1 * (_BRIM / 0.1) ** (1 / np.fmax(order, 1)))


class Resilient(ContinuousController):
    """Estimates the supply, never overloads a line, and routes around a line that it sees has failed.

    These are `safe`'s flows on `observer`'s estimate.
    a and b are the recent mean squares of a line's measured and commanded flow, and W is 1 if a > b/10, else 0.
    ζ̇ = −(B W H Bᵀ)⁺ (d/dt p̂ + gain·(B W g(Bᵀζ) + p̂)),  λ = g(Bᵀζ) + levelling within the headroom.

    It measures storage and flows. With `use_frequencies`, it is also told the supply's frequencies if known.
    """

    name = "resilient"
    clockless = True
    measures = ("storage", "flows", "frequencies")
    optional = ("frequencies",)
    positive = ("gain", "bandwidth", "memory")
    non_negative = ("storage_gain",)
    gain: float = 4.0
    storage_gain: float = 1.0
    bandwidth: float = 1.5
    memory: float = 0.1
    use_frequencies: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.use_frequencies:
            self.measures = ("storage", "flows")  # type: ignore[assignment, misc]

    def start(self, model: SymbolicModel, seen: Measurements) -> State:
        costs = model.network.costs
        low, high = _brim_prices(costs)
        limited = np.isfinite(_ranges(costs))
        self._span = np.nan_to_num(high - low, nan=1.0)
        self._giving = np.nan_to_num(1e3 * (_BRIM * _ranges(costs)) / self._span)
        self._low_brim = np.where(limited, low - costs.all_tolls, -np.inf)
        self._high_brim = np.where(limited, high - costs.all_tolls, np.inf)
        asked = costs.g(model.network.differences(model.initial_prices))
        return {"prices": model.initial_prices, "measured": asked**2, "commanded": asked**2} | observer_start(seen)

    @staticmethod
    def _typical(state: State) -> Any:
        """The mean square of all measured flows."""
        return ca.sum1(ca.fabs(state["measured"])) / state["measured"].numel() + 1e-100

    @staticmethod
    def _delivered(state: State, typical: Any) -> Any:
        """a/b. A line that next to nothing is asked of counts as working."""
        return (state["measured"] + 1e-7 * typical) / (ca.fabs(state["commanded"]) + 1e-7 * typical)

    def flows(self, model: SymbolicModel, state: State, seen: Measurements) -> Any:
        typical = self._typical(state)
        idle = ca.DM(model.network.costs.idle)
        # Here W fades, since a jump in the commands would move b, and so W, without end.
        ramp = ca.fmin(ca.fmax(20 * self._delivered(state, typical) - 1, 0), 1)
        working = _TRACE + (1 - _TRACE) * ramp**2 * (3 - 2 * ramp)
        wanted = -self.storage_gain * working * (model.incidence.T @ model.solve(working, seen.storage))
        flows = within_headroom(model, model.g(model.incidence.T @ state["prices"]), wanted) - idle
        # A line that is out is still asked for a modest flow, which shows when it returns.
        return idle + flows / ca.sqrt(1 + (1 - working) * flows**2 / typical)

    def _giving_way(self, model: SymbolicModel, differences: Any) -> tuple[Any, Any]:
        """The flow that the price law takes a line to carry past its brim, and that flow's slope."""
        net = differences if model.tolls is None else differences - model.tolls
        past = net - ca.fmin(ca.fmax(net, self._low_brim), self._high_brim)
        # It sets in gradually, since the prices' rate would jump with the slope.
        onset = ca.fabs(past) / (ca.fabs(past) + self._span)
        return self._giving * onset * past, self._giving * onset * (2 - onset)

    def rate(self, model: SymbolicModel, state: State, seen: Measurements) -> State:
        out = self._delivered(state, self._typical(state)) <= 0.1
        working = _TRACE + (1 - _TRACE) * (1 - out)
        commanded = self.flows(model, state, seen)
        # Its own commands are never late, as measured flows may be.
        supply, supply_rate, rates = observe(state, seen, model.incidence @ (working * commanded), self.bandwidth)
        differences = model.incidence.T @ state["prices"]
        extra_flows, extra_slopes = self._giving_way(model, differences)
        imbalance = model.incidence @ (working * model.g(differences) + extra_flows) + supply
        slopes = working * model.h(differences) + extra_slopes
        ahead = supply_rate if model.toll_rate is None else supply_rate - model.incidence @ (slopes * model.toll_rate)
        # A part that is cut off cannot be balanced, and its prices must not run away in the attempt.
        pull = ahead + self.gain * imbalance
        pull -= model.incidence @ (_TRACE * out * (model.incidence.T @ model.solve(working, pull)))
        return rates | {
            "prices": -model.solve(slopes, pull),
            "measured": (seen.flows**2 - state["measured"]) / self.memory,
            "commanded": (commanded**2 - state["commanded"]) / self.memory,
        }
