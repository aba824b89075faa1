"""A problem whose costs are all linear, by HiGHS."""

from typing import Any

import numpy as np

from priceflow.problem.flow import Answer, Problem, Shift
from priceflow.solvers.units import Units
from priceflow.validation.arrays import Array
from priceflow.validation.errors import RunError

# In the problem's own units.
OPTIONS = {"output_flag": False, "primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class HighsSolver:
    """One problem after another on the same links. Each starts from the last one's basis.

    HiGHS is given the amounts weight·x, so that the matrix does not depend on the weights.
    """

    def __init__(self, units: Units) -> None:
        import highspy

        self._units = units
        self._highs: Any = highspy.Highs()
        for option, value in OPTIONS.items():
            self._highs.setOptionValue(option, value)
        self._gains: Array | float | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """HiGHS cannot be copied, so a copy starts cold."""
        return HighsSolver, (self._units,)

    def shift(self, shift: Shift) -> None:
        """Shifting the basis by a step does not help."""

    def _load(self, problem: Problem, tolls: Array, lower: Array, upper: Array, demand: Array) -> None:
        matrix = problem.incidence[1:].tocsc()
        nothing = np.zeros(0, dtype=np.int32)
        self._highs.clearModel()
        self._highs.addRows(len(demand), demand, demand, 0, nothing, nothing, np.zeros(0))
        self._highs.addCols(
            len(tolls), tolls, lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )
        self._gains = problem.gains

    def _change(self, tolls: Array, lower: Array, upper: Array, demand: Array) -> None:
        columns = np.arange(len(tolls), dtype=np.int32)
        self._highs.changeColsCost(len(tolls), columns, tolls)
        self._highs.changeColsBounds(len(tolls), columns, lower, upper)
        self._highs.changeRowsBounds(len(demand), np.arange(len(demand), dtype=np.int32), demand, demand)

    def _run(self) -> bool:
        import highspy

        self._highs.run()
        return self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal

    def solve(self, problem: Problem, supply: Array, prices: Any = None) -> Answer:
        """A variable of weight zero comes back as zero. The simplex method needs no hint of the `prices`."""
        units, highs = self._units, self._highs
        live = problem.weights > 0
        scales = np.where(live, problem.weights, 1.0) / units.flow
        lower, upper = (np.where(live, bound, 0.0) for bound in (problem.lower, problem.upper))
        data = problem.all_tolls / units.price, scales * lower, scales * upper, -supply[1:] / units.flow
        if self._gains is not None and np.array_equal(self._gains, problem.gains):
            self._change(*data)
        else:
            self._load(problem, *data)
        if not self._run():
            highs.clearSolver()
            highs.setOptionValue("presolve", "off")
            if not self._run():
                raise RunError(f"HiGHS found no optimum: {highs.modelStatusToString(highs.getModelStatus())}")
        solution = highs.getSolution()
        x = np.clip(np.array(solution.col_value) / scales, lower, upper)
        node_prices = np.append(0.0, solution.row_dual) * units.price
        return Answer(x, node_prices, highs.getInfoValue("simplex_iteration_count")[1])
