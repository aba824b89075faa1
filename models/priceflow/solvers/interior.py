"""Our own solver: Newton steps on the prices, with a barrier at each bound that fades away.

This is Mehrotra's primal-dual method. Where the costs are curved, an answer moves little from one problem to the next.
So it first tries to follow the last answer with plain Newton steps, under barriers that have faded already.

With losses the matrix is no Laplacian, but it has a Laplacian's pattern: a link of gain g and conductance d is a line
of weight g·d, with (1 − g)·d from its tail to node 0 and g·(g − 1)·d from its head. So the tracker's compiled
factorisation serves.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from priceflow.costs.edge_costs import EdgeCosts
from priceflow.costs.families import Linear
from priceflow.linalg.analysis import analyse
from priceflow.linalg.factor import Factor, aligned
from priceflow.native.jit import WIDTH
from priceflow.problem.flow import Answer, Problem, Shift
from priceflow.solvers import interior_kernels as kernels
from priceflow.solvers.method import Method, PriceRange
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array, Indices
from priceflow.validation.errors import RunError

# In the solver's units: the imbalance, and the mean cost of keeping clear of a bound.
_TOLERANCE = 1e-9
_PRICE_TOLERANCE = 1e-7
_MOST_ITERATIONS = 120
# Where prices pass this, rounding makes the tolerances grow with them.
_HIGH_PRICE = 1e4
# A step goes this share of the way to the nearest bound, or further once the barriers are faint.
_FRACTION = 0.995
# A warm start lies this share of the way from the last answer to the cold start.
_COLDNESS = 1e-2
# Prices that nothing pins down grow with each warm start. It starts afresh once they are this many times too high.
_ADRIFT = 300.0
# Following the last answer: the weight of the barriers, the error of a price, and the most steps.
_FAINT = 2e-9
_FOLLOWED_PRICE = 1e-5
_MOST_FOLLOWING = 15


class _PriceEquations:
    """Solves A·diag(d)·Aᵀ·ζ = rhs. Node i stands at `position[i]`, and node 0, whose price is zero, stands last."""

    def __init__(self, size: int, links: Indices) -> None:
        inner = (links > 0).all(axis=0) & (links[0] != links[1])
        nodes = np.arange(1, size)
        ends = np.hstack([links[:, inner], [nodes, 0 * nodes]])
        analysis = analyse(size, ends[0], ends[1], 2**26, last=0)
        self.position = analysis.position
        self.variables = np.arange(links.shape[1])
        self.ends = np.ascontiguousarray(self.position[links], dtype=np.uint32)
        self.lines = (np.cumsum(inner) - inner).astype(np.uint32)
        count = int(inner.sum())
        sources = np.append(self.ends[0, inner], np.arange(size - 1))
        targets = np.append(self.ends[1, inner], np.full(size - 1, size - 1))
        self.factor = Factor(analysis, sources, targets)
        self._weights = np.zeros(count + size)
        self._count = count
        self.vector = aligned(-(-size // WIDTH) * WIDTH)

    def update(self, ends: np.ndarray, gains: Array, conductances: Array, lines: np.ndarray, coarseness: float) -> None:
        weights, grounds = self._weights[: self._count], self._weights[self._count :]
        kernels.find_weights(ends, gains, conductances, lines, coarseness, weights, grounds)
        self.factor.update(self._weights[:-1])


class _Curves:
    """The compiled derivatives of the costs that are not linear. Variable k has the place `slots[k]` in them, or −1."""

    def __init__(self, costs: EdgeCosts, count: int) -> None:
        groups = [group for group in costs.groups if group.family is not Linear]
        self.slots = np.full(count, -1)
        self.flows = costs.interior[np.concatenate([group.edges for group in groups] or [self.slots[:0]])]
        self.derivatives = np.zeros((2, len(self.flows)))
        self._responses = []
        first = 0
        for group in groups:
            own = slice(first, first + len(group.edges))
            self.slots[group.edges] = np.arange(own.start, own.stop)
            self._responses.append(group.response(self.flows[own], *self.derivatives[:, own], primal=True))
            first = own.stop
        # The variables whose costs are infinite on their bounds.
        self.steep = np.zeros(count, dtype=bool)
        self.steep[: costs.size] = ~costs.hard & (np.isfinite(costs.lower) | np.isfinite(costs.upper))

    def evaluate(self) -> None:
        for response in self._responses:
            response.find_flows()
            response.find_slopes()


class _Start(NamedTuple):
    """An answer in the solver's units, with its `prices` in the order of the equations.

    The rows of `table` are the amounts and the two pressures. Variable k starts from the column `sources[k]`.
    """

    table: Array
    sources: Indices
    prices: Array


class _Found(NamedTuple):
    answer: Answer
    start: _Start


class _Search:
    """One problem. The variables are the amounts weight·x of the `free` ones, in the solver's units.

    `rooms` has a row with their distances from the lower bounds and one for the upper, and `pressures` their prices.
    """

    def __init__(self, problem: Problem, supply: Array, units: Units, equations: _PriceEquations, curves: _Curves):
        self._units = units
        self._equations = equations
        self._curves = curves
        self._supply = np.empty(problem.size)
        self._supply[equations.position] = supply / units.flow
        self._x = np.empty(len(problem.weights))
        free = np.empty(len(self._x), dtype=np.intp)
        numbers = problem.gains, problem.weights, problem.lower, problem.upper
        count = kernels.gather(equations.ends, *numbers, units.flow, free, self._supply, self._x)
        self.has_variables = count > 0
        self._free = free = free[:count]
        self._amounts, self._sizes, self._excess, self._conductances, self._moves = np.empty((5, count))
        self._rooms, self._pressures, self._nearness, self._shape, self._bounds = np.empty((5, 2, count))
        self._pushes, self._changes, self._rates = np.empty((3, 2, count))
        self._prices, self._price_moves, self._imbalance, self._traffic = np.empty((4, problem.size))
        self._links = np.empty((2, count), dtype=np.uint32), np.empty(count)
        kernels.take_links(free, equations.ends, problem.gains, *self._links)
        self._limits = problem.lower, problem.upper
        self._scales = np.empty(count)
        kernels.take_bounds(free, problem.weights, *self._limits, units.flow, self._scales, self._bounds)
        self._lines = equations.lines.take(free)
        self._slots = curves.slots.take(free)
        self._steep = curves.steep.take(free)
        self._tolls = problem.all_tolls.take(free) / units.price
        self._stiffness = np.zeros(count)
        if problem.stiffness is not None:
            self._stiffness = problem.stiffness.take(free) / (units.price * self._scales)
        self._curved = bool(len(curves.flows)) or problem.stiffness is not None
        if not self._curved:
            self._shape[:] = self._tolls, self._stiffness

    def start(self, price: float, last: _Start | None = None, coldness: float = _COLDNESS) -> None:
        """Begin afresh with prices of about this size, or near the `last` answer."""
        self._coarseness = max(price / _HIGH_PRICE, 1.0)
        point = self._amounts, self._rooms, self._pressures
        kernels.start_cold(self._links[0], self._supply, self._tolls, price, self._bounds, self._sizes, *point)
        if last is None:
            self._prices.fill(0)
        else:
            kernels.start_warm(last.table, last.sources.take(self._free), coldness, self._bounds, *point)
            np.multiply(last.prices, 1 - coldness, out=self._prices)

    def _linearise(self, *, bend: bool = False) -> None:
        if self._curved:
            curves = self._curves
            kernels.find_flows(self._slots, self._amounts, self._scales, self._bounds, curves.flows)
            curves.evaluate()
            own = self._tolls, self._stiffness, self._amounts, self._shape
            kernels.find_slopes(self._slots, curves.derivatives, self._scales, self._units.price, *own)
        balance = self._supply, self._imbalance, self._traffic
        self._worst_imbalance = kernels.find_imbalance(*self._links, self._amounts, *balance)
        kernels.find_excess(*self._links, self._shape, self._prices, self._excess)
        if bend:
            kernels.bend(self._steep, self._excess, self._rooms, self._shape)
        barriers = self._rooms, self._pressures, self._nearness
        self._gap = kernels.find_conductances(self._shape, self._sizes, self._coarseness, *barriers, self._conductances)

    def _is_optimal(self, gap: float, price_error: float) -> bool:
        coarseness = self._coarseness
        if self._gap > coarseness * gap or self._worst_imbalance > min(coarseness, 10) ** 2 * _TOLERANCE:
            return False
        return kernels.worst_miss(self._excess, self._pressures, self._conductances) <= coarseness * price_error

    def _aim(self, *, refine: bool = False) -> None:
        """Set the moves of the amounts and of the prices in Newton's step for the present pushes."""
        rises = self._equations.vector
        kernels.find_drive(self._pushes, self._excess, self._conductances, self._moves)
        self._price_moves.fill(0)
        for _ in range(1 + refine):
            kernels.find_shortfall(*self._links, self._moves, self._imbalance, rises)
            self._equations.factor.solve(rises)
            kernels.add_responses(*self._links, self._conductances, rises, self._moves, self._price_moves)

    def _lengths(self) -> tuple[float, float]:
        """Set the changes of the pressures. Returns how far the amounts and the prices can go along their moves."""
        barriers = self._pushes, self._nearness, self._pressures
        kernels.find_pressure_moves(*barriers, self._moves, self._steep, self._changes, self._rates)
        primal_rate, dual_rate = self._rates.max(axis=1).tolist()
        fraction = max(_FRACTION, 1 - self._gap / self._coarseness)
        if self._curved:
            primal_rate = dual_rate = max(primal_rate, dual_rate)
        return fraction / max(primal_rate, fraction), fraction / max(dual_rate, fraction)

    def _step(self, gap: float) -> None:
        self._equations.update(*self._links, self._conductances, self._lines, self._coarseness)
        self._pushes.fill(0)
        self._aim()
        primal, dual = self._lengths()
        direction = self._moves, self._changes
        reached = kernels.mean_product(self._rooms, self._pressures, *direction, primal, dual)
        centre = max(self._gap * min(reached / self._gap, 1.0) ** 3, 0.05 * self._coarseness * gap)
        kernels.find_pushes(centre, primal * dual, *direction, self._nearness, self._pushes)
        self._aim(refine=self._gap < 1e-3 * self._coarseness)
        primal, dual = self._lengths()
        kernels.move(primal, dual, *direction, self._amounts, self._rooms, self._pressures)
        self._prices += dual * self._price_moves

    def _found(self, iterations: int) -> _Found | None:
        """None if an amount has run off towards a bound that was made up."""
        if kernels.has_run_off(self._free, *self._limits, self._bounds, self._rooms):
            return None
        table = np.zeros((3, len(self._x)))
        kernels.scatter(self._free, *self._limits, self._scales, self._amounts, self._pressures, self._x, table)
        prices = self._prices.take(self._equations.position) * self._units.price
        return _Found(Answer(self._x, prices, iterations), _Start(table, self._equations.variables, self._prices))

    def follow(self) -> _Found | None:
        """From a start that is nearly optimal. None if that takes too many steps."""
        for iteration in range(_MOST_FOLLOWING):
            self._linearise(bend=True)
            if self._is_optimal(3 * _FAINT, _FOLLOWED_PRICE):
                return self._found(iteration)
            self._equations.update(*self._links, self._conductances, self._lines, self._coarseness)
            np.multiply(self._nearness, _FAINT, out=self._pushes)
            self._aim()
            kernels.move_each(_FAINT, self._moves, self._nearness, self._amounts, self._rooms, self._pressures)
            self._prices += self._price_moves
        return None

    def run(self, ceiling: float, strictness: float) -> _Found | None:
        """None if the prices do not settle. It raises RunError if they pass the `ceiling`.

        The tolerances of the gap and of the prices are multiplied by `strictness`.
        """
        for iteration in range(_MOST_ITERATIONS):
            self._linearise()
            if self._is_optimal(strictness * _TOLERANCE, strictness * _PRICE_TOLERANCE):
                return self._found(iteration)
            self._step(strictness * _TOLERANCE)
            highest = float(np.abs(self._prices).max())
            self._coarseness = max(highest / _HIGH_PRICE, 1.0)
            if highest > ceiling:
                raise RunError("the prices have passed their ceiling")
            if not highest < np.inf:
                break
        return None


