"""Whether the stores can carry a network through, and if not, where and when they give out."""

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from priceflow.plant.papers import PapersPlant
from priceflow.plant.scenario import Scenario
from priceflow.problem.expansion import state
from priceflow.problem.horizon import Horizon
from priceflow.solvers.feasibility import any_operation, linear_programme, require_minimum
from priceflow.validation.arrays import Array, Indices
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


def _least_relief(horizon: Horizon, nodes: Indices, prices: Array) -> tuple[Array, Array]:
    """The least that these nodes must be given, and must be relieved of, in the last step."""
    expansion, problem, supply = state(horizon)
    gifts = sparse.eye_array(expansion.size, format="csc")[:, expansion.copies[-1, nodes]]
    count = len(problem.weights)
    costs = np.concatenate([np.zeros(count), prices, prices])
    x = linear_programme(problem, supply, costs, sparse.hstack([gifts, -gifts]))
    if x is None:
        raise RunError("the lines' lower bounds cannot all be kept")
    relief = x[count:] * expansion.unit
    relief[relief <= 1e-6 * relief.max()] = 0
    return relief[: len(nodes)], relief[len(nodes) :]


def _first_shortfall(horizon: Horizon, times: Array) -> Shortfall | None:
    if any_operation(replace(horizon, end=None)):
        return None
    steps = 1 + bisect_left(range(1, len(times) - 1), True, key=lambda k: not any_operation(horizon.part(0, k)))
    nodes = np.flatnonzero(~horizon.kinds.reservoirs)
    # A junction is blamed only where no store can be.
    prices = np.where(horizon.kinds.junctions[nodes], 10.0, 1.0)
    relief = _least_relief(horizon.part(0, steps), nodes, prices)
    dry, over = (tuple(horizon.network.nodes[i] for i in nodes[side > 0]) for side in relief)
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
    stores = np.flatnonzero(horizon.kinds.stores)
    lacking, spare = _least_relief(horizon, stores, np.ones(len(stores)))
    misses = [
        f"{horizon.network.nodes[i]!r} cannot reach its target of {horizon.end[i]:.6g}, and ends at "
        f"{horizon.end[i] - short + over:.6g} at {'most' if short else 'least'}"
        for i, short, over in zip(stores, lacking, spare, strict=True)
        if short or over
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
