"""One problem after another by CasADi's Ipopt: built once, and started from the last answer."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from priceflow.native.buffers import BufferedFunction
from priceflow.native.interrupts import held_interrupts
from priceflow.problem.flow import Answer, Problem, Shift
from priceflow.solvers.backends import Iterate
from priceflow.solvers.ipopt import COLD, TUNED, WARM
from priceflow.solvers.method import PriceRange
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError

OPTIONS: dict[str, Any] = {"tol": 1e-5, "constr_viol_tol": 1e-7, "compl_inf_tol": 1e-6, "max_iter": 500}
# From bench/studies/tune_mpc.py.
WARM_OPTIONS: dict[str, Any] = {
    "tol": 1e-4,
    "compl_inf_tol": 1e-4,
    "mu_init": 1e-5,
    "warm_start_bound_push": 1e-9,
    "warm_start_bound_frac": 1e-9,
    "warm_start_mult_bound_push": 1e-7,
    "mumps_pivot_order": 0,
    "accept_every_trial_step": "yes",
    "max_iter": 60,
}
# For a problem whose optimum has tolled variables on their bounds, so that what Ipopt keeps clear of them is paid for.
# The tolerances are far below the tolls that settle ties.
_AT_BOUNDS = {"tol": 1e-9, "compl_inf_tol": 1e-10, "constr_viol_tol": 1e-9, "accept_every_trial_step": "no"}
_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
_QUIET["inputs_check"] = False  # it would warn of more equations than free variables, which is harmless here


class _Attempt(NamedTuple):
    """The costs are divided by `easing`, which trades accuracy for an answer where prices are very high."""

    start: Iterate
    warm: bool
    easing: float


class _Choice(NamedTuple):
    """Which solver to use. It has the first `width` variables."""

    warm: bool
    at_bounds: bool
    width: int


def _program(problem: Problem, units: Units) -> dict[str, ca.SX]:
    """`Problem` on symbols, in these units. All its numbers are parameters."""
    count = len(problem.weights)
    x, weights, tolls, gains, stiffness = (ca.SX.sym(name, count) for name in ("x", "weight", "toll", "gain", "stiff"))
    cost = ca.dot(tolls, x)
    if problem.stiffness is not None:
        others = slice(problem.costs.size, count)
        cost += ca.dot(stiffness[others], x[others] ** 2) / 2
    for group in problem.costs.groups:
        members = group.edges.tolist()
        own = group.tapes["primal"].symbolic(units.flow * x[members]) / (units.flow * units.price)
        cost += ca.dot(weights[members], own)
    nodes = sparse.eye_array(problem.size, format="csc")[1:]
    leaving, arriving = (ca.DM(sparse.csc_matrix(nodes[:, ends])) for ends in problem.links)
    easing = ca.SX.sym("easing")
    balances = arriving @ (gains * x) - leaving @ (weights * x)
    return {
        "x": x,
        "p": ca.vertcat(weights, tolls, gains, stiffness, easing),
        "f": cost / easing,
        "g": ca.densify(balances),
    }


def _row_bounds(problem: Problem, demand: Array) -> tuple[Array, Array]:
    """A node that no variable can move has no balance to keep. It is an error if it needs one."""
    free = (problem.weights > 0) & (problem.lower < problem.upper)
    movable = np.zeros(problem.size, dtype=bool)
    movable[problem.links[0, free]] = True
    movable[problem.links[1, free & (problem.gains > 0)]] = True
    stuck = ~movable[1:]
    return np.where(stuck, demand - 1e-7, demand), np.where(stuck, demand + 1e-7, demand)


class WarmIpopt:
    """Ipopt as a solver that starts from its last answer.

    It serves problems with the links and the costs of `problem`.
    """

    dear = 3e3

    def __init__(self, problem: Problem, units: Units) -> None:
        self._units = units
        self._problem = problem
        self._programs: dict[int, dict[str, ca.SX]] = {}
        self._usual_width: int | None = None
        self._solvers: dict[_Choice, BufferedFunction] = {}
        self._last: _Attempt | None = None

    def _solver(self, choice: _Choice) -> BufferedFunction:
        if choice not in self._solvers:
            options = WARM | TUNED | OPTIONS | WARM_OPTIONS if choice.warm else COLD | OPTIONS
            if choice.at_bounds:
                options |= _AT_BOUNDS
            with held_interrupts():
                if choice.width not in self._programs:
                    kept = np.arange(len(self._problem.weights)) < choice.width
                    self._programs[choice.width] = _program(self._problem.keeping(kept), self._units)
                solver = ca.nlpsol("window", "ipopt", self._programs[choice.width], _QUIET | {"ipopt": options})
                self._solvers[choice] = BufferedFunction(solver)
        return self._solvers[choice]

    def _width(self, problem: Problem) -> int:
        """The last variables are mostly held at zero, and Ipopt is faster if it never hears of them."""
        needed = max(len(np.trim_zeros((problem.lower != 0) | (problem.upper != 0), "b")), problem.costs.size)
        self._usual_width = self._usual_width or needed
        return self._usual_width if needed <= self._usual_width else len(problem.weights)

    def shift(self, shift: Shift) -> None:
        if self._last is not None:
            last = self._last.start
            rows = last.rows[shift.nodes[1:] - 1]
            start = Iterate(last.x[shift.variables], rows, last.bounds[shift.variables])
            self._last = self._last._replace(start=start)

    def _run(self, attempt: _Attempt, choice: _Choice, problem: Problem, supply: Array, resting: Array) -> Iterate:
        """A variable that takes no part is fixed where it is `resting`."""
        units, weights, start = self._units, problem.weights, attempt.start
        stiffness = 0.0 if problem.stiffness is None else problem.stiffness * units.flow
        numbers = weights, weights * problem.all_tolls / units.price, weights * problem.gains
        used = slice(choice.width)
        columns = [values[used] for values in (*numbers, weights * stiffness / units.price)]
        parameters = np.concatenate([*columns, [attempt.easing]])
        lower, upper = (np.where(weights > 0, bound / units.flow, resting) for bound in (problem.lower, problem.upper))
        rows = _row_bounds(problem, -supply[1:] / units.flow)
        solver = self._solver(choice)
        x, bounds = np.zeros((2, len(weights)))
        with held_interrupts():
            given = start.x[used], parameters, lower[used], upper[used], *rows, start.bounds[used], start.rows
            x[used], _, _, bounds[used], prices, _ = solver(*given)
        stats = solver.stats()
        status = stats["return_status"]
        # Under steep penalties, rounding can end the search at what is the optimum.
        succeeded = stats["success"] or status == "Search_Direction_Becomes_Too_Small"
        return Iterate(x, prices.copy(), bounds, status, stats["iter_count"], succeeded)

    def solve(self, problem: Problem, supply: Array, prices: PriceRange) -> Answer:
        """It starts from the last answer, and then afresh."""
        units = self._units
        tolled = (problem.weights > 0) & (problem.lower < problem.upper) & (problem.all_tolls != 0)
        tolled[: problem.costs.size] &= problem.costs.hard
        choice = _Choice(warm=True, at_bounds=bool(tolled.any()), width=self._width(problem))
        resting = problem.start(units.flow) / units.flow
        cold = Iterate(resting, rows=np.zeros(problem.size - 1), bounds=np.zeros(len(resting)))
        easings = (1.0, 1e3, 1e6) if prices.ceiling == np.inf else (1.0,)
        attempts = [_Attempt(cold, False, easing) for easing in easings]
        if self._last is None:
            self._solver(choice)  # building it belongs to the set-up
        elif self._last.easing <= prices.expected:
            attempts.insert(0, self._last)
        iterations = 0
        for attempt in attempts:
            found = self._run(attempt, choice._replace(warm=attempt.warm), problem, supply, resting)
            iterations += found.iterations
            if found.succeeded:
                self._last = _Attempt(found, True, attempt.easing)
                x = np.where(problem.weights > 0, np.clip(found.x * units.flow, problem.lower, problem.upper), 0.0)
                return Answer(x, np.append(0.0, -found.rows * attempt.easing * units.price), iterations)
        raise RunError(f"Ipopt found no plan for the window: {found.status}")