class InteriorPoint:
    """Our interior-point solver.

    It serves problems with the links and the costs of `problem`. Ipopt takes over if the prices do not settle.

    An `exact` one works to the accuracy of a certificate.
    """

    dear = 3e3

    def __init__(self, problem: Problem, units: Units, exact: bool = False) -> None:
        self._exact = exact
        self._problem = problem
        self._units = units
        self._equations = _PriceEquations(problem.size, problem.links)
        self._curves = _Curves(problem.costs, len(problem.weights))
        self._follows = bool(problem.costs.curved.all())
        self._last: _Start | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code cannot be copied, so a copy starts cold."""
        return InteriorPoint, (self._problem, self._units, self._exact)

    @cached_property
    def _reserve(self) -> Method:
        from priceflow.solvers.warm_ipopt import WarmIpopt

        return WarmIpopt(self._problem, self._units)

    def shift(self, shift: Shift) -> None:
        if self._last is not None:
            position = self._equations.position
            prices = np.empty(len(position))
            prices[position] = self._last.prices.take(position.take(shift.nodes))
            self._last = _Start(self._last.table, shift.variables, prices)

    def _search(self, search: _Search, prices: PriceRange) -> _Found | None:
        last = self._last
        if last is not None and np.abs(last.prices).max() > _ADRIFT * prices.expected:
            last = None
        found = None
        if last is not None and self._follows and prices.expected < _HIGH_PRICE:
            search.start(prices.expected, last, _FAINT)
            found = search.follow()
        if last is not None and found is None:
            search.start(prices.expected, last)
            found = search.run(prices.ceiling, 1e-3 if self._exact else 1.0)
        if found is None:
            search.start(prices.expected)
            found = search.run(prices.ceiling, 1e-3 if self._exact else 1.0)
        return found

    def solve(self, problem: Problem, supply: Array, prices: PriceRange) -> Answer:
        """It starts from the last answer, then near it, and then afresh."""
        with np.errstate(all="ignore"):
            search = _Search(problem, supply, self._units, self._equations, self._curves)
            found = self._search(search, prices) if search.has_variables else None
        if found is not None:
            self._last = found.start
            return found.answer
        self._last = None
        return self._reserve.solve(problem, supply, prices)
