"""Linear problems, by HiGHS."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from priceflow.native.interrupts import held_interrupts
from priceflow.problem.flow import Answer, Problem, Shift
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InfeasibleError, RunError

# In the problem's own units.
OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "infinite_cost": 1e200,
}
_SMALL = {"presolve": "off", "simplex_scale_strategy": 0, "simplex_dual_edge_weight_strategy": 0}
# With fewer variables, a solve ends before anybody would press Ctrl-C.
_INTERRUPTIBLE = 5000


class Numbers(NamedTuple):
    """min costs·x subject to A·x = demand, within the bounds."""

    costs: Array
    lower: Array
    upper: Array
    demand: Array


def use_threads(count: int) -> None:
    """HiGHS keeps the number of threads of a process's first solve. So only a process of our own may call this."""
    import highspy

    highspy.Highs.resetGlobalScheduler(True)
    OPTIONS["threads"] = count


class Programme:
    """A linear programme that keeps its basis while its numbers change. A `small` one is not worth presolving."""

    def __init__(self, matrix: Any, numbers: Numbers, *, small: bool = False) -> None:
        import highspy

        self._highspy = highspy
        self.highs: Any = highspy.Highs()
        self._options: dict[str, Any] = OPTIONS | (_SMALL if small else {"presolve": "choose"})
        for option, value in self._options.items():
            self.highs.setOptionValue(option, value)
        matrix = sparse.csc_array(matrix)
        costs, lower, upper, demand = numbers
        nothing = np.zeros(0, dtype=np.int32)
        self._check(self.highs.addRows(len(demand), demand, demand, 0, nothing, nothing, np.zeros(0)))
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        self._check(self.highs.addCols(len(costs), costs, lower, upper, *entries))
        self._columns = np.arange(len(costs), dtype=np.int32)
        self._rows = np.arange(len(demand), dtype=np.int32)
        self._held = [values.tobytes() for values in numbers]

    def _check(self, status: Any) -> None:
        if status == self._highspy.HighsStatus.kError:
            raise RunError("HiGHS refuses the problem, since some supply or bound is over 1e20 times a typical flow")

    def change(self, numbers: Numbers) -> None:
        """HiGHS hears only of the arrays that differ."""
        costs, lower, upper, demand = numbers
        held, self._held = self._held, [b""] * 4
        new = [values.tobytes() for values in numbers]
        if new[0] != held[0]:
            self._check(self.highs.changeColsCost(len(costs), self._columns, costs))
        if new[1:3] != held[1:3]:
            self._check(self.highs.changeColsBounds(len(costs), self._columns, lower, upper))
        if new[3] != held[3]:
            self._check(self.highs.changeRowsBounds(len(demand), self._rows, demand, demand))
        self._held = new

    def add_row(self, coefficients: Array, least: float) -> None:
        """Require that coefficients·x is at least this. `change` leaves such a row alone."""
        used = np.flatnonzero(coefficients).astype(np.int32)
        self._check(self.highs.addRow(least, np.inf, len(used), used, coefficients[used]))

    def drop_added_rows(self, mask: np.ndarray) -> None:
        """The mask is over the rows of `add_row`."""
        rows = (len(self._rows) + np.flatnonzero(mask)).astype(np.int32)
        self._check(self.highs.deleteRows(len(rows), rows))

    def forget_basis(self) -> None:
        self.highs.clearSolver()

    def _run(self) -> Any:
        highs = self.highs
        if len(self._columns) < _INTERRUPTIBLE:
            highs.run()
            return highs.getModelStatus()
        with held_interrupts() as interrupts:
            highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(bool(interrupts)))
            highs.run()
            highs.cbSimplexInterrupt.clear()
        return highs.getModelStatus()

    def solve(self) -> Any:
        """HiGHS's solution. Raises InfeasibleError if there is none, and RunError if it finds no optimum."""
        highs, statuses = self.highs, self._highspy.HighsModelStatus
        status = self._run()
        if status not in (statuses.kOptimal, statuses.kInfeasible):
            highs.clearSolver()
            highs.setOptionValue("presolve", "off")
            try:
                status = self._run()
            finally:
                highs.setOptionValue("presolve", self._options["presolve"])
        if status != statuses.kOptimal:
            kind = InfeasibleError if status == statuses.kInfeasible else RunError
            raise kind(f"HiGHS found no optimum: {highs.modelStatusToString(status)}")
        return highs.getSolution()


class HighsSolver:
    """One problem after another on the same links. Each starts from the last one's basis.

    HiGHS is given the amounts weight·x, so that the matrix does not depend on the weights.
    """

    dear = 1e5

    def __init__(self, units: Units) -> None:
        self._units = units
        self._programme: Programme | None = None
        self._gains: Array | float = 1.0

    def __reduce__(self) -> tuple[Any, ...]:
        """HiGHS cannot be copied, so a copy starts cold."""
        return HighsSolver, (self._units,)

    def shift(self, shift: Shift) -> None:
        """Shifting the basis by a step does not help."""

    def _posed(self, problem: Problem, numbers: Numbers) -> Programme:
        old = self._programme
        if old is not None and np.array_equal(self._gains, problem.gains):
            old.change(numbers)
            return old
        self._programme = Programme(problem.incidence[1:], numbers)
        self._gains = problem.gains
        if old is not None and (basis := old.highs.getBasis()).valid:
            self._programme.highs.setBasis(basis)
        return self._programme

    def solve(self, problem: Problem, supply: Array, prices: Any = None) -> Answer:
        """A variable of weight zero comes back as zero. The simplex method needs no hint of the `prices`."""
        units = self._units
        live = problem.weights > 0
        scales = np.where(live, problem.weights, 1.0) / units.flow
        lower, upper = (np.where(live, bound, 0.0) for bound in (problem.lower, problem.upper))
        numbers = Numbers(problem.all_tolls / units.price, scales * lower, scales * upper, -supply[1:] / units.flow)
        programme = self._posed(problem, numbers)
        solution = programme.solve()
        x = np.clip(np.array(solution.col_value) / scales, lower, upper)
        node_prices = np.append(0.0, solution.row_dual) * units.price
        return Answer(x, node_prices, programme.highs.getInfoValue("simplex_iteration_count")[1])
