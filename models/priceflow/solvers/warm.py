"""Solves one problem after another on the same graph, and calls on the dear variables only when they are needed."""

from dataclasses import replace

import numpy as np

from priceflow.problem.flow import Answer, Problem, Shift
from priceflow.solvers.method import Method, PriceRange
from priceflow.solvers.units import Parts, Units
from priceflow.solvers.warm_highs import HighsSolver
from priceflow.validation.arrays import Array
from priceflow.validation.errors import NotApplicable, RunError

METHODS = ("prices", "ipopt", "highs", "interior")
# Up to this many typical prices, a solver's accuracy does not depend on them.
_PLAIN_PRICE = 100.0


def chosen_method(name: str, problem: Problem) -> str:
    """ "prices" stands for the fastest one, which is HiGHS on a linear problem, and else our interior-point method."""
    if name != "prices":
        return name
    return "interior" if problem.curved.any() else "highs"


def method_named(name: str, problem: Problem, units: Units, ring: Shift | None) -> Method:
    """A `chosen_method`, which is imported only when it is asked for."""
    if name == "highs":
        if problem.curved.any():
            raise NotApplicable("HiGHS needs every edge's cost to be linear")
        return HighsSolver(units, ring)
    if name == "ipopt":
        from priceflow.solvers.warm_ipopt import WarmIpopt

        return WarmIpopt(problem, units)
    from priceflow.solvers.interior import InteriorPoint

    return InteriorPoint(problem, units)


class WarmSolver:
    """A solver for one problem after another.

    It serves problems with the links and the costs of `problem`, by this `method`.

    A last resort, such as a shortage, may cost a million times as much as anything else. It would drown the other
    prices in rounding. So such variables are held at zero, unless the prices then call for them.
    """

    def __init__(self, method: Method, problem: Problem, units: Units) -> None:
        self._method = method
        self._units = units
        self._parts = Parts(problem)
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

    def _dearest_in_use(self, problem: Problem, answer: Answer) -> float:
        """What one more unit costs on the dearest variable that is in use.

        A node that nothing can reach may have any price above some least one, so the prices alone may say too much.
        """
        margin = 1e-6 * self._units.flow
        tails, heads = answer.prices[problem.links]
        is_inside = (problem.weights > 0) & (answer.x > problem.lower + margin) & (answer.x < problem.upper - margin)
        marginals = np.where(is_inside, problem.gains * heads - tails, problem.all_tolls)
        return (
            float(np.abs(marginals).max(where=is_inside | (np.abs(answer.x) > margin), initial=0)) / self._units.price
        )

    def solve(self, problem: Problem, supply: Array) -> Answer:
        """The optimum. It is not certified."""
        huge = None if problem.stiffness is not None else self._parts.huge(problem, supply, self._units.flow)
        if huge is None:
            return self._cheapest_first(problem, supply)
        # The tolerance of a barrier would cost more there than all the rest. The simplex method ends on the bounds.
        nodes, variables = huge
        units = replace(self._units, flow=float(np.abs(supply[nodes]).max()) or self._units.flow)
        large = HighsSolver(units).solve(replace(problem, weights=problem.weights * variables), supply * nodes)
        small = self._cheapest_first(replace(problem, weights=problem.weights * ~variables), supply * ~nodes)
        prices = np.where(nodes, large.prices, small.prices)
        return Answer(np.where(variables, large.x, small.x), prices, large.iterations + small.iterations)

    def _cheapest_first(self, problem: Problem, supply: Array) -> Answer:
        tolls = problem.all_tolls
        optional = self._optional & (problem.lower == 0)
        expected = self._expected
        answer = None
        while answer is None:
            dear = tolls > self._method.dear * expected * self._units.price
            dear &= optional
            cheapest = float(tolls[dear].min(initial=np.inf)) / self._units.price
            if cheapest < np.inf:
                answer = self._without(dear, problem, supply, PriceRange(expected, cheapest))
                expected = cheapest
            else:
                answer = self._method.solve(problem, supply, PriceRange(expected))
        self._expected = max(self._highest(answer), 1.0)
        if self._expected > _PLAIN_PRICE:
            self._expected = float(np.clip(self._dearest_in_use(problem, answer), 1.0, self._expected))
        return answer
