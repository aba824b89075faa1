"""No feasible problem fails its certificate, and what is certified is the optimum."""

import os
from decimal import Decimal, localcontext

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

import priceflow as pf
from priceflow.costs.tape import NUMPY
from priceflow.problem.flow import Problem
from priceflow.solvers.certificate import KKT_TOLERANCE, Candidate, kkt_residual
from priceflow.solvers.pyomo_model import build_program

PROBLEMS = int(os.environ.get("PRICEFLOW_PROBLEMS", "40"))
FAMILIES = ("quadratic", "logcos", "barrier", "kleinrock", "power")


def hard_problem(seed):
    """Feasible by construction: the supply is that of flows inside the bounds. Weights are six decades apart.

    Every fourth has `power` pipes alone. Each has six one-way lines, which the prices shut or open wide.
    """
    rng = np.random.default_rng(seed)
    size, unit = int(rng.integers(5, 41)), 10 ** rng.uniform(-2, 3)
    ends = [(int(rng.integers(i)), i) for i in range(1, size)]
    ends += [tuple(rng.choice(size, 2, replace=False)) for _ in range(size // 2 + 6)]
    kinds = [*rng.choice(FAMILIES if seed % 4 else ["power"], len(ends) - 6), *["barrier"] * 6]
    flows, costs = unit * rng.normal(size=len(ends)), []
    for k, (kind, weight) in enumerate(zip(kinds, 10 ** rng.uniform(-3, 3, len(ends)), strict=True)):
        capacity = abs(flows[k]) * (1 + 10 ** rng.uniform(-2, 1 if rng.random() < 0.8 else 7))
        flows[k] = abs(flows[k]) if kind == "barrier" else flows[k]
        costs.append(
            {
                "quadratic": pf.Quadratic(weight, unit * rng.normal() * (rng.random() < 0.3)),
                "logcos": pf.LogCos(weight, capacity),
                "barrier": pf.Barrier(weight, 0 if rng.random() < 0.8 else -capacity, capacity),
                "kleinrock": pf.Kleinrock(weight, capacity),
                "power": pf.Power(weight, rng.choice([2.852, 3])),
            }[kind]
        )
    network = pf.Network(ends, costs, nodes=range(size))
    return network, -(network.incidence @ flows), flows


@pytest.mark.parametrize("first", range(0, PROBLEMS, 20))
def test_hard_feasible_problems_are_certified(first, backend):
    for seed in range(first, first + 20):
        network, supply, feasible = hard_problem(seed)
        flows = pf.solve(network, supply).flows
        assert np.abs(network.incidence @ flows + supply).max() <= 1e-8 * np.abs([*supply, *flows]).max(), seed
        # With no use of prices: no flow on the way to another feasible one is cheaper.
        cost = network.costs.value(flows).sum()
        for share in (1e-6, 1e-3, 1):
            assert network.costs.value(flows + share * (feasible - flows)).sum() >= cost - 1e-7 * abs(cost), seed


@pytest.mark.parametrize("upper", [200, 1e6, 1e12, 1e20])
@pytest.mark.parametrize("weight", [1e-9, 0.01, 10])
@pytest.mark.parametrize("shut", [True, False])
def test_a_valve_beside_a_main_matches_a_root_in_sixty_digits(upper, weight, shut, backend):
    valve = ("town", "pump") if shut else ("pump", "town")
    network = pf.Network([("pump", "town"), valve], [pf.Quadratic(1), pf.Barrier(weight, 0, upper)])
    with localcontext(prec=60):
        low, high, w, u, sign = Decimal(0), Decimal(upper), Decimal(weight), Decimal(upper), 1 if shut else -1
        for _ in range(190):
            q = (low + high) / 2
            low, high = (low, q) if sign * (100 + sign * q) - w / q + w / (u - q) > 0 else (q, high)
    flows = pf.solve(network, [100, -100]).flows
    assert flows[1] == pytest.approx(float(q), rel=1e-7, abs=0)
    assert flows[0] == pytest.approx(float(100 + sign * q), abs=1e-6)


@pytest.mark.parametrize("weight", [1e-6, 1e-12, 1e-18])
def test_a_valve_may_open_to_within_rounding_of_its_bound(weight, backend):
    network = pf.Network([("a", "b"), ("a", "b")], [pf.Quadratic(1e3), pf.Barrier(weight, 0, 200)])
    solution = pf.solve(network, [300, -300])
    assert solution.flows == pytest.approx([100, 200], abs=1e-8) and solution.flows[1] < 200
    assert np.diff(solution.prices) == pytest.approx(1e5)


def test_wide_bounds_do_not_widen_the_certificate(backend):
    lines = [pf.Quadratic(1), pf.Quadratic(3), pf.Barrier(1e-3, 0, 1e12)]
    network = pf.Network([("a", "b"), ("a", "b"), ("b", "c")], lines)
    scenario = pf.Scenario(network, pf.Samples(network, [0, 1], [[4, 0, -4], [8, 0, -8]]), horizon=1, step=0.5)
    assert pf.ground_truth(scenario).flows == pytest.approx(np.outer([1, 1.5, 2], [3, 1, 4]), abs=1e-8)


def cost_of(primal):
    return type("Mine", (pf.Cost,), {"primal": lambda _, x: primal(x)})()


# For each operation, a term that uses it and its derivative. The small and large factors provoke cancellation.
TERMS = {
    "asinh": (lambda x: x * ca.asinh(1e9 * x), lambda x: np.arcsinh(1e9 * x) + x / np.hypot(x, 1e-9)),
    "small asinh": (lambda x: 1e24 * ca.asinh(1e-12 * x) ** 2, lambda x: 2 * x),
    "acosh": (
        lambda x: ca.acosh(ca.cosh(x / 50) + 1),
        lambda x: np.sinh(x / 50) / np.sqrt((np.cosh(x / 50) + 1) ** 2 - 1) / 50,
    ),
    "atanh": (
        lambda x: 1e24 * ca.atanh(1e-12 * ca.tanh(x / 9)) ** 2,
        lambda x: 2 * np.tanh(x / 9) / np.cosh(x / 9) ** 2 / 9,
    ),
    "log1p": (lambda x: 1e24 * ca.log1p(1e-12 * ca.sin(x / 9)) ** 2, lambda x: np.sin(2 * x / 9) / 9),
    "expm1": (lambda x: 1e24 * ca.expm1(1e-12 * ca.cos(x / 9)) ** 2, lambda x: -np.sin(2 * x / 9) / 9),
    "nested": (lambda x: 1e24 * ca.log1p(ca.expm1(ca.asinh(1e-12 * x))) ** 2, lambda x: 2 * x),
    "hypot": (lambda x: ca.hypot(x - 1, 2), lambda x: (x - 1) / np.hypot(x - 1, 2)),
    "fabs": (lambda x: ca.fabs(x - 1) ** 3, lambda x: 3 * (x - 1) * abs(x - 1)),
    "sign": (lambda x: ca.sign(x) * x**3, lambda x: 3 * x * abs(x)),
    "inverses": (
        lambda x: ca.asin(ca.sin(x / 9) / 2) + ca.acos(ca.sin(x / 9) / 2) + ca.atan(x),
        lambda x: 1 / (1 + x * x),
    ),
    "tan": (lambda x: ca.tan(ca.sin(x / 9)), lambda x: np.cos(x / 9) / np.cos(np.sin(x / 9)) ** 2 / 9),
    "exp": (lambda x: ca.exp(-x / 50) + ca.sinh(x / 50) ** 2, lambda x: (np.sinh(x / 25) - np.exp(-x / 50)) / 50),
    "log": (
        lambda x: -ca.log(ca.sqrt(9 + x * x)) + 1 / (9 + x * x),
        lambda x: -x / (9 + x * x) * (1 + 2 / (9 + x * x)),
    ),
    "pow": (lambda x: (1 + x * x) ** 0.7 + 1.01**x, lambda x: 1.4 * x * (1 + x * x) ** -0.3 + np.log(1.01) * 1.01**x),
}


@pytest.mark.parametrize("name", TERMS)
def test_every_operation_survives_pyomo(name, monkeypatch):
    monkeypatch.setattr("priceflow.costs.legendre._sampled_faults", lambda group: iter(()))
    term, slope = TERMS[name]
    network = pf.Network([("a", "b"), ("a", "b")], [cost_of(lambda x: x**2 + term(x)), pf.Quadratic(1)])
    program = build_program(Problem.of(network), 1.0, 1.0)
    gradient = ca.Function("gradient", [program.x], [ca.gradient(program.objective, program.x)])
    for flow in (-100, -0.3, 0, 1e-7, 100):
        found = gradient([flow, flow]).full().ravel()[np.argsort(program.edges)][0]
        assert found == pytest.approx(2 * flow + slope(flow), rel=1e-10, abs=1e-14)
    best = brentq(lambda x: 2 * x + slope(x) + (x + 100), -200, 200, xtol=1e-13)
    assert pf.solve(network, [-100, 100]).flows[0] == pytest.approx(best, abs=1e-7)


def test_the_terms_above_use_every_function_that_a_cost_may():
    x = ca.SX.sym("x")
    function = ca.Function("f", [x], [term(x) for term, _ in TERMS.values()])
    used = {function.instruction_id(k) for k in range(function.n_instructions())}
    assert set(NUMPY) - used <= {ca.OP_TWICE, ca.OP_NEG, ca.OP_INV, ca.OP_CONSTPOW}  # as CasADi's version has it


@pytest.mark.parametrize("toll", [1, 1e9])
@pytest.mark.parametrize("stray", [5e-7, 1e-9])
def test_a_reversed_split_is_rejected_behind_any_toll(toll, stray):
    network = pf.Network([("a", "b"), ("b", "c"), ("b", "c")], pf.Barrier(1e-6, 0, 200), tolls=[toll, 1, 2])

    def residual(flows, follows):
        slopes = network.costs.gradient(np.array(flows))
        prices = np.array([0, slopes[0], slopes[0]]), np.array([0, 0, slopes[follows]])
        return kkt_residual(Problem.of(network), np.array([100.0, 0, -100]), Candidate(np.array(flows), *prices))

    assert residual([100, 100 - 1e-6, 1e-6], follows=1) <= KKT_TOLERANCE
    assert residual([100, stray, 100 - stray], follows=2) > KKT_TOLERANCE


def test_a_wrong_price_across_a_level_is_rejected_behind_a_dear_edge():
    """Node 2 keeps a level for node 3, whose own line is dearer by 1. That line should carry less."""
    costs = pf.Network([(0, 1), (1, 2), (1, 3)], pf.Quadratic(1)).costs
    links, tolls = np.array([[0, 1, 1, 2], [1, 2, 3, 3]]), np.array([1e9, 0, 1, 0])
    problem = Problem(4, links, costs, np.ones(4), np.append(costs.lower, 0), np.append(costs.upper, 9), tolls, True)

    def residual(early):
        flows = np.array([4, early, 4 - early, early])
        candidate = Candidate(flows, np.array([0, 1, 1, 1]) * (1e9 + 4), np.array([0, 0, early, 5 - early]))
        return kkt_residual(problem, np.array([4.0, 0, 0, -4]), candidate)

    assert residual(2.5) <= KKT_TOLERANCE < residual(2.0)
