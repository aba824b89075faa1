"""One stage of stochastic dual dynamic programming: a linear problem, and cuts on what the future will cost."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from priceflow.problem.expansion import Statement
from priceflow.problem.stages import Stage
from priceflow.problem.tangents import Tangents
from priceflow.solvers.highs import Numbers, Programme
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array

# This share of a sum's terms may be lost to rounding, in the solver's multipliers and in our own arithmetic.
_ROUNDING = 1e-13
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


class StageMatrix:
    """The constraints of a stage, which all steps that are alike share.

    The columns are the variables of the expansion, the pieces of the curved costs, a constant 1, and the state. The
    rows are the `balances`, and then those that give the next state, which `handing_on` has as a dense array.
    """

    def __init__(self, stage: Stage, tangents: Tangents, units: Units) -> None:
        self.expansion = stage.expansion
        size, columns = stage.handing_on.shape
        self.count = count = columns - size
        pieces = sparse.eye_array(len(tangents.edges), format="csc")[:, tangents.owners]
        curved_flows = sparse.eye_array(count, format="csr")[tangents.edges]
        centres = sparse.csr_array(tangents.centres[:, None] / units.flow)
        blocks = [
            [stage.balances[:, :count], None, None, stage.balances[:, count:]],
            [curved_flows, -pieces, -centres, None],
            [stage.handing_on[:, :count], None, None, stage.handing_on[:, count:]],
        ]
        self.whole = sparse.block_array(blocks, format="csr")
        self.column_sizes = abs(self.whole).sum(axis=0)
        rows, columns = self.whole.shape[0] - size, self.whole.shape[1]
        # The cost of the future is one more variable, which is in no balance.
        self.balances = sparse.csc_array(sparse.hstack([self.whole[:rows], sparse.csr_array((rows, 1))]))
        self.handing_on = self.whole[rows:].toarray()
        self.decisions = slice(columns - size)
        self.state = slice(columns - size, columns)


def lowered(prices: Array, cap: float) -> Array:
    """Prices above the cap keep their order, but grow only by the cap for each further factor of ten."""
    return np.minimum(prices, cap * (1 + np.log10(np.maximum(prices / cap, 1))))


class StageSolver:
    """The linear programme of one step, with the cuts on its future. Everything is in the `units`.

    Its variables are the columns of the `matrix`, and then the cost of the future, which is zero if it `is_last`.
    `dearest` is the highest cost that any solve has shown.
    """

    def __init__(self, matrix: StageMatrix, tangents: Tangents, units: Units, *, is_last: bool) -> None:
        self.matrix = matrix
        self._tangents = tangents
        self._units = units
        self._is_last = is_last
        self._future = _Future(len(matrix.handing_on))
        self._lasting = 0
        self.dearest = 0.0
        rows, columns = matrix.balances.shape
        nothing = np.zeros(columns)
        self._programme = Programme(matrix.balances, Numbers(nothing, nothing, nothing, np.zeros(rows)), small=True)

    def numbers(self, statement: Statement, cap: float) -> Numbers:
        """Those of one outcome, with its prices `lowered` to the cap. The state is filled in later."""
        problem, tangents, units = statement.problem, self._tangents, self._units
        state = np.zeros(len(self.matrix.handing_on))
        future = 0.0 if self._is_last else np.inf
        lower, upper = np.where(problem.weights > 0, [problem.lower, problem.upper], 0)
        tolls = np.where(lower >= 0, lowered(problem.all_tolls, cap), problem.all_tolls)
        weights = problem.weights[tangents.edges]
        at_centres = weights @ tangents.heights / units.flow
        costs = [problem.weights * tolls, weights[tangents.owners] * tangents.slopes, [at_centres]]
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
        if not (np.isfinite(cut.constant) and self._future.add(cut, state)):
            return False
        self._lasting += state is None
        self._programme.add_row(np.append(-(cut.slopes @ self.matrix.handing_on), 1.0), cut.constant)
        if (useless := self._future.thin_out(self._lasting)).any():
            self._programme.drop_added_rows(useless)
        return True

    def _run(self, numbers: Numbers, state: Array, highest: Array | None) -> Any:
        """HiGHS's solution."""
        lower, upper = numbers.lower.copy(), numbers.upper.copy()
        lower[self.matrix.state] = state
        upper[self.matrix.state] = state if highest is None else highest
        self._programme.change(Numbers(numbers.costs, lower, upper, numbers.demand))
        solution = self._programme.solve()
        self.dearest = max(self.dearest, abs(self._programme.cost()))
        return solution

    def solve(self, numbers: Numbers, state: Array) -> Solved:
        """It starts afresh, so that a tie is settled in the same way while learning and while acting."""
        self._programme.forget_basis()
        z = np.array(self._run(numbers, state, None).col_value)[:-1]
        return Solved(z[: self.matrix.count], self.matrix.handing_on @ z)

    def multipliers(self, numbers: Numbers, state: Array, highest: Array | None) -> list[float]:
        """Those of the balances, and then of the cuts. With `highest`, it may choose any state up to that."""
        return list(self._run(numbers, state, highest).row_dual)

    def _mixed_future(self, weights: Array) -> Array:
        """For each row of weights, the constant and the slopes of that mean of the cuts, which is a cut too."""
        weights = np.maximum(weights, 0)
        return weights @ self._future.cuts / (weights.sum(axis=1, keepdims=True) if weights.size else 1)

    def cut(self, outcomes: Numbers, probabilities: Array, multipliers: Array) -> Cut:
        """On the expected cost from this stage on. `outcomes` and `multipliers` have a row for each outcome.

        An outcome costs min c·z + a + b·Hz over the z = (decisions, state) with Az = d, where a + b·(the next state)
        is any cut on the future. By weak duality, for any prices π of the balances that is at least

            a + π·d + Σ r_j·(the bound of decision j at which that is least) + r_state·state,  r = c + Hᵀb − Aᵀπ.

        So an error in the solver's multipliers only lowers the cut. If it leaves a decision that has no bound with a
        reason to move, by more than rounding, nothing is proved, and the cut's constant is −∞.
        """
        matrix = self.matrix
        prices, weights = np.hsplit(multipliers, [outcomes.demand.shape[1]])
        future = self._mixed_future(weights)
        row_prices = np.hstack([prices, -future[:, 1:]])
        costs = outcomes.costs[:, :-1]
        reduced_costs = costs - row_prices @ matrix.whole
        # The solver finds all prices of an outcome together, so each has the rounding error of the largest.
        largest = np.abs(row_prices).max(axis=1, keepdims=True, initial=0)
        rounding = _ROUNDING * (np.abs(costs) + largest * matrix.column_sizes)

        slopes = reduced_costs[:, matrix.decisions]
        best_ends = np.where(slopes > 0, outcomes.lower[:, matrix.decisions], outcomes.upper[:, matrix.decisions])
        is_indifferent = np.abs(slopes) <= rounding[:, matrix.decisions]
        best_ends[is_indifferent & np.isinf(best_ends)] = 0.0
        terms = np.hstack([future[:, :1], prices * outcomes.demand, slopes * best_ends])
        constants = terms.sum(axis=1) - np.finfo(float).eps * np.abs(terms).sum(axis=1)
        return Cut(float(probabilities @ constants), probabilities @ reduced_costs[:, matrix.state])
