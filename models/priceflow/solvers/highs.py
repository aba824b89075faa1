"""Linear problems, by HiGHS."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from priceflow.native.interrupts import held_interrupts
from priceflow.validation.arrays import Array
from priceflow.validation.errors import InfeasibleError, RunError

# In the problem's own units.
OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "infinite_cost": 1e200,
}
_SMALL: dict[str, Any] = {"presolve": "off", "simplex_scale_strategy": 0, "simplex_dual_edge_weight_strategy": 0}
# A solve that fails is tried afresh with each of these in turn. The second copes with numbers of very different sizes.
_REMEDIES: tuple[dict[str, Any], ...] = (
    {"presolve": "off"},
    {"simplex_scale_strategy": 2, "primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7},
)
_ANY_THREADS = 0
# With fewer variables, a solve ends before anybody would press Ctrl-C, and sorting out what has changed does not pay.
_LARGE = 5000


class Numbers(NamedTuple):
    """min costs·x subject to A·x = demand, within the bounds."""

    costs: Array
    lower: Array
    upper: Array
    demand: Array


class UnboundedError(RunError):
    """The cost may fall for ever."""


def use_threads(count: int) -> None:
    """HiGHS keeps the number of threads of a process's first solve. So only a process of our own may call this."""
    import highspy

    highspy.Highs.resetGlobalScheduler(True)
    OPTIONS["threads"] = count


