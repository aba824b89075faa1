"""One linear problem after another by HiGHS, which keeps its matrix and its basis."""

from typing import Any

import numpy as np

from priceflow.network.graph import incidence_matrix
from priceflow.problem.flow import Answer, Problem, Shift
from priceflow.solvers.highs import Numbers, Programme
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array, Indices

# A window with this many nodes is kept as a ring.
_RING = 1000


class _Columns:
    """Which column stands for each variable. The first ones are the variables of `problem` itself.

    A variable that has come to arrive elsewhere, or with another gain, gets a further column, and the old one is then
    held at zero. That keeps HiGHS's factorisation, which a change of the matrix would lose.
    """

    def __init__(self, problem: Problem) -> None:
        self._size = problem.size
        self._tails, self._heads = problem.links
        self._gains = np.broadcast_to(problem.gains, self._tails.shape)
        self._further: dict[tuple[int, int, float], int] = {}
        self.count = len(self._tails)

    def of(self, problem: Problem, places: Shift) -> Indices:
        """For a problem whose variables and nodes have been moved to these places."""
        columns = places.variables.copy()
        heads, gains = places.nodes[problem.links[1]], np.broadcast_to(problem.gains, columns.shape)
        for k in np.flatnonzero((self._heads[columns] != heads) | (self._gains[columns] != gains)).tolist():
            key = columns.item(k), heads.item(k), gains.item(k)
            columns[k] = self._further.setdefault(key, len(self._tails) + len(self._further))
        return columns

    def bring_up_to_date(self, programme: Programme) -> None:
        """Give it the columns that it lacks."""
        if new := list(self._further)[self.count - len(self._tails) :]:
            firsts, heads, gains = map(np.array, zip(*new, strict=True))
            programme.add_columns(incidence_matrix(self._size, np.array([self._tails[firsts], heads]), gains)[1:])
            self.count += len(new)


def _turned(places: Shift, ring: Shift) -> Shift:
    return Shift(places.variables[ring.variables], places.nodes[ring.nodes])


class HighsSolver:
    """HiGHS as a solver of linear flow problems.

    It serves problems on the same links. Each starts from the last one's basis.

    HiGHS is given the amounts weight·x, so that the matrix does not depend on the weights. A large window is kept as a
    `ring`: each step stays in its columns and rows, with its part of the basis, while the window moves over it.
    """

    dear = 1e5
    _places: Shift

    def __init__(self, units: Units, ring: Shift | None = None) -> None:
        self._units = units
        self._ring = ring if ring is not None and len(ring.nodes) >= _RING else None
        self._programme: Programme | None = None

    def shift(self, shift: Shift) -> None:
        """Without a ring, shifting the basis by a step does not help."""
        if self._ring is not None and self._programme is not None:
            self._places = _turned(self._places, self._ring)

    def _begin(self, problem: Problem, numbers: Numbers) -> Programme:
        programme = Programme(problem.incidence[1:], numbers, small=problem.size < _RING)
        self._gains = np.asarray(problem.gains).tobytes()
        self._columns = _Columns(problem)
        self._places = places = Shift(np.arange(len(problem.weights)), np.arange(problem.size))
        while self._ring is not None and (places := _turned(places, self._ring)).nodes[1] != 1:
            self._columns.of(problem, places)
        self._columns.bring_up_to_date(programme)
        return programme

    def _solve(self, problem: Problem, numbers: Numbers) -> tuple[Array, Array]:
        """The amounts, and the prices of the nodes."""
        programme = self._programme = self._programme or self._begin(problem, numbers)
        is_unmoved = self._ring is None and self._columns.count == len(problem.weights)
        if is_unmoved and np.asarray(problem.gains).tobytes() == self._gains:
            programme.change(numbers)
            solution = programme.solve()
            return np.array(solution.col_value), np.array([0.0, *solution.row_dual])
        columns, nodes = self._columns.of(problem, self._places), self._places.nodes
        self._columns.bring_up_to_date(programme)
        costs, lower, upper = by_column = np.zeros((3, self._columns.count))
        by_column[:, columns] = numbers[:3]
        demand = np.empty(len(numbers.demand))
        demand[nodes[1:] - 1] = numbers.demand
        programme.change(Numbers(costs, lower, upper, demand))
        solution = programme.solve()
        return np.array(solution.col_value)[columns], np.array([0.0, *solution.row_dual])[nodes]

    def solve(self, problem: Problem, supply: Array, prices: Any = None) -> Answer:
        """A variable of weight zero comes back as zero. The simplex method needs no hint of the `prices`."""
        units = self._units
        live = problem.weights > 0
        scales = np.where(live, problem.weights, 1.0) / units.flow
        lower, upper = np.where(live, problem.lower, 0.0), np.where(live, problem.upper, 0.0)
        numbers = Numbers(problem.all_tolls / units.price, scales * lower, scales * upper, supply[1:] / -units.flow)
        amounts, node_prices = self._solve(problem, numbers)
        x = np.minimum(np.maximum(amounts / scales, lower), upper)
        assert self._programme is not None
        return Answer(x, node_prices * units.price, self._programme.iterations())
