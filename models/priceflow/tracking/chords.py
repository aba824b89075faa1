"""Price dynamics for costs that are nearly linear between their bounds, where a tangent of g says next to nothing.

Beside the prices it keeps flows μ inside the bounds, and takes as H the slope of the chord of g from P′(μ) to Bᵀζ.
That is positive, so the step still lowers the dual. On a logarithmic barrier it is the primal-dual interior-point step.
"""

from typing import Any

import numpy as np

from priceflow.linalg.factor import aligned
from priceflow.linalg.laplacian import LaplacianSolver
from priceflow.native.jit import kernel
from priceflow.network.graph import Network
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError

# A step may take μ this far towards a bound.
_FRACTION = 0.99
# A step is shortened only if it ends on a slope of the dual this many times that at its start.
_OVERSHOOT = 100.0
_MOST_ITERATIONS = 1000


@kernel
def _move_prices(direction: Any, length: float, ends: Any, start: Any, differences: Any) -> None:
    """Where limits give way, prices grow so large that differences taken from them afresh would be too coarse."""
    for k in range(len(differences)):
        differences[k] = start[k] - length * (direction[ends[1, k]] - direction[ends[0, k]])


@kernel
def _imbalance(flows: Any, scales: Any, ends: Any, supply: Any, imbalance: Any) -> None:
    for i in range(len(supply)):
        imbalance[i] = supply[i]
    for k in range(len(flows)):
        imbalance[ends[0, k]] -= scales[k] * flows[k]
        imbalance[ends[1, k]] += scales[k] * flows[k]


@kernel
def _chords(differences: Any, flows: Any, slopes: Any, marginal: Any, kept: Any, scales: Any, weights: Any) -> None:
    for k in range(len(flows)):
        gap = differences[k] - marginal[k]
        chord = (flows[k] - kept[k]) / gap
        apart = abs(gap) > 1e-6 * (abs(differences[k]) + abs(marginal[k]))
        slopes[k] = chord if apart & (chord > 0) else slopes[k]
        weights[k] = scales[k] * slopes[k] + 1e-290


@kernel
def _move_flows(direction: Any, ends: Any, flows: Any, slopes: Any, lower: Any, upper: Any, kept: Any) -> None:
    for k in range(len(flows)):
        change = flows[k] - slopes[k] * (direction[ends[1, k]] - direction[ends[0, k]]) - kept[k]
        moved = kept[k] + min(max(change, _FRACTION * (lower[k] - kept[k])), _FRACTION * (upper[k] - kept[k]))
        kept[k] = moved if (lower[k] < moved) & (moved < upper[k]) else kept[k]


class Chords:
    """Balances B·(scales·g(Bᵀζ − tolls)) + p = 0 at every node but the first, whose price is zero."""

    def __init__(self, network: Network) -> None:
        self._solver = solver = LaplacianSolver(network, [group.edges for group in network.costs.groups], direct=True)
        groups = [g.select(k, g.edges[k]) for g, k in zip(network.costs.groups, solver.orders, strict=True)]
        self._ends = solver.position.astype(np.uint32)[np.ascontiguousarray(network.links[:, solver.edges])]
        self._bounds = network.costs.lower[solver.edges], network.costs.upper[solver.edges]
        self._arrays = [aligned(len(network.edges)) for _ in range(6)]
        cuts = np.cumsum([len(group.edges) for group in groups])[:-1]
        parts = list(zip(groups, *(np.split(array, cuts) for array in self._arrays), strict=True))
        self._responses = [group.response(z, flows, slopes) for group, z, flows, slopes, *_ in parts]
        self._primals = [
            group.response(kept, marginal, spare, primal=True) for group, *_, marginal, kept, spare in parts
        ]
        self._slots = np.argsort(solver.edges)

    def solve(
        self, prices: Array, start: Array, supply: Array, tolls: Array, scales: Array, tolerance: float
    ) -> tuple[Array, Array, int]:
        """The flows, the prices and the iterations. `start` holds μ, and is updated in place."""
        solver, ends, (differences, flows, slopes, marginal, kept, weights) = self._solver, self._ends, self._arrays
        kept[:], tolls, scales, ground = (
            start[solver.edges],
            tolls[solver.edges],
            scales[solver.edges],
            solver.position[0],
        )
        own, load, imbalance, direction = (aligned(solver.padded) for _ in range(4))
        own[solver.position], load[solver.position] = prices, supply

        def evaluate(move: Array, length: float, start: Array) -> None:
            _move_prices(move, length, ends, start, differences)
            for response in self._responses:
                response.find_flows()
            _imbalance(flows, scales, ends, load, imbalance)

        evaluate(own, -1.0, -tolls)
        for iteration in range(_MOST_ITERATIONS):
            # The first node's own sum would carry the rounding of whole flows, which the weakest edge would magnify.
            imbalance[ground] = 0.0
            direction[:] = imbalance
            direction[ground] = -imbalance.sum()
            if np.abs(imbalance).max() <= tolerance:
                start[:] = np.where((self._bounds[0] < flows) & (flows < self._bounds[1]), flows, kept)[self._slots]
                return flows[self._slots], own[solver.position], iteration
            for response, primal in zip(self._responses, self._primals, strict=True):
                response.find_slopes()
                primal.find_flows()
            _chords(differences, flows, slopes, marginal, kept, scales, weights)
            solver.update(weights)
            solver.apply(direction, 0.1 * tolerance)
            direction -= direction[ground]
            _move_flows(direction, ends, flows, slopes, *self._bounds, kept)
            descent, before, length = float(direction @ imbalance), differences.copy(), 2.0
            for _ in range(60):
                evaluate(direction, length := length / 2, before)
                if -float(direction @ imbalance) < (_OVERSHOOT if iteration < 50 else 0.5) * descent:
                    break
            own -= length * direction
        raise RunError(f"the prices did not settle in {_MOST_ITERATIONS} iterations")
