"""States the static problem in Pyomo, and hands it to CasADi for its derivatives.

Pyomo's own Ipopt interfaces need a compiled library or an executable that its wheel lacks. So Pyomo
writes an .nl file once and CasADi reads it. The supply enters through the constraint bounds alone, and
the tolls as a linear term, so one model serves every instant.
"""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from priceflow.costs.tape import Operations, operations
from priceflow.native.interrupts import held_interrupts
from priceflow.truth.problem import Problem
from priceflow.validation.arrays import Array, Indices

_SPECIAL = ("asinh", "acosh", "atanh", "log1p", "expm1", "fabs", "sign")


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
        model.term, model.argument = pyo.VarList(starting_index=0), pyo.ConstraintList(starting_index=0)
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


def _positions(items: list[Any], component: Any) -> tuple[list[int], Indices]:
    """Where a component's members stand after the writer has reordered them, and their own indices."""
    found = [(k, item.index()) for k, item in enumerate(items) if item.parent_component() is component]
    return [k for k, _ in found], np.array([index or 0 for _, index in found], dtype=np.intp)


def build_program(problem: Problem, flow_unit: float, cost_unit: float) -> Program:
    """The problem in units that make flows and marginal costs of order one, whatever the user's units."""
    import pyomo.core as pyo

    model = pyo.ConcreteModel()
    special = _Terms(model)
    table: Operations = operations(pyo) | {
        ca.OP_SQ: lambda x: x**2,
        ca.OP_HYPOT: lambda x, y: pyo.sqrt(x**2 + y**2),
        **{getattr(ca, f"OP_{name.upper()}"): special.operation(name) for name in _SPECIAL},
    }
    model.flow = pyo.Var(range(len(problem.weights)))
    flows = list(model.flow.values())
    terms = []
    for group in problem.costs.groups:
        costs = group.tapes["primal"].each([flow_unit * flows[k] for k in group.edges], table)
        weights = problem.weights[group.edges].tolist()
        terms += [cost if weight == 1 else weight * cost for cost, weight in zip(costs, weights, strict=True)]
    model.cost = pyo.Objective(expr=pyo.quicksum(terms) / cost_unit)
    incidence = sparse.csr_array(problem.incidence @ sparse.diags_array(problem.weights))
    incidence.sort_indices()

    def balance(_: object, node: int) -> object:
        span = slice(incidence.indptr[node], incidence.indptr[node + 1])
        pairs = zip(incidence.data[span].tolist(), incidence.indices[span].tolist(), strict=True)
        return pyo.quicksum(sign * flows[k] for sign, k in pairs) == 0

    model.balance = pyo.Constraint(problem.rows.tolist(), rule=balance)
    function, variables, constraints = read_model(model)
    (at_flows, edges), (at_terms, used) = (_positions(variables, part) for part in (model.flow, model.term))
    (at_rows, nodes), (at_arguments, order) = (
        _positions(constraints, part) for part in (model.balance, model.argument)
    )
    with held_interrupts():
        x, uses, inputs = ca.SX.sym("x", len(edges)), ca.SX.sym("term", len(order)), ca.SX.zeros(len(variables))
        inputs[at_flows] = x
        if at_terms:
            inputs[at_terms] = uses[used.tolist()]
        objective, rows = function(inputs)
        objective = special.restore(objective, uses, rows[np.array(at_arguments, int)[np.argsort(order)].tolist()])
        rows = rows[at_rows]
        tolls = ca.SX.sym("toll", 0 if problem.costs.tolls is None else len(edges))
        objective += ca.dot(tolls, x) if tolls.numel() else 0
    bounds = problem.lower[edges] / flow_unit, problem.upper[edges] / flow_unit
    return Program(x, tolls, objective, rows, *bounds, edges, nodes)
