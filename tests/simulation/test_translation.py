"""The native program of a CasADi function against CasADi's own evaluation, and the integrators against SciPy's."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import priceflow as pf
from priceflow.native.calls import Call
from priceflow.simulation.continuous.assembler import ELEMENTWISE
from priceflow.simulation.continuous.translation import translate

X = ca.MX.sym("x", 12)
Y = ca.MX.sym("y", 12)
MATRIX = ca.reshape(X, 3, 4)


def assigned(target, where, values):
    target = ca.MX(target)
    target[where] = values
    return target


SPARSE = assigned(ca.MX(12, 1), [2, 7], ca.fabs(X[:2]))
EXPRESSIONS = {
    "entries": X[[3, 1, 1, -1]],
    "backwards": X[::-2] * Y[1::2],
    "block": MATRIX[0:2, 1:],
    "transpose": MATRIX.T @ Y[:3],
    "two variable matrices": MATRIX @ ca.reshape(Y, 4, 3) + 1,
    "sparse constant": ca.sparsify(ca.DM(np.triu(np.arange(144.0).reshape(12, 12), 9))) @ X,
    "sparse variable": ca.diag(SPARSE) @ ca.reshape(Y, 12, 1) + (SPARSE @ Y.T).T @ X,
    "sparse sum": (SPARSE + X) * ca.cos(SPARSE) + SPARSE * Y,
    "sparse entries": SPARSE[[0, 2, 7, 8]],
    "sparse extremes": ca.vertcat(ca.mmin(SPARSE), ca.mmax(-SPARSE)),
    "sums": ca.vertcat(ca.sum1(X), ca.sum2(MATRIX), ca.sum1(MATRIX).T, ca.dot(X, Y), ca.sumsqr(X)),
    "norms": ca.vertcat(ca.norm_1(X), ca.norm_2(X), ca.norm_inf(X), ca.mmin(X), ca.mmax(X)),
    "scalars": X[0] * Y + X / Y[3] - 2.5,
    "repeated": ca.repmat(MATRIX, 2, 3) + 1,
    "assigned": assigned(X, [5, 1], Y[:2]) + assigned(ca.MX.zeros(12), slice(1, 9, 2), Y[:4]),
    "split": ca.vertsplit(X, [0, 2, 12])[1][:3] + ca.horzsplit(MATRIX)[2],
    "joined": ca.horzcat(MATRIX, Y[:3]) @ ca.vertcat(X[:2], 1, Y[:2]),
    "choice": ca.if_else(X > 0, ca.sqrt(X), Y),
    "gradient": ca.gradient(ca.sumsqr(X[[0, 3, 3, 5]] * X[:4]), X),
    "empty": ca.vertcat(X[0:0], Y),
    "constant": ca.MX.ones(3),
}


def both(expression, x, y):
    function = ca.Function("f", [X, Y], [ca.densify(ca.vec(expression))])
    translated = translate(function, {})
    translated.inputs[0][:], translated.inputs[1][:] = x, y
    for step in translated.steps:
        step()
    return translated, function(x, y).full().ravel()


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_each_structure_is_translated_and_agrees_with_casadi(name):
    translated, expected = both(EXPRESSIONS[name], *np.random.default_rng(0).normal(size=(2, 12)))
    assert all(isinstance(step, Call) for step in translated.steps)
    assert translated.result == pytest.approx(expected, rel=1e-13, abs=1e-13)


@pytest.mark.parametrize("code", sorted(ELEMENTWISE))
def test_each_elementwise_operation_agrees_with_casadi_on_special_values_too(code):
    x = np.array([0.0, 0.0, 1.0, -1.0, 0.3, -0.7, 2.5, -3.5, 2.0, np.inf, np.nan, 1.5])
    y = np.array([0.0, 2.0, 1.0, 3.0, -0.4, 0.0, 2.5, 2.0, -1.5, 2.0, 1.0, np.nan])
    names = "ADD SUB MUL DIV POW CONSTPOW LT LE EQ NE AND OR IF_ELSE_ZERO FMIN FMAX COPYSIGN FMOD ATAN2 HYPOT"
    binary = code in [getattr(ca, f"OP_{name}") for name in names.split()]
    translated, expected = both(ca.MX.binary(code, X, Y) if binary else ca.MX.unary(code, X), x, y)
    assert all(isinstance(step, Call) for step in translated.steps)
    assert translated.result == pytest.approx(expected, rel=1e-14, nan_ok=True)


@pytest.mark.parametrize("expression", [ca.norm_inf(Y), ca.norm_inf(X[0:0]), ca.DM(np.eye(12)[::-1]) @ Y])
def test_a_nan_and_an_empty_vector_give_what_casadi_gives(expression):
    translated, expected = both(expression, np.ones(12), np.full(12, np.nan))
    assert translated.result == pytest.approx(expected, nan_ok=True)


def test_an_operation_with_no_translation_runs_through_casadi():
    x, y = np.random.default_rng(0).normal(size=(2, 12))
    translated, _ = both(ca.cumsum(X) + ca.logsumexp(Y), x, y)
    assert translated.result == pytest.approx(x.cumsum() + np.log(np.exp(y).sum()))


class Relaxing(pf.ContinuousController):
    """Van der Pol's oscillator drives the flow. It is stiff for a large `mu`, with sudden jumps."""

    clockless = True
    mu: float = 1.0

    def start(self, model, seen):
        return {"z": np.array([2.0, 0.0])}

    def flows(self, model, state, seen):
        return state["z"][0]

    def rate(self, model, state, seen):
        position, speed = state["z"][0], state["z"][1]
        return {"z": ca.vertcat(speed, self.mu * ((1 - position**2) * speed - position))}


@pytest.mark.parametrize(("mu", "implicit"), [(1.0, False), (1e6, True)])
def test_both_integrators_agree_with_scipy_on_van_der_pols_oscillator(mu, implicit):
    network = pf.Network([("a", "b")], pf.Quadratic(1.0))
    scenario = pf.Scenario(network, pf.Harmonics.constant(network, [1, -1]), horizon=2, step=0.25)
    run = pf.simulate(scenario, Relaxing(mu=mu))

    def rate(_, z):
        return [z[1], mu * ((1 - z[0] ** 2) * z[1] - z[0]), z[0] - 1]

    exact = solve_ivp(rate, (0, 2), [2, 0, 0], "LSODA", scenario.times, rtol=1e-12, atol=1e-12).y
    assert run.flows[:, 0] == pytest.approx(exact[0], abs=1e-6)
    assert run.storage[:, 1] == pytest.approx(exact[2], abs=1e-6)
    assert (run.effort.factorisations > 0) == implicit


def test_skipping_steps_gives_the_run_of_single_steps():
    network = pf.generate_network("grid", 9)
    scenario = pf.Scenario(network, pf.Harmonics.random(network, amplitude=0.3), horizon=2, step=0.1)
    single, skipping = pf.Simulator(scenario, "storage"), pf.Simulator(scenario, "storage")
    for plant in (single, skipping):
        plant.attach(pf.make_controller("safe"))
    for _ in range(7):
        seen = single.step()
    assert skipping.skip(7).storage == pytest.approx(seen.storage, abs=1e-14)
    assert skipping.cost == pytest.approx(single.cost, rel=1e-13)
    assert skipping.skip(1000).time == 2 and skipping.done
