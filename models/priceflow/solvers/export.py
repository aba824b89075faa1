"""The plan's problem as a Pyomo model with named variables, for a user to extend."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pyomo.core as pyo

from priceflow.problem.expansion import Expansion, state
from priceflow.problem.flow import Problem
from priceflow.problem.horizon import Horizon
from priceflow.solvers.feasibility import Forced, any_operation
from priceflow.solvers.pyomo_model import pyomo_operations
from priceflow.validation.arrays import Array

_SPECIAL: dict[str, Callable[[Any], Any]] = {
    "asinh": pyo.asinh,
    "acosh": pyo.acosh,
    "atanh": pyo.atanh,
    "log1p": lambda x: pyo.log(1 + x),
    "expm1": lambda x: pyo.exp(x) - 1,
    "fabs": abs,
    "sign": lambda x: pyo.Expr_if(x >= 0, 1.0, -1.0),
}


def _declare(model: Any, name: str, names: list[str], steps: range) -> list[Any]:
    """Adds the variable `name[name, step]`, and returns its members in the horizon problem's order."""
    variable = pyo.Var(names, steps)
    model.add_component(name, variable)
    return [variable[member, k] for k, member in product(steps, names)]


def _split_levels(model: Any, variables: list[Any], expansion: Expansion) -> list[Any]:
    """The part of a split level that is `held` takes its place among the `variables`. Returns the other parts."""
    if not len(expansion.split):
        return []
    places = {variables[k].index(): k for k in expansion.split.tolist()}
    model.held = pyo.Var(list(places))
    model.below_zero = pyo.Var(list(places))
    model.parts = pyo.Constraint(
        list(places), rule=lambda _, *key: model.level[key] == model.held[key] + model.below_zero[key]
    )
    for key, k in places.items():
        variables[k] = model.held[key]
    return [model.below_zero[key] for key in places]


def _variables(model: Any, horizon: Horizon, expansion: Expansion) -> list[Any]:
    nodes, steps = horizon.network.nodes, expansion.steps
    stores = [nodes[i] for i in expansion.stores]
    variables = _declare(model, "flow", list(horizon.network.edges), range(steps))
    variables += _declare(model, "level", stores, range(1, steps + 1))
    variables += _split_levels(model, variables, expansion)
    if horizon.penalties:
        for name, at_end in (("shortage", "below_target"), ("spill", "above_target")):
            variables += _declare(model, name, [nodes[i] for i in expansion.own], range(steps))
            model.add_component(at_end, pyo.Var(stores))
            variables += [model.component(at_end)[store] for store in stores]
    return variables


def _fixed_values(horizon: Horizon, expansion: Expansion, problem: Problem, supply: Array) -> Array:
    """NaN for the variables that are free. Where no limit gives way, a line that is forced onto its bound is fixed."""
    values = np.where(problem.weights > 0, np.nan, 0.0)
    if not horizon.penalties and (operation := any_operation(horizon)):
        forced = Forced.of(problem, supply, expansion.variables(operation))
        values = np.select([forced.low, forced.high], [problem.lower, problem.upper], values)
    return values


def _cost(problem: Problem, variables: list[Any], amounts: Array, fixed: np.ndarray) -> Any:
    """A unit of each variable moves its entry of `amounts`."""
    tolls = problem.all_tolls.copy()
    curved = problem.curved & ~fixed
    tolls[: problem.costs.size] += problem.costs.linear * fixed[: problem.costs.size]
    terms = [toll * variable for toll, variable in zip((amounts * tolls).tolist(), variables, strict=True) if toll]
    operations = pyomo_operations(_SPECIAL.__getitem__)
    for group in problem.costs.groups:
        paying = group.select(curved[group.edges], group.edges[curved[group.edges]])
        if len(paying.edges):
            costs = paying.tapes["primal"].each([variables[k] for k in paying.edges], operations)
            terms += [amount * cost for amount, cost in zip(amounts[paying.edges].tolist(), costs, strict=True)]
    return pyo.quicksum(terms)


def _balances(model: Any, horizon: Horizon, expansion: Expansion, rows: Callable[[int], Any]) -> None:
    nodes = horizon.network.nodes
    own = {nodes[i]: i for i in np.flatnonzero(~horizon.kinds.reservoirs)}
    steps = range(expansion.steps)
    model.balance = pyo.Constraint(list(own), steps, rule=lambda _, node, k: rows(expansion.copies[k, own[node]]))
    if horizon.penalties:
        finals = {nodes[i]: final for i, final in zip(expansion.stores, expansion.finals.tolist(), strict=True)}
        model.end = pyo.Constraint(list(finals), rule=lambda _, store: rows(finals[store]))


def to_pyomo(horizon: Horizon, name: str, flow: float) -> Any:
    """`Scenario.to_pyomo` documents the model. Its variables start at flows of up to this size."""
    expansion, problem, supply = state(horizon)
    model = pyo.ConcreteModel(name)
    variables = _variables(model, horizon, expansion)
    # The horizon problem divides amounts by a unit of time. The model has the amounts themselves.
    scales = np.where(np.arange(len(variables)) < expansion.flows.stop, 1.0, expansion.unit)
    values = _fixed_values(horizon, expansion, problem, supply)
    fixed = ~np.isnan(values)
    starts = np.where(fixed, values, problem.start(flow))
    table = (scales * np.array([problem.lower, problem.upper, starts])).T.tolist()
    for variable, (lower, upper, start), is_fixed in zip(variables, table, fixed.tolist(), strict=True):
        if is_fixed:
            variable.fix(start)
        else:
            variable.bounds = (lower, upper)
            variable.value = start
    amounts = problem.weights * expansion.unit / scales
    starting_worth = float(horizon.kinds.price @ horizon.start)
    model.cost = pyo.Objective(expr=_cost(problem, variables, amounts, fixed) + starting_worth)
    matrix = problem.incidence

    def row(node: int) -> Any:
        span = slice(matrix.indptr[node], matrix.indptr[node + 1])
        columns = matrix.indices[span]
        if fixed[columns].all():
            return pyo.Constraint.Skip
        terms = zip((matrix.data[span] * amounts[columns]).tolist(), columns.tolist(), strict=True)
        return pyo.quicksum(share * variables[k] for share, k in terms) == float(-supply[node] * expansion.unit)

    _balances(model, horizon, expansion, row)
    return model
