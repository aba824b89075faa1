"""One stage of stochastic dual dynamic programming: a linear problem, and cuts on what the future will cost."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from priceflow.problem.expansion import Statement
from priceflow.problem.stages import Stage
from priceflow.problem.tangents import Tangents
from priceflow.solvers.highs import Numbers, Programme
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array

# A variable with no bound is taken to be of use up to this many times the largest in the answer.
_REACH = 10.0
# A cut is kept if it raises the cost of its state by this share.
_GAIN = 1e-9
# The cuts are thinned out whenever this many have been added.
_THINNING = 10


class Cut(NamedTuple):
    """A cost is at least `constant` + `slopes`·state, whatever the state."""

    constant: float
    slopes: Array

    def at(self, state: Array) -> float:
        return float(self.constant + self.slopes @ state)


class Solved(NamedTuple):
    """The values of the expansion's variables, and the next state."""

    x: Array
    state: Array


class _Future:
    """Cuts as rows of a constant and the slopes, and the states at which they were made."""

    def __init__(self, size: int) -> None:
        self.cuts = np.zeros((0, 1 + size))
        self._states = np.zeros((0, 1 + size))

    def add(self, cut: Cut, state: Array | None) -> bool:
        """Whether the cut tells something new of its state. One with no state stays for good."""
        row = np.append(cut.constant, cut.slopes)
        if state is not None:
            point = np.append(1.0, state)
            if row @ point - (self.cuts @ point).max(initial=-np.inf) <= _GAIN * max(abs(row @ point), 1.0):
                return False
            self._states = np.vstack([self._states, point])
        self.cuts = np.vstack([self.cuts, row])
        return True

    def thin_out(self, lasting: int) -> np.ndarray:
        """Drop the cuts after the `lasting` ones that are the highest at no state, and return a mask of those."""
        if len(self._states) % _THINNING or not len(self._states):
            return np.zeros(len(self.cuts), dtype=bool)
        useless = np.arange(len(self.cuts)) >= lasting
        useless[(self._states @ self.cuts.T).argmax(axis=1)] = False
        self.cuts = self.cuts[~useless]
        return useless


class StageSolver:
    """Everything is in the `units`.

    The variables are those of the expansion, the pieces of the curved costs, a constant 1, the state, and last the cost
    of the future, which is zero if this stage `is_last`.
    """

    def __init__(self, stage: Stage, tangents: Tangents, units: Units, *, is_last: bool) -> None:
        self.stage = stage
        self._tangents = tangents
        self._units = units
        self._is_last = is_last
        size, columns = stage.handing_on.shape
        self._count = count = columns - size
        self._future = _Future(size)
        self._lasting = 0
        curved = len(tangents.edges)
        pieces = sparse.eye_array(curved, format="csc")[:, tangents.owners]
        flows = sparse.eye_array(count, format="csr")[tangents.edges]
        centres = sparse.csr_array(tangents.centres[:, None] / units.flow)
        blocks = [
            [stage.balances[:, :count], None, None, stage.balances[:, count:]],
            [flows, -pieces, -centres, None],
            [stage.handing_on[:, :count], None, None, stage.handing_on[:, count:]],
        ]
        matrix = sparse.block_array(blocks, format="csr")
        rows, columns = matrix.shape[0] - size, matrix.shape[1]
        self._matrix = matrix
        self._handing_on = matrix[rows:].toarray()
        self._state = slice(columns - size, columns)
        nothing = np.zeros(columns + 1)
        balances = sparse.hstack([matrix[:rows], sparse.csr_array((rows, 1))])
        self._programme = Programme(balances, Numbers(nothing, nothing, nothing, np.zeros(rows)), small=True)

    def numbers(self, statement: Statement) -> Numbers:
        """Those of one outcome. The state is filled in later."""
        problem, tangents, units = statement.problem, self._tangents, self._units
        state = np.zeros(len(self._handing_on))
        future = 0.0 if self._is_last else np.inf
        lower, upper = np.where(problem.weights > 0, [problem.lower, problem.upper], 0)
        weights = problem.weights[tangents.edges]
        at_centres = weights @ tangents.heights / units.flow
        costs = [problem.weights * problem.all_tolls, weights[tangents.owners] * tangents.slopes, [at_centres]]
        return Numbers(
            costs=np.concatenate([*costs, state, [units.price]]) / units.price,
            lower=np.concatenate([lower, tangents.lower, [units.flow], state, [-future]]) / units.flow,
            upper=np.concatenate([upper, tangents.upper, [units.flow], state, [future]]) / units.flow,
            demand=np.append(-statement.supply[1:] / units.flow, np.zeros(len(tangents.edges))),
        )

    def add(self, cut: Cut, state: Array | None = None) -> bool:
        """Offer a cut on the cost of the next state, and return whether it was of use.

        One that was made at a `state` may later be dropped for better ones.
        """
        if not self._future.add(cut, state):
            return False
        self._lasting += state is None
        self._programme.add_row(np.append(-(cut.slopes @ self._handing_on), 1.0), cut.constant)
        if (useless := self._future.thin_out(self._lasting)).any():
            self._programme.drop_added_rows(useless)
        return True

    def _run(self, numbers: Numbers, state: Array, highest: Array | None) -> tuple[list[float], list[float]]:
        """The variables and the multipliers."""
        lower, upper = numbers.lower.copy(), numbers.upper.copy()
        lower[self._state] = state
        upper[self._state] = state if highest is None else highest
        self._programme.change(Numbers(numbers.costs, lower, upper, numbers.demand))
        solution = self._programme.solve()
        return solution.col_value, solution.row_dual

    def solve(self, numbers: Numbers, state: Array, *, afresh: bool = False) -> Solved:
        """Solved `afresh`, a tie is settled in the same way whatever was solved before."""
        if afresh:
            self._programme.forget_basis()
        values, _ = self._run(numbers, state, None)
        z = np.array(values)[:-1]
        return Solved(z[: self._count], self._handing_on @ z)

    def cut(self, outcomes: Sequence[Numbers], probabilities: Array, state: Array, highest: Array | None) -> Cut:
        """On the expected cost from this stage on. With `highest`, each outcome may choose any state up to that.

        It follows by weak duality from the solver's multipliers alone. So any error in those only lowers the cut.
        """
        values, duals = map(np.array, zip(*(self._run(numbers, state, highest) for numbers in outcomes), strict=True))
        costs, lower, upper, demand = map(np.array, zip(*outcomes, strict=True))
        prices, weights = np.hsplit(duals, [demand.shape[1]])
        weights = np.maximum(weights, 0)
        future = weights @ self._future.cuts / (weights.sum(axis=1, keepdims=True) if weights.size else 1)
        reduced = costs[:, :-1] - np.hstack([prices, -future[:, 1:]]) @ self._matrix
        chosen = slice(self._state.start)
        reach = _REACH * np.abs(values[:, :-1]).max(axis=1, keepdims=True)
        ends = np.where(reduced[:, chosen] > 0, lower[:, chosen], upper[:, chosen])
        least = (reduced[:, chosen] * np.where(np.isfinite(ends), ends, np.copysign(reach, ends))).sum(axis=1)
        constants = future[:, 0] + (prices * demand).sum(axis=1) + least
        return Cut(float(probabilities @ constants), probabilities @ reduced[:, self._state])
