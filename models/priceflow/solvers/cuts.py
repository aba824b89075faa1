"""One stage of stochastic dual dynamic programming: a linear problem, and cuts on what the future will cost."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from priceflow.problem.expansion import Statement
from priceflow.problem.stages import Stage
from priceflow.solvers.highs import Numbers, Programme
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array

# A variable with no bound is taken to be of use up to this many times the largest in the answer.
_REACH = 10.0


class Cut(NamedTuple):
    """A cost is at least `constant` + `slopes`·state, whatever the state."""

    constant: float
    slopes: Array

    def at(self, state: Array) -> float:
        return float(self.constant + self.slopes @ state)


class Solved(NamedTuple):
    """The values of the expansion's variables, the next state, and a cut on the cost from this stage on."""

    x: Array
    state: Array
    cut: Cut


class CutSolver:
    """Everything is in the `units`. A last variable stands for the future, which is free if this stage `is_last`."""

    def __init__(self, stage: Stage, units: Units, *, is_last: bool) -> None:
        self.stage = stage
        self._units = units
        self._is_last = is_last
        self._size = stage.handing_on.shape[0]
        self._transposed = sparse.csr_array(sparse.vstack([stage.balances, -stage.handing_on]).T)
        self._cuts = np.zeros((0, 1 + self._size))
        rows, columns = stage.balances.shape
        nothing = np.zeros(columns + 1)
        matrix = sparse.hstack([stage.balances, sparse.csr_array((rows, 1))])
        self._programme = Programme(matrix, Numbers(nothing, nothing, nothing, np.zeros(rows)))

    def numbers(self, statement: Statement) -> Numbers:
        """Those of one outcome. `solve` fills in the state."""
        problem, units = statement.problem, self._units
        state = np.zeros(self._size)
        future = 0.0 if self._is_last else np.inf
        lower, upper = (
            np.where(problem.weights > 0, bound / units.flow, 0) for bound in (problem.lower, problem.upper)
        )
        return Numbers(
            costs=np.concatenate([problem.weights * problem.all_tolls / units.price, state, [1.0]]),
            lower=np.concatenate([lower, state, [-future]]),
            upper=np.concatenate([upper, state, [future]]),
            demand=-statement.supply[1:] / units.flow,
        )

    def future(self, state: Array) -> float:
        """What the cuts say that this next state costs."""
        return float((self._cuts[:, 0] + self._cuts[:, 1:] @ state).max(initial=-np.inf))

    def add(self, cut: Cut) -> None:
        self._cuts = np.vstack([self._cuts, np.append(cut.constant, cut.slopes)])
        self._programme.add_row(np.append(-(cut.slopes @ self.stage.handing_on), 1.0), cut.constant)

    def _checked_cut(self, numbers: Numbers, z: Array, duals: Array) -> Cut:
        """By weak duality, from the solver's multipliers alone. Any error in those only lowers the cut."""
        prices, weights = np.split(duals, [len(numbers.demand)])
        weights = np.maximum(weights, 0)
        future = weights @ self._cuts / weights.sum() if len(weights) else np.zeros(1 + self._size)
        reduced = numbers.costs[:-1] - self._transposed @ np.append(prices, future[1:])
        count = len(reduced) - self._size
        reach = _REACH * max(np.abs(z).max(), 1.0)
        ends = np.where(reduced > 0, numbers.lower[:-1], numbers.upper[:-1])[:count]
        least = reduced[:count] @ np.where(np.isfinite(ends), ends, np.copysign(reach, ends))
        return Cut(float(future[0] + prices @ numbers.demand + least), reduced[count:])

    def solve(self, numbers: Numbers, state: Array, highest: Array | None = None) -> Solved:
        """With `highest`, it may choose any state from `state` up to that."""
        places = slice(len(numbers.costs) - 1 - self._size, -1)
        numbers.lower[places] = state
        numbers.upper[places] = state if highest is None else highest
        self._programme.change(numbers)
        solution = self._programme.solve()
        z = np.array(solution.col_value)[:-1]
        cut = self._checked_cut(numbers, z, np.array(solution.row_dual))
        return Solved(z[: len(z) - self._size], self.stage.handing_on @ z, cut)
