"""States the static problem in Pyomo, and hands it to CasADi for its derivatives.

Pyomo's own Ipopt interfaces need a compiled library or an executable that its wheel lacks. So Pyomo
writes an .nl file once and CasADi reads it. The supply enters through the constraint bounds alone, and
the tolls as a linear term, so one model serves every instant.
"""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from priceflow.costs.tape import Operations, operations
from priceflow.native.interrupts import held_interrupts
from priceflow.problem.flow import Problem
from priceflow.validation.arrays import Array, Indices

SPECIAL = ("asinh", "acosh", "atanh", "log1p", "expm1", "fabs", "sign")


@dataclass(frozen=True)
class Program:
    """min objective(x, tolls) subject to rows(x) = demand: x holds the scaled `edges`, and rows the `nodes`."""

    x: ca.SX
    tolls: ca.SX
    objective: ca.SX
    rows: ca.SX
    lower: Array
    upper: Array
    edges: Indices
    nodes: Indices


class _Terms:
    """Functions that Pyomo or CasADi's .nl reader lacks, and whose formulas in the others would cancel.

    In the model each use is a variable, with a row that holds its argument. On CasADi's side the function
    itself takes the variable's place.
    """

    def __init__(self, model: Any) -> None:
        import pyomo.core as pyo

        self._model = model
        model.term = pyo.VarList(starting_index=0)
        model.argument = pyo.ConstraintList(starting_index=0)
        model.zero = pyo.Var()  # keeps a row whose argument is constant from being dropped
        self._functions: list[str] = []

    def operation(self, name: str) -> Callable[[Any], Any]:
        def use(argument: Any) -> Any:
            self._functions.append(name)
            self._model.argument.add(argument + self._model.zero == 0)
            return self._model.term.add()

        return use

    def restore(self, objective: ca.SX, terms: ca.SX, arguments: ca.SX) -> ca.SX:
        if not self._functions:
            return objective
        values = ca.SX.zeros(terms.shape)
        for name in set(self._functions):
            uses = [k for k, function in enumerate(self._functions) if function == name]
            values[uses] = getattr(ca, name)(arguments[uses])
        while ca.depends_on(objective, terms):  # once for each level of nesting
            objective = ca.substitute(objective, terms, values)
        return objective


def read_model(model: Any) -> tuple[ca.Function, list[Any], list[Any]]:
    """The objective and the rows less their bounds, as a function of the variables; and the order of both."""
    from pyomo.repn.plugins.nl_writer import NLWriter

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "flow.nl")
        with path.open("w", newline="") as stream:
            written = NLWriter().write(model, stream, linear_presolve=False, scale_model=False)
        with held_interrupts():
            reader = ca.NlpBuilder()
            reader.import_nl(str(path))
            rows = ca.vertcat(*reader.g) - ca.DM(reader.g_lb)
            return ca.Function("nlp", [ca.vertcat(*reader.x)], [reader.f, rows]), written.variables, written.constraints


class _Order(NamedTuple):
    """Where a component's members stand after the writer has reordered them, and their own indices."""

    places: list[int]
    indices: Indices

    @staticmethod
    def of(items: list[Any], component: Any) -> "_Order":
        places = [k for k, item in enumerate(items) if item.parent_component() is component]
        return _Order(places, np.array([items[k].index() or 0 for k in places], dtype=np.intp))


def pyomo_operations(special: Callable[[str], Callable[[Any], Any]]) -> Operations:
    """CasADi's operations on Pyomo's expressions. `special` gives those of `SPECIAL` by their names."""
    import pyomo.core as pyo

    table = operations(pyo)
    table[ca.OP_SQ] = lambda x: x**2
    table[ca.OP_HYPOT] = lambda x, y: pyo.sqrt(x**2 + y**2)
    return table | {getattr(ca, f"OP_{name.upper()}"): special(name) for name in SPECIAL}


def _state(model: Any, problem: Problem, table: Operations, flow_unit: float, cost_unit: float) -> None:
    """Give the model its flows, its cost and its balances."""
    import pyomo.core as pyo

    model.flow = pyo.Var(range(len(problem.weights)))
    flows = list(model.flow.values())
    terms = []
    for group in problem.costs.groups:
        costs = group.tapes["primal"].each([flow_unit * flows[k] for k in group.edges], table)
        weights = problem.weights[group.edges].tolist()
        terms += [cost if weight == 1 else weight * cost for cost, weight in zip(costs, weights, strict=True)]
    model.cost = pyo.Objective(expr=pyo.quicksum(terms) / cost_unit)
    matrix = problem.matrix
    matrix.sort_indices()

    def balance(_: object, node: int) -> object:
        span = slice(matrix.indptr[node], matrix.indptr[node + 1])
        pairs = zip(matrix.data[span].tolist(), matrix.indices[span].tolist(), strict=True)
        return pyo.quicksum(sign * flows[k] for sign, k in pairs) == 0

    model.balance = pyo.Constraint(problem.rows.tolist(), rule=balance)


def build_program(problem: Problem, flow_unit: float, cost_unit: float) -> Program:
    """The problem in units that make flows and marginal costs of order one, whatever the user's units."""
    import pyomo.core as pyo

    model = pyo.ConcreteModel()
    special = _Terms(model)
    _state(model, problem, pyomo_operations(special.operation), flow_unit, cost_unit)
    function, variables, constraints = read_model(model)
    flows = _Order.of(variables, model.flow)
    terms = _Order.of(variables, model.term)
    balances = _Order.of(constraints, model.balance)
    arguments = _Order.of(constraints, model.argument)
    with held_interrupts():
        x = ca.SX.sym("x", len(flows.places))
        uses = ca.SX.sym("term", len(arguments.places))
        inputs = ca.SX.zeros(len(variables))
        inputs[flows.places] = x
        if terms.places:
            inputs[terms.places] = uses[terms.indices.tolist()]
        objective, rows = function(inputs)
        argument_rows = [arguments.places[k] for k in np.argsort(arguments.indices)]
        objective = special.restore(objective, uses, rows[argument_rows])
        rows = rows[balances.places]
        tolls = ca.SX.sym("toll", 0 if problem.tolls is None else len(flows.places))
        if tolls.numel():
            objective += ca.dot(tolls, x)
    lower = problem.lower[flows.indices] / flow_unit
    upper = problem.upper[flows.indices] / flow_unit
    return Program(x, tolls, objective, rows, lower, upper, flows.indices, balances.indices)
