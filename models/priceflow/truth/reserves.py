"""Whether the stores can carry a network through, and if not, where and when they give out."""

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from priceflow.plant.papers import PapersPlant
from priceflow.plant.scenario import Scenario
from priceflow.problem.expansion import state
from priceflow.problem.horizon import Ends, Horizon, Penalties
from priceflow.solvers.feasibility import any_operation, linear_programme, require_minimum
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InfeasibleError, RunError, listing


@dataclass(frozen=True)
class Shortfall:
    """However the plant is run, between `start` and `end` the nodes `dry` run out or the nodes `over` overflow.

    For a junction, that is a demand that cannot be met or a supply that cannot be carried away.
    """

    start: float
    end: float
    dry: tuple[str, ...]
    over: tuple[str, ...]

    @property
    def cause(self) -> str:
        phrases = []
        for names, how in ((self.dry, "dry"), (self.over, "over")):
            if names:
                phrases.append(f"{listing(names)} {'runs' if len(names) == 1 else 'run'} {how}")
        return " and ".join(phrases)

    def __str__(self) -> str:
        return f"{self.cause} between t = {self.start:.6g} and t = {self.end:.6g}, however the plant is run"


def _least_relief(horizon: Horizon, prices: Array) -> Array:
    """The least that each node must be given (above 0) or relieved of (below) in the last step, at these `prices`.

    A node whose price is zero may have no relief.
    """
    nothing = np.zeros(len(prices))
    in_last_step = np.outer(np.arange(len(horizon)) == len(horizon) - 1, prices)
    penalties = Penalties(in_last_step, in_last_step, Ends(nothing, nothing, nothing))
    expansion, problem, supply = state(replace(horizon, penalties=penalties))
    is_relief = np.arange(len(problem.weights)) >= expansion.shortages.start
    costs = problem.all_tolls * is_relief
    x = linear_programme(problem.holding(is_relief & (costs == 0)), supply, costs)
    if x is None:
        raise RunError("the lines' lower bounds cannot all be kept")
    relief = expansion.operation(x).lacking[-1]
    return np.where(np.abs(relief) > 1e-6 * np.abs(relief).max(), relief, 0.0)


def _first_shortfall(horizon: Horizon, times: Array) -> Shortfall | None:
    if any_operation(replace(horizon, end=None)):
        return None
    steps = 1 + bisect_left(range(1, len(times) - 1), True, key=lambda k: not any_operation(horizon.part(0, k)))
    # A junction is blamed only where no store can be.
    relief = _least_relief(horizon.part(0, steps), np.where(horizon.kinds.junctions, 10.0, 1.0))
    dry, over = (tuple(horizon.network.nodes[i] for i in np.flatnonzero(side)) for side in (relief > 0, relief < 0))
    return Shortfall(float(times[steps - 1]), float(times[steps]), dry, over)


def _unenforced(scenario: Scenario) -> PapersPlant:
    return PapersPlant(scenario.plant, scenario.times, scenario.storage)


def shortfall(scenario: Scenario) -> Shortfall | None:
    """The first step by whose end no operation can have kept the limits. Steps also end at each jump and outage."""
    times = np.union1d(scenario.times, scenario.plant.breaks())
    times = times[np.append(np.diff(times) > 1e-9 * scenario.step, True)]
    return _first_shortfall(_unenforced(scenario).horizon(times), times)


def _unreachable_end(horizon: Horizon) -> str:
    """Which stores cannot end where they should, and how near they can come."""
    assert horizon.end is not None
    relief = _least_relief(horizon, horizon.kinds.stores.astype(float))
    misses = [
        f"{horizon.network.nodes[i]!r} cannot reach its target of {horizon.end[i]:.6g}, and ends at "
        f"{horizon.end[i] - relief[i]:.6g} at {'most' if relief[i] > 0 else 'least'}"
        for i in np.flatnonzero(relief)
    ]
    return "; ".join(misses[:5]) + (f"; and so for {len(misses) - 5} more stores" if len(misses) > 5 else "")


def infeasibility(scenario: Scenario) -> InfeasibleError:
    """Why no flows that are held over each step can keep the limits and end at the resting levels."""
    plant = _unenforced(scenario)
    horizon = plant.horizon(plant.periods)
    held = _first_shortfall(horizon, plant.periods)
    if held is None:
        return InfeasibleError(f"there is no plan: {_unreachable_end(horizon)}")
    return InfeasibleError(f"there is no plan: {shortfall(scenario) or f'with flows held over each step, {held}'}")


def require_plan(scenario: Scenario) -> None:
    """Raises what `plan` would, without finding the optimum."""
    plant = _unenforced(scenario)
    plant.require_plannable()
    if not any_operation(plant.horizon(plant.periods)):
        raise infeasibility(scenario)
    if scenario.network.costs.open_ended.any():
        require_minimum(plant.horizon())
