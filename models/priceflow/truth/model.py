"""States the static problem in Pyomo, and hands it to CasADi for its derivatives.

Pyomo's own Ipopt interfaces need a compiled library or an executable that its wheel lacks. So Pyomo
writes an .nl file once and CasADi reads it. The supply enters through the constraint bounds alone.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np

from priceflow.arrays import Array, Indices
from priceflow.costs.tape import Operations, operations
from priceflow.network.graph import Network


@dataclass(frozen=True)
class Program:
    """min objective(x) subject to rows(x) = demand, with x the scaled flows of `edges`, a row for each of `nodes`."""

    x: ca.SX
    objective: ca.SX
    rows: ca.SX
    lower: Array
    upper: Array
    edges: Indices
    nodes: Indices


def build_program(network: Network, flow_unit: float, cost_unit: float) -> Program:
    """The problem in units that make flows and marginal costs of order one, whatever the user's units."""
    import pyomo.core as pyo
    from pyomo.repn.plugins.nl_writer import NLWriter

    table: Operations = operations(pyo) | {
        ca.OP_SQ: lambda x: x**2,
        ca.OP_LOG1P: lambda x: pyo.log(1 + x),
        ca.OP_EXPM1: lambda x: pyo.exp(x) - 1,
        ca.OP_HYPOT: lambda x, y: pyo.sqrt(x**2 + y**2),
        ca.OP_FABS: abs,
        # CasADi's .nl reader has no inverse hyperbolic functions.
        ca.OP_ASINH: lambda x: pyo.log(x + pyo.sqrt(x**2 + 1)),
        ca.OP_ACOSH: lambda x: pyo.log(x + pyo.sqrt(x**2 - 1)),
        ca.OP_ATANH: lambda x: pyo.log((1 + x) / (1 - x)) / 2,
    }
    model = pyo.ConcreteModel()
    model.flow = pyo.Var(range(len(network.edges)))
    flows = list(model.flow.values())
    terms = []
    for group in network.costs.groups:
        terms += group.tapes["primal"].each([flow_unit * flows[k] for k in group.edges], table)
    model.cost = pyo.Objective(expr=pyo.quicksum(terms) / cost_unit)
    incidence = network.incidence

    def balance(_: object, node: int) -> object:
        span = slice(incidence.indptr[node], incidence.indptr[node + 1])
        pairs = zip(incidence.data[span].tolist(), incidence.indices[span].tolist(), strict=True)
        return pyo.quicksum(sign * flows[k] for sign, k in pairs) == 0

    # The rows sum to zero, so node 0's is redundant.
    model.balance = pyo.Constraint(range(1, len(network.nodes)), rule=balance)
    reader = ca.NlpBuilder()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "flow.nl")
        with path.open("w", newline="") as stream:
            written = NLWriter().write(model, stream, linear_presolve=False, scale_model=False)
        reader.import_nl(str(path))
    # The writer reorders variables and rows.
    edges = np.array([variable.index() for variable in written.variables])
    nodes = np.array([row.index() for row in written.constraints])
    x = ca.SX.sym("x", len(edges))
    objective, rows = ca.Function("nlp", [ca.vertcat(*reader.x)], [reader.f, ca.vertcat(*reader.g)])(x)
    costs = network.costs
    return Program(x, objective, rows, costs.lower[edges] / flow_unit, costs.upper[edges] / flow_unit, edges, nodes)