class Programme:
    """A linear programme that keeps its basis while its numbers change. A `small` one is not worth presolving."""

    def __init__(self, matrix: Any, numbers: Numbers, *, small: bool = False) -> None:
        import highspy

        self._error = highspy.HighsStatus.kError
        self._optimal = highspy.HighsModelStatus.kOptimal
        self._infeasible = highspy.HighsModelStatus.kInfeasible
        self._unbounded = highspy.HighsModelStatus.kUnbounded, highspy.HighsModelStatus.kUnboundedOrInfeasible
        self.highs: Any = highspy.Highs()
        self._is_small = small
        self._options: dict[str, Any] = OPTIONS | (_SMALL if small else {"presolve": "choose"})
        self._set_options(self._options)
        matrix = sparse.csc_array(matrix)
        costs, lower, upper, demand = numbers
        nothing = np.zeros(0, dtype=np.int32)
        self._check(self.highs.addRows(len(demand), demand, demand, 0, nothing, nothing, np.zeros(0)))
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        self._check(self.highs.addCols(len(costs), costs, lower, upper, *entries))
        self._columns = np.arange(len(costs), dtype=np.int32)
        self._rows = np.arange(len(demand), dtype=np.int32)
        self._numbers = numbers

    def __reduce__(self) -> tuple[Any, ...]:
        """HiGHS cannot be copied, so a copy is made from its model, and starts cold."""
        model = self.highs.getLp()
        entries = model.a_matrix_
        layout = sparse.csc_array if entries.format_.name == "kColwise" else sparse.csr_array
        shape = model.num_row_, model.num_col_
        matrix = sparse.csr_array(layout((entries.value_, entries.index_, entries.start_), shape=shape))
        count = len(self._rows)
        added = list(zip(matrix[count:].toarray(), model.row_lower_[count:], strict=True))
        return _copied, (matrix[:count], self._numbers, self._is_small, added)

    def _check(self, status: Any) -> None:
        if status == self._error:
            raise RunError("HiGHS refuses the problem, since some supply or bound is over 1e20 times a typical flow")

    def _set_options(self, options: Mapping[str, Any]) -> None:
        for option, value in options.items():
            if self.highs.setOptionValue(option, value) == self._error:
                raise RunError(f"this version of HiGHS refuses the option {option} = {value!r}")

    def _differing(self, new: Sequence[Array], old: Sequence[Array], places: np.ndarray) -> tuple[Any, ...]:
        """The arguments of HiGHS for a change. Of a large programme, they have only the places that differ."""
        if len(self._columns) < _LARGE:
            return len(places), places, *new
        chosen = np.flatnonzero(np.any([own != other for own, other in zip(new, old, strict=True)], axis=0))
        return len(chosen), places[chosen], *(values[chosen] for values in new)

    def change(self, numbers: Numbers) -> None:
        """HiGHS hears only of what differs. The arrays must not be changed afterwards."""
        highs, old = self.highs, self._numbers
        costs, lower, upper, demand = numbers
        statuses = []
        if costs.tobytes() != old.costs.tobytes():
            statuses.append(highs.changeColsCost(*self._differing([costs], [old.costs], self._columns)))
        if lower.tobytes() != old.lower.tobytes() or upper.tobytes() != old.upper.tobytes():
            statuses.append(highs.changeColsBounds(*self._differing([lower, upper], old[1:3], self._columns)))
        if demand.tobytes() != old.demand.tobytes():
            statuses.append(highs.changeRowsBounds(*self._differing([demand] * 2, [old.demand] * 2, self._rows)))
        self._numbers = numbers
        if self._error in statuses:
            self._numbers = Numbers(*(np.full(len(values), np.nan) for values in numbers))
            self._check(self._error)

    def add_columns(self, matrix: Any) -> None:
        """They are held at zero until the next `change`."""
        matrix = sparse.csc_array(matrix)
        nothing = np.zeros(matrix.shape[1])
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        self._check(self.highs.addCols(len(nothing), nothing, nothing, nothing, *entries))
        costs, lower, upper = (np.append(values, nothing) for values in self._numbers[:3])
        self._numbers = Numbers(costs, lower, upper, self._numbers.demand)
        self._columns = np.arange(len(self._numbers.costs), dtype=np.int32)

    def add_row(self, coefficients: Array, least: float) -> None:
        """Require that coefficients·x is at least this. `change` leaves such a row alone."""
        used = np.flatnonzero(coefficients).astype(np.int32)
        self._check(self.highs.addRow(least, np.inf, len(used), used, coefficients[used]))

    def drop_added_rows(self, mask: np.ndarray) -> None:
        """The mask is over the rows of `add_row`."""
        rows = (len(self._rows) + np.flatnonzero(mask)).astype(np.int32)
        self._check(self.highs.deleteRows(len(rows), rows))

    def iterations(self) -> int:
        """Those of the last solve."""
        return int(self.highs.getInfoValue("simplex_iteration_count")[1])

    def cost(self) -> float:
        """That of the last solve."""
        return float(self.highs.getObjectiveValue())

    def forget_basis(self) -> None:
        self.highs.clearSolver()

    def _has_run(self) -> bool:
        highs = self.highs
        if len(self._columns) < _LARGE:
            return bool(highs.run() != self._error)
        with held_interrupts() as interrupts:
            highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(bool(interrupts)))
            status = highs.run()
            highs.cbSimplexInterrupt.clear()
        return bool(status != self._error)

    def _run(self) -> Any:
        """The model's status, or None if HiGHS has reported an error.

        It refuses to run if another model in this process, such as a user's, has started another number of threads.
        """
        has_run = self._has_run()
        if not has_run and self._options.get("threads"):
            self._options["threads"] = _ANY_THREADS
            self._set_options(self._options)
            has_run = self._has_run()
        return self.highs.getModelStatus() if has_run else None

    def solve(self) -> Any:
        """HiGHS's solution. Raises InfeasibleError if there is none, and RunError if it finds no optimum."""
        highs = self.highs
        status = self._run()
        for remedy in _REMEDIES if status != self._optimal else ():
            if status in (self._optimal, self._infeasible):
                break
            usual = {option: highs.getOptionValue(option)[1] for option in remedy}
            highs.clearSolver()
            self._set_options(remedy)
            try:
                status = self._run()
            finally:
                self._set_options(usual)
        if status == self._optimal:
            return highs.getSolution()
        kind = (
            InfeasibleError if status == self._infeasible else UnboundedError if status in self._unbounded else RunError
        )
        cause = "it stopped with an error" if status is None else highs.modelStatusToString(status)
        raise kind(f"HiGHS found no optimum: {cause}")


def _copied(matrix: Any, numbers: Numbers, small: bool, added: list[tuple[Array, float]]) -> Programme:
    programme = Programme(matrix, numbers, small=small)
    for coefficients, least in added:
        programme.add_row(coefficients, least)
    return programme
