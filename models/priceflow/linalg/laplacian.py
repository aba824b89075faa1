"""The one Laplacian solver, shared by the tracker and the continuous controllers.

The kernels are our own, because SciPy's and qdldl's factorisations are too slow for the tracker, and installing must
need no compiler. The nodes are ordered by minimum degree. METIS would save only 5% on a grid of a million nodes.
"""

from collections.abc import Callable, Sequence

import numpy as np
import psutil
from scipy.sparse.csgraph import dijkstra

from priceflow.linalg.analysis import adjacency, analyse
from priceflow.linalg.conjugate_gradients import ConjugateGradients
from priceflow.linalg.factor import BYTES_PER_ROW, Factor, aligned
from priceflow.linalg.pivoted import PivotedFactor
from priceflow.native.jit import WIDTH
from priceflow.network.graph import Network
from priceflow.validation.arrays import Array, Indices
from priceflow.validation.errors import RunError

MAX_FACTOR_BYTES = 2**30
# Above this many multiply-adds an edge a factorisation loses to conjugate gradients. A 100,000-node grid
# needs 270, and a 10,000-node 3-regular graph 36,000.
_WORK_PER_EDGE = 450
# But they need an iteration for each hop across the graph. A million-node grid needs 1,100, and is 2,000 hops wide.
_WORK_PER_HOP = 3
# Far below any integrator's tolerance, since a residual here is an error in the rate of the imbalance.
_ACCURACY = 1e-10
_MAX_ITERATIONS = 20_000


def _width(network: Network) -> float:
    """The most hops from the first node: at least half the diameter."""
    graph = adjacency(len(network.nodes), network.links[0], network.links[1])
    graph.indices = graph.indices.astype(np.intc)
    graph.indptr = graph.indptr.astype(np.intc)
    return float(dijkstra(graph, indices=0, unweighted=True).max())


class LaplacianSolver:
    """Solves L·v = r for L = B·diag(weights)·Bᵀ, with a sparse factor if its predicted fill is small and else by CG.

    `solve` takes the network's order. `update` and `apply` save the permutations: they take weights in the
    order `edges`, and vectors of length `padded` in which node i stands at `position[i]`. With `groups` of edges,
    `edges` goes group by group, and within each follows the nodes, which keeps a large graph's passes in the cache.
    """

    def __init__(self, network: Network, groups: Sequence[Indices] = ()) -> None:
        self._size = len(network.nodes)
        self.padded = -(-self._size // WIDTH) * WIDTH
        budget = min(MAX_FACTOR_BYTES, psutil.virtual_memory().available // 2)
        self._analysis = analyse(self._size, network.links[0], network.links[1], budget // BYTES_PER_ROW - self.padded)
        work = self._analysis.work / len(network.edges)
        self.signed = network.costs.signed
        direct = self.signed or work <= _WORK_PER_EDGE or work <= _WORK_PER_HOP * _width(network)
        degrees = np.bincount(network.links.ravel())
        self.position = self._analysis.position if direct else np.argsort(np.argsort(degrees, kind="stable"))
        first = self.position[network.links].min(axis=0)
        self.orders = [np.argsort(first[edges], kind="stable") for edges in groups]
        parts = [edges[order] for edges, order in zip(groups, self.orders, strict=True)]
        self.edges = np.concatenate(parts) if groups else np.arange(len(first))
        self._ends = [ends[self.edges] for ends in network.links]
        self._factor = self._new_factor() if direct else None
        self._cg = None if direct else ConjugateGradients(self._size, *(self.position[e] for e in self._ends))
        self._weights = np.zeros(0)
        self._vector = aligned(self.padded)
        self._guess = np.zeros(self.padded)
        self._updates = 0

    def _new_factor(self) -> Factor | PivotedFactor:
        if self.signed:
            return PivotedFactor(self._size, *(self.position[ends] for ends in self._ends))
        return Factor(self._analysis, *(self._analysis.position[ends] for ends in self._ends))

    @property
    def factorisations(self) -> int:
        return self._updates + (self._factor.bound_updates if isinstance(self._factor, Factor) else 0)

    @factorisations.setter
    def factorisations(self, count: int) -> None:
        self._updates += count - self.factorisations

    @property
    def direct(self) -> bool:
        return self._factor is not None

    @property
    def update_cost(self) -> float:
        """What `update` costs, in multiples of `apply` and a pass over the edges."""
        if self._factor is None or self._analysis.heights is None:
            return 0.0
        return (
            1.5
            + 20 * self.signed
            + 0.1 * self._analysis.work / float(self._analysis.heights.sum() + 2 * len(self._ends[0]))
        )

    def update(self, weights: Array) -> None:
        self._weights = weights
        if self._factor is not None:
            self._factor.update(weights)
            self._updates += 1
        elif self._cg is not None:
            self._cg.update(weights)

    def apply(self, vector: Array, tolerance: float, guess: Array | None = None) -> None:
        """Overwrite a zero-sum `vector` with L⁺·vector plus some constant. CG stops at a residual of `tolerance`."""
        if self._factor is not None and self._cg is None:
            self._factor.solve(vector)
            return
        if self._factor is None and self._cg is not None:
            solution = np.zeros(self.padded) if guess is None else guess
            # CG gets as long as a factorisation would take. Weights far apart can make it need more.
            limit = int(min(self._analysis.work / len(self._ends[0]) + 200, _MAX_ITERATIONS))
            if self._cg.solve(vector.copy(), solution, tolerance, limit) >= 0:
                vector[:] = solution
                return
            if self._analysis.heights is None:
                raise RunError(
                    f"conjugate gradients did not converge in {limit:,} iterations, and a factor of this "
                    "network's Laplacian would not fit in memory. Its weights are too far apart"
                )
            self._factor = self._new_factor()
            self.update(self._weights)
        assert self._factor is not None
        ordered = np.zeros(self.padded)
        ordered[self._analysis.position] = vector[self.position]
        self._factor.solve(ordered)
        vector[self.position] = ordered[self._analysis.position]

    def bound(self, weights: Array, rhs: Array, solution: Array) -> Callable[[], None]:
        """A step of a program that does `solve` on these contiguous arrays."""
        if isinstance(self._factor, Factor) and self._cg is None:
            return self._factor.bound(weights, rhs, solution)
        return lambda: np.copyto(solution, self._solve_in_python(weights, rhs))

    def solve(self, weights: Array, rhs: Array) -> Array:
        """L⁺·rhs; NaN unless the input is finite and the weights positive, so that an integrator backs off."""
        solution = np.empty(self._size)
        self.bound(np.ascontiguousarray(weights, float), np.ascontiguousarray(rhs, float), solution)()
        return solution

    def _solve_in_python(self, weights: Array, rhs: Array) -> Array:
        mean = rhs.sum() / self._size
        if not np.array_equal(weights, self._weights):
            sizes = np.abs(weights) if self.signed else weights
            if not (sizes.min() > 0 and sizes.max() < np.inf):
                return np.full(self._size, np.nan)
            self.update(weights.copy())
        if not abs(mean) < np.inf:
            return np.full(self._size, np.nan)
        self._vector[self.position] = centred = rhs - mean
        tolerance = 0.0 if self.direct else _ACCURACY * float(np.abs(centred).max())
        if not self.direct and not 1e-14 * float(np.abs(self._guess).max() * weights.max()) < tolerance:
            self._guess[:] = 0  # it is so much larger than the answer that its rounding would swamp it
        self.apply(self._vector, tolerance, self._guess)
        solution = self._vector[self.position]
        return solution - solution.sum() / self._size
