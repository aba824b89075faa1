"""Solves one problem after another on the same graph, and calls on the dear variables only when they are needed."""

import numpy as np

from priceflow.problem.flow import Answer, Problem, Shift
from priceflow.solvers.method import Method, PriceRange
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array
from priceflow.validation.errors import NotApplicable, RunError

METHODS = ("prices", "ipopt", "highs")
# A variable is dear if its toll is this many times the prices that are expected.
_DEAR = 3e3


def _method(name: str, problem: Problem, units: Units) -> Method:
    """Each is imported only when it is asked for."""
    if name == "highs":
        from priceflow.solvers.highs import HighsSolver

        if problem.curved.any():
            raise NotApplicable("HiGHS needs every edge's cost to be linear")
        return HighsSolver(units)
    if name == "ipopt":
        from priceflow.solvers.warm_ipopt import WarmIpopt

        return WarmIpopt(problem, units)
    from priceflow.solvers.interior import InteriorPoint

    return InteriorPoint(problem, units)


class WarmSolver:
    """It serves problems with the links and the costs of `problem`, by one of the `METHODS`.

    A last resort, such as a shortage, may cost a million times as much as anything else. It would drown the other
    prices in rounding. So such variables are held at zero, unless the prices then call for them.
    """

    def __init__(self, method: str, problem: Problem, units: Units) -> None:
        self._method = _method(method, problem, units)
        self._units = units
        self._expected = 1.0
        self._optional = np.ones(len(problem.weights), dtype=bool)
        self._optional[: problem.costs.size] = problem.costs.hard

    def shift(self, shift: Shift) -> None:
        """Rearrange the last answer, as the start for the next."""
        self._method.shift(shift)

    def _without(self, dear: np.ndarray, problem: Problem, supply: Array, prices: PriceRange) -> Answer | None:
        """The optimum, if the `dear` variables have no part in it."""
        try:
            answer = self._method.solve(problem.holding(dear), supply, prices)
        except RunError:
            return None
        return answer if 2 * self._highest(answer) < prices.ceiling else None

    def _highest(self, answer: Answer) -> float:
        return float(np.abs(answer.prices).max()) / self._units.price

    def solve(self, problem: Problem, supply: Array) -> Answer:
        """The optimum. It is not certified."""
        tolls = problem.all_tolls
        optional = self._optional & (problem.lower == 0)
        expected = self._expected
        answer = None
        while answer is None:
            dear = tolls > _DEAR * expected * self._units.price
            dear &= optional
            cheapest = float(tolls[dear].min(initial=np.inf)) / self._units.price
            if cheapest < np.inf:
                answer = self._without(dear, problem, supply, PriceRange(expected, cheapest))
                expected = cheapest
            else:
                answer = self._method.solve(problem, supply, PriceRange(expected))
        self._expected = max(self._highest(answer), 1.0)
        return answer
